//! Makes findings and derivations that can be shown and stored without the binaries. It changes no kind or verdict.

mod dependency;
mod marks;
mod message;
mod other_thread;
mod rows;
mod shape;
mod unordered;

use super::decide::{Blame, Cause, Ruling};
use super::memory;
use crate::source::Source;
use cmmfuzz_matcher::{Derivation, Fault, Suspicion};
use cmmfuzz_model::{
    Action, Comparison, Environment, Finding, Hardware, Layout, Model, NOWHERE, Op, Row, SourceLine, Trace,
};
use cmmfuzz_tracer::{Blocks, Build, Chain};
use message::Particulars;
use rows::Side;
use std::collections::BTreeSet;
use unordered::Overtaking;
pub use unordered::is_overtaking;

const DERIVATION_ROWS: usize = 2000;
const ASSEMBLY_LINES: usize = 400;

/// Where two traces came from.
pub struct Program<'a> {
    /// The reference and the optimised build.
    pub builds: (&'a Build, &'a Build),
    /// Of each build's run.
    pub chains: [&'a [Chain]; 2],
    pub blocks: &'a Blocks,
    pub entry: usize,
    pub source: &'a Source,
    pub environment: &'a Environment,
}

pub struct Scene<'a> {
    pub layout: &'a Layout,
    pub reference: &'a Trace,
    pub optimised: &'a Trace,
    pub derivation: Option<&'a Derivation>,
    pub model: Model,
    /// `None` for traces read from text, whose sites are line numbers.
    pub program: Option<Program<'a>>,
}

impl<'a> Scene<'a> {
    fn sides(&self) -> [Side<'a>; 2] {
        let (layout, builds) = (self.layout, self.program.as_ref().map(|program| program.builds));
        [
            Side {
                layout,
                trace: self.reference,
                steps: self.derivation.map_or(&[], |it| &it.outcome.reference),
                build: builds.map(|it| it.0),
            },
            Side {
                layout,
                trace: self.optimised,
                steps: self.derivation.map_or(&[], |it| &it.outcome.optimised),
                build: builds.map(|it| it.1),
            },
        ]
    }

    /// The nearest release or acquire on the side to which the faulty access has moved.
    fn crossed(&self, blame: &Blame) -> Option<&Action> {
        let (earlier, later) = self.reference.actions().split_at(blame.reference? as usize);
        match blame.cause {
            Cause::Doubted(Suspicion::Sunk | Suspicion::Reloaded)
            | Cause::Broken(Fault::LostStore | Fault::SunkStore) => later.iter().find(|it| it.releases()),
            Cause::Doubted(Suspicion::Repeated) => None,
            Cause::Doubted(_) | Cause::Broken(Fault::HoistedStore | Fault::ReorderedSync) => {
                earlier.iter().rfind(|it| it.acquires())
            }
            _ => None,
        }
    }

    /// Whether the synchronisation that the faulty access has crossed is in a function that does not access its location.
    fn crosses_a_call(&self, blame: &Blame) -> Option<bool> {
        let (build, steps) = (self.program.as_ref()?.builds.1, &self.derivation?.outcome.reference);
        let at = blame.reference.filter(|_| blame.address != NOWHERE)? as usize;
        let player = |index: usize| steps[index].partner.filter(|_| self.reference.actions()[index].is_sync());
        let crossed = match blame.cause {
            Cause::Doubted(Suspicion::Sunk | Suspicion::Reloaded)
            | Cause::Broken(Fault::LostStore | Fault::SunkStore) => (at..steps.len()).find_map(player)?,
            _ => (0..at).rev().find_map(player)?,
        };
        let actions = self.optimised.actions();
        let accesses = actions.iter().filter(|it| Trace::touches(self.layout, it, blame.address));
        let sites: BTreeSet<u32> = accesses.map(|it| it.site).collect();
        let callee = build.function_start(actions[crossed as usize].site);
        Some(!sites.is_empty() && sites.iter().all(|&site| build.function_start(site) != callee))
    }

    /// x86-64 reorders only one sort of pair, which has words of its own.
    fn overtaking(&self, blame: &Blame) -> Option<Overtaking<'a>> {
        let Cause::Broken(fault) = blame.cause else { return None };
        let pair = self.derivation?.unordered(fault).filter(|it| it.hardware != Hardware::Tso)?;
        Some(Overtaking { pair, layout: self.layout, optimised: self.optimised })
    }

    fn comparison(&self, [reference, optimised]: [Vec<Row>; 2]) -> Comparison {
        Comparison {
            reference,
            optimised,
            reference_length: self.reference.actions().len(),
            optimised_length: self.optimised.actions().len(),
        }
    }
}

