//! Chooses environments. It proposes freely: the reference run drops whatever change would race.

use super::parameters::{aliasing, may_be_null, parameter_objects};
use super::points::{Point, points, with};
use super::runner::Runner;
use super::sharing::Sharing;
use super::trial::Trial;
use super::values::{Style, Values, encode};
use super::waits::{final_loop, numbers_before};
use crate::check::decide::Reach;
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Address, Change, Effect, Environment, Layout, Moment};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::collections::BTreeSet;

/// Of a huge array, environments set only this many leading cells.
const CELLS_PER_OBJECT: usize = 4096;
/// The other thread acts at no more operations than this, and overwrites no more cells at each.
const POINTS: usize = 8;
const WRITES_PER_POINT: usize = 6;

pub struct Planner {
    rng: ChaCha8Rng,
    pub values: Values,
    /// The objects that the function is known to use.
    objects: BTreeSet<usize>,
    language: Language,
    /// The function does not get to its end from the program's initial state.
    pub needs_initialiser: bool,
}

impl Planner {
    pub fn new(runner: &Runner, language: Language) -> Self {
        let values = Values::new(runner.survey.constants.iter().copied());
        let objects = runner.survey.objects.iter().copied().chain(parameter_objects(&runner.blocks)).collect();
        Self {
            rng: ChaCha8Rng::seed_from_u64(runner.options.seed),
            values,
            objects,
            needs_initialiser: false,
            language,
        }
    }

    /// Notes the objects that a run reached through pointers.
    pub fn learn(&mut self, layout: &Layout, trial: &Trial) {
        let (mut known, published) = (0..0, &trial.reference.published);
        let mut own: BTreeSet<usize> = published.objects().collect();
        published.foreign_objects().for_each(|object| _ = own.remove(&object));
        for (address, _) in &trial.reference.run.trace.initial {
            if !known.contains(address) {
                let object = layout.object_index(*address);
                if !own.contains(&object) {
                    self.objects.insert(object);
                }
                known = layout.objects()[object].span();
            }
        }
    }

    /// Other initial values.
    pub fn fresh(&mut self, runner: &Runner) -> Environment {
        let (layout, sharing) = (runner.layout(), &runner.sharing);
        let mut environment = Environment { initial: aliasing(&runner.blocks, &mut self.rng), changes: Vec::new() };
        for object in self.objects.iter().map(|&object| &layout.objects()[object]) {
            if sharing.reach(layout, object.start) == Reach::Direct {
                let style = self.values.style(&mut self.rng);
                let cells = layout.cells_touched(object.start, object.size.min(8 * CELLS_PER_OBJECT as u32));
                let cells = cells.iter().take(CELLS_PER_OBJECT);
                for cell in cells {
                    let is_null = may_be_null(&runner.blocks, self.language, cell) && self.rng.random_ratio(1, 8);
                    let value = if is_null { Some(0) } else { self.values.fill(cell, style, &mut self.rng) };
                    environment.initial.extend(value.map(|value| (cell.start, value)));
                }
            }
        }
        environment.changes.extend(sharing.initialiser.clone().filter(|_| self.needs_initialiser));
        for accessor in &sharing.accessors {
            if !accessor.writes.is_empty() && self.rng.random_ratio(2, 3) {
                environment.changes.push(accessor.call(Moment::Entry, self.values.number(&mut self.rng)));
            }
        }
        environment.changes.extend(readers_at(sharing, Moment::Return));
        environment
    }