pub fn derivation(scene: &Scene) -> Comparison {
    scene.comparison(
        scene.sides().map(|side| {
            (0..side.trace.actions().len().min(DERIVATION_ROWS)).map(|index| side.row(index, false)).collect()
        }),
    )
}

/// Adds a sentence to the first line of the message. Any further lines are a listing.
fn remark(finding: &mut Finding, sentence: &str) {
    let end = finding.message.find('\n').unwrap_or(finding.message.len());
    finding.message.insert_str(end, sentence);
}

pub fn finding(scene: &Scene, ruling: &Ruling) -> Finding {
    let blame = &ruling.blame;
    let [reference, optimised] = scene.sides();
    let source = blame.reference.map(|index| &scene.reference.actions()[index as usize]);
    let target = blame.optimised.map(|index| &scene.optimised.actions()[index as usize]);
    let is_store = target.is_some_and(Action::writes) && blame.address != NOWHERE;
    let particulars = Particulars {
        cause: &blame.cause,
        layout: scene.layout,
        address: scene.named_address(blame),
        source,
        target,
        writes_back: blame
            .optimised
            .is_some_and(|index| is_store && memory::writes_back(scene.layout, scene.optimised, index, blame.address)),
        is_idle_rmw: source.is_some_and(|action| scene.reference.is_idle_rmw(action)),
        crosses_a_compiler_barrier: scene
            .crossed(blame)
            .is_some_and(|it| it.op == Op::CompilerBarrier || it.is_signal_fence()),
        crosses_a_call: scene.crosses_a_call(blame) == Some(true),
    };
    let focus = |own: Option<u32>, other: Option<u32>, other_side: &Side| {
        own.map(|index| index as usize).or(other.map(|index| other_side.counterpart(index))).unwrap_or(usize::MAX)
    };
    let traces = scene.comparison([
        reference.excerpt(focus(blame.reference, blame.optimised, &optimised), blame.address, blame.reference),
        optimised.excerpt(focus(blame.optimised, blame.reference, &reference), blame.address, blame.optimised),
    ]);
    let mut finding = Finding {
        kind: ruling.kind,
        verdict: ruling.verdict,
        model: scene.model,
        entry: "trace".into(),
        location: particulars.location(),
        message: particulars.message(ruling.caveat),
        shape: particulars.shape(),
        instruction: None,
        source_line: None,
        environment: Environment::default(),
        other_thread: Vec::new(),
        traces,
        assembly: Vec::new(),
    };
    if let Some(overtaking) = scene.overtaking(blame) {
        let is_barrier = blame.cause == Cause::Broken(Fault::MissingBarrier);
        finding.message = overtaking.message(source.filter(|_| is_barrier));
        finding.shape = if is_barrier { overtaking.shape(source) } else { finding.shape + unordered::BY_THE_PROCESSOR };
    }
    if blame.cause == Cause::Broken(Fault::BrokenDependency)
        && let Some(broken) = scene.derivation.zip(blame.reference).and_then(|(it, load)| it.broken_dependency(load))
    {
        finding.message = scene.broken_dependency(broken);
        finding.shape = dependency::shape(broken, &scene.reference.actions()[broken.dependent as usize]);
    }
    if let Some(Program { builds, blocks, entry, source: program, environment, .. }) = &scene.program {
        let place_of = |build: &Build, action: Option<&Action>| build.file(action?.site).zip(build.line(action?.site));
        let place = place_of(builds.0, source).or(place_of(builds.1, target));
        let stale_use = scene.use_of_old_value(ruling);
        let site = target.or(stale_use).map(|action| action.site);
        finding.entry = builds.0.functions()[*entry].name.clone();
        if let Some((file, number)) = place
            && let Some(text) = program.files[file].text.lines().nth(number as usize - 1)
        {
            finding.source_line = Some(SourceLine { number, text: text.trim_end().into() });
            remark(&mut finding, &program.remark_on(file));
        }
        finding.instruction = site.map(|site| builds.1.instruction(site));
        finding.environment = environment.named(scene.layout);
        finding.other_thread = other_thread::other_thread(builds.0, blocks, scene.reference, environment);
        finding.assembly = builds.1.listing_with(*entry, site, &scene.synchronising_sites(blame));
        let marked = finding.assembly.iter().position(|line| line.offending).unwrap_or(0);
        finding.assembly.drain(
            ..marked.saturating_sub(ASSEMBLY_LINES / 2).min(finding.assembly.len().saturating_sub(ASSEMBLY_LINES)),
        );
        finding.assembly.truncate(ASSEMBLY_LINES);
    }
    finding
}