    /// The environment of `base`, with another thread at work during the run. `None` if it never gets a chance.
    pub fn interfering(&mut self, layout: &Layout, sharing: &Sharing, base: &Trial) -> Option<Environment> {
        let mut points = points(base.actions());
        points.retain(|point| point.acquires || point.action.reads());
        if points.is_empty() {
            return None;
        }
        let mut environment = base.environment.clone();
        let mut chosen: Vec<Point> = points.sample(&mut self.rng, POINTS).copied().collect();
        chosen.sort_by_key(|point| point.index);
        for point in chosen {
            let mut cells = Vec::new();
            if point.action.reads() && self.rng.random() {
                cells.extend(layout.cells_of(point.action.address, point.action.size));
            }
            if point.action.is_fallible() && self.rng.random_ratio(1, 4) {
                environment.changes.push(Change { moment: point.before(), effect: Effect::Refuse });
            }
            if point.acquires {
                let later = &base.actions()[point.index..];
                let accesses = (0..WRITES_PER_POINT).filter_map(|_| later.choose(&mut self.rng));
                cells.extend(
                    accesses.filter(|it| it.is_access() && !it.is_sync()).map(|it| layout.cell_index(it.address)),
                );
                for accessor in sharing.accessors.iter().take(WRITES_PER_POINT) {
                    let change = accessor.call(point.before(), self.values.number(&mut self.rng));
                    environment.changes.extend(self.rng.random::<bool>().then_some(change));
                }
            }
            cells.sort_unstable();
            cells.dedup();
            for cell in cells
                .into_iter()
                .map(|cell| layout.cell(cell))
                .filter(|cell| sharing.reach(layout, cell.start) == Reach::Direct)
            {
                let effect = self
                    .values
                    .fill(cell, Style::Mixed, &mut self.rng)
                    .map(|value| Effect::Write { cell: cell.start, value });
                environment.changes.extend(effect.map(|effect| Change { moment: point.before(), effect }));
            }
        }
        Some(environment)
    }

    /// Environments that may end the wait in which `stuck` spins: the other thread writes what is being waited on.
    /// No number will do for a pointer, so as a last resort it calls one of `functions`.
    pub fn unblocking(
        &self,
        layout: &Layout,
        sharing: &Sharing,
        stuck: &Trial,
        functions: &[&str],
    ) -> Vec<Environment> {
        let actions = stuck.actions();
        let Some((wait, _)) = final_loop(actions) else { return Vec::new() };
        let awaited: BTreeSet<Address> = actions[wait..]
            .iter()
            .filter(|it| it.reads())
            .map(|it| layout.cell_at(it.address).start)
            .take(24)
            .collect();
        let mut moments = points(actions);
        moments.retain(|it| it.index >= wait && (it.acquires || it.action.reads() || it.action.is_fallible()));
        let mut timeouts = moments.iter().filter(|point| point.action.is_fallible());
        let timeout = timeouts.nth(1).map(|point| Change { moment: point.before(), effect: Effect::Refuse });
        let mut numbers = self.values.likely();
        for number in numbers_before(layout, &stuck.reference.run.trace, wait) {
            numbers.extend((!numbers.contains(&number)).then_some(number));
        }
        let mut environments = Vec::new();
        for &cell in &awaited {
            // The loop goes round once, so that the wait itself is tested.
            moments.sort_by_key(|point| point.action.address != cell);
            let Some(moment) = moments.get(1).map(Point::before) else { break };
            for &number in &numbers {
                let changes = overwriting(layout, sharing, moment, cell, number);
                environments.extend(changes.into_iter().map(|change| with(&stuck.environment, change)));
            }
        }
        environments.extend(timeout.map(|change| with(&stuck.environment, change)));
        moments.sort_by_key(|point| (!point.acquires, point.index));
        if let Some(moment) = moments.get(1).map(Point::before) {
            let calls = functions.iter().map(|&function| Effect::Call { function: function.into(), argument: 1 });
            environments.extend(calls.map(|effect| with(&stuck.environment, Change { moment, effect })));
        }
        environments
    }

    pub fn pick<'a, T>(&mut self, items: &'a [T]) -> Option<&'a T> {
        items.choose(&mut self.rng)
    }
}

/// The ways in which the other thread can set a cell to `number`: by a write, or by one of the file's functions.
pub fn overwriting(layout: &Layout, sharing: &Sharing, moment: Moment, cell: Address, number: i64) -> Vec<Change> {
    if sharing.reach(layout, cell) == Reach::Direct {
        let effect = encode(layout.cell_at(cell), number).map(|value| Effect::Write { cell, value });
        return effect.map(|effect| Change { moment, effect }).into_iter().collect();
    }
    let writers = sharing.accessors.iter().filter(|accessor| accessor.writes.contains(&cell));
    writers.take(2).map(|writer| writer.call(moment, number)).collect()
}

/// A call of each function that only reads statics.
pub fn readers_at(sharing: &Sharing, moment: Moment) -> impl Iterator<Item = Change> {
    sharing.accessors.iter().filter(|accessor| accessor.writes.is_empty()).map(move |reader| reader.call(moment, 1))
}
