//! Builds random programs.
//!
//! Each program draws a theme and a subset of the features and statement shapes (swarm testing). Globals are
//! declared when a statement first wants one. The builder aims at valid code but proves nothing: a statement
//! that fails the check is dropped.

mod across;
mod atomic;
mod by_value;
mod chain;
pub mod choices;
mod control;
mod data;
mod expr;
mod link;
mod list;
mod object;
mod place;
mod protocol;
mod qualify;
mod stmt;

use crate::dice::Dice;
use crate::tree::{Allocation, Expr, FORMAT, Language, Place, Program, Stmt, Variable};
use crate::tuning::{self, chance};
use crate::types::{Api, Scalar, Type};
use crate::walk::Node;
use choices::{Feature, Shape};

impl Program {
    /// The program of this seed, which is the same on every machine.
    pub fn generate(seed: u64, language: Language) -> Program {
        Self::led_by(None, seed, language)
    }

    /// As [`Self::generate`], and with a chain of dependencies.
    pub fn generate_with_dependencies(seed: u64, language: Language) -> Program {
        Self::led_by(Some(Shape::Chain), seed, language)
    }

    fn led_by(shape: Option<Shape>, seed: u64, language: Language) -> Program {
        let mut dice = Dice::new(seed);
        let mut drawn = std::iter::repeat_with(|| Self::draw(shape, &mut dice, language));
        drawn.find(Self::can_share).expect("the drawing goes on for ever")
    }

    /// Whether it has anything through which another thread could reach its memory.
    pub(crate) fn can_share(&self) -> bool {
        self.globals.iter().any(|global| global.storage.is_file())
            || self.parameters.iter().any(|parameter| matches!(parameter, Type::Pointer(..)))
    }

    fn draw(shape: Option<Shape>, dice: &mut Dice, language: Language) -> Program {
        let (records, globals, helpers, body) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let (parameters, restricted) = (Vec::new(), Vec::new());
        let empty = Program { format: FORMAT, language, records, globals, helpers, parameters, restricted, body };
        let mut builder = Builder::new(dice, empty);
        builder.style.leading.extend(shape);
        builder.style.shapes[0].extend(shape.map(|shape| (tuning::CHAIN_WEIGHT, shape)));
        builder.declare_parameters();
        for _ in 0..tuning::ATTEMPTS {
            if builder.budget == 0 && builder.style.leading.is_empty() {
                break;
            }
            builder.extend_entry();
        }
        builder.program.tidy();
        builder.qualify();
        builder.program
    }

    pub fn language(&self) -> Language {
        self.language
    }
}

/// What is drawn once for a whole program.
struct Style {
    features: Vec<Feature>,
    /// Outside and inside loops.
    shapes: [Vec<(u32, Shape)>; 2],
    themed: &'static [Shape],
    /// Those of the settings, of which the program has one each.
    leading: Vec<Shape>,
    statements: u32,
    integer: Scalar,
    float: Scalar,
    length: u32,
    api: Api,
}

impl Style {
    fn draw(dice: &mut Dice, language: Language) -> Style {
        let theme = dice.weighted(tuning::THEMES);
        let drawn = tuning::FEATURES.iter().filter(|(chance, _)| dice.percent(*chance)).map(|(_, feature)| *feature);
        let mut features: Vec<_> = drawn.filter(|_| !theme.is_kernel).chain(theme.features.iter().copied()).collect();
        let mut shapes = [Vec::new(), Vec::new()];
        for &(shape, chance, weights) in tuning::SHAPES {
            let is_themed = theme.shapes.contains(&shape);
            if is_themed || dice.percent(chance) {
                let factor = if is_themed { tuning::THEME_FACTOR } else { 1 };
                shapes[0].push((weights[0] * factor, shape));
                shapes[1].push((weights[1] * factor, shape));
            }
        }
        if theme.is_kernel {
            let mut inside: Vec<_> = tuning::KERNEL_SHAPES.iter().copied().filter(|_| dice.coin()).collect();
            inside.push((1, Shape::GuardedStore));
            shapes = [theme.shapes.iter().map(|shape| (1, *shape)).collect(), inside];
        }
        let mut leading = Vec::new();
        for chance in [chance::SETTING, chance::SECOND_SETTING] {
            if !dice.percent(chance) {
                break;
            }
            let setting = dice.weighted(tuning::SETTINGS);
            features.extend(setting.features);
            leading.extend(setting.shape);
        }
        if !theme.is_kernel {
            shapes[0].extend(leading.iter().map(|shape| (tuning::SETTING_WEIGHT, *shape)));
            shapes[1].extend(leading.iter().map(|shape| (1, *shape)));
        }
        let lengths = if features.contains(&Feature::ShortNests) { tuning::NEST_LENGTHS } else { tuning::LENGTHS };
        let statements = match theme.is_kernel {
            true => tuning::KERNEL_STATEMENTS,
            false if dice.percent(chance::LARGE) => tuning::LARGE_STATEMENTS,
            false => tuning::STATEMENTS,
        };
        Style {
            features,
            shapes,
            statements: dice.within(statements),
            themed: theme.shapes,
            leading,
            integer: dice.weighted(tuning::INTEGERS),
            float: dice.one_of([Scalar::F32, Scalar::F64]),
            length: dice.weighted(lengths),
            api: draw_api(dice, language),
        }
    }
}

fn draw_api(dice: &mut Dice, language: Language) -> Api {
    match dice.weighted(tuning::APIS) {
        Api::Reference if language == Language::C => Api::Standard,
        api => api,
    }
}

/// The counter of an enclosing loop, which lies in `start..limit`.
#[derive(Clone, Copy)]
struct Counter {
    variable: Variable,
    start: u32,
    limit: u32,
}

/// What the statement being built can name and do.
#[derive(Clone, Default)]
struct Scope {
    locals: Vec<(u32, Type)>,
    counters: Vec<Counter>,
    held: Vec<usize>,
    /// Things to use again, which name nothing out of scope.
    places: Vec<Place>,
    values: Vec<Expr>,
    tests: Vec<Expr>,
    stores: Vec<Stmt>,
    flags: Flags,
}

#[derive(Clone, Copy, Default)]
struct Flags {
    nesting: u32,
    in_loop: bool,
    in_block: bool,
    /// Under a lock or in a loan, which no jump may leave.
    in_section: bool,
}

pub struct Builder<'d> {
    pub dice: &'d mut Dice,
    pub program: Program,
    style: Style,
    scope: Scope,
    /// The globals that loans use, and nothing else may.
    slots: Vec<usize>,
    next_local: u32,
    /// Statements still to be made.
    budget: u32,
    /// Whether the full expression being built may still have a volatile access.
    volatile_left: bool,
}

impl<'d> Builder<'d> {
    pub fn new(dice: &'d mut Dice, mut program: Program) -> Self {
        let mut style = Style::draw(dice, program.language);
        // New loops should fit the arrays that are there.
        let lengths =
            program.globals.iter().filter_map(|g| if let Type::Array(_, length) = g.ty { Some(length) } else { None });
        style.length = dice.among(lengths).unwrap_or(style.length).max(2);
        let (next_local, budget) = (program.unused_local(), style.statements);
        let mut slots = Vec::new();
        program.walk(&mut |node| {
            if let Node::Stmt(Stmt::Lend(loan)) = node {
                slots.push(loan.slot);
            }
        });
        Builder { dice, program, style, slots, scope: Scope::default(), next_local, budget, volatile_left: false }
    }

    /// Adds one shape to the entry function, unless it fails the check.
    fn extend_entry(&mut self) {
        let Program { records, globals, helpers, body, .. } = &self.program;
        let (lengths, budget, mark) =
            ([records.len(), globals.len(), helpers.len(), body.len()], self.budget, self.mark());
        let leads = body.is_empty() && self.dice.percent(chance::THEME_FIRST);
        let mut added = Vec::new();
        let setting = self.style.leading.last().copied();
        match self.dice.pick(self.style.themed) {
            _ if let Some(shape) = setting => self.shape(shape, &mut added),
            Some(shape) if leads => self.shape(*shape, &mut added),
            _ => self.stmt(&mut added),
        }
        self.program.body.append(&mut added);
        if self.program.is_valid() {
            self.style.leading.pop();
        } else {
            self.slots.retain(|slot| *slot < lengths[1]);
            self.program.records.truncate(lengths[0]);
            self.program.globals.truncate(lengths[1]);
            self.program.helpers.truncate(lengths[2]);
            self.program.body.truncate(lengths[3]);
            self.budget = budget;
            self.rewind(mark);
        }
    }

    fn has(&self, feature: Feature) -> bool {
        self.style.features.contains(&feature)
    }

    /// Whether to use the feature here.
    fn uses(&mut self, feature: Feature) -> bool {
        self.has(feature) && self.dice.percent(chance::FEATURE)
    }

    fn varies(&mut self) -> bool {
        self.dice.percent(chance::VARIATION)
    }

    fn rarely(&mut self) -> bool {
        self.dice.percent(chance::RARE)
    }

    fn usually(&mut self) -> bool {
        self.dice.percent(chance::USUAL)
    }

    fn mark(&self) -> ([usize; 7], Flags) {
        let Scope { locals, counters, held, places, values, tests, stores, flags } = &self.scope;
        ([locals.len(), counters.len(), held.len(), places.len(), values.len(), tests.len(), stores.len()], *flags)
    }

    fn rewind(&mut self, ([locals, counters, held, places, values, tests, stores], flags): ([usize; 7], Flags)) {
        self.scope.locals.truncate(locals);
        self.scope.counters.truncate(counters);
        self.scope.held.truncate(held);
        self.scope.places.truncate(places);
        self.scope.values.truncate(values);
        self.scope.tests.truncate(tests);
        self.scope.stores.truncate(stores);
        self.scope.flags = flags;
    }

    /// Builds a block, and then forgets what it brought into scope.
    fn nested(&mut self, fill: impl FnOnce(&mut Self, &mut Vec<Stmt>)) -> Vec<Stmt> {
        let (mark, mut block) = (self.mark(), Vec::new());
        self.scope.flags.nesting += 1;
        fill(self, &mut block);
        self.rewind(mark);
        block
    }

    fn fresh_local(&mut self) -> u32 {
        self.next_local = self.next_local.wrapping_add(1);
        self.next_local.wrapping_sub(1)
    }

    /// Declares a local that later code may use.
    fn bind(&mut self, ty: Type, value: Expr, out: &mut Vec<Stmt>) -> Variable {
        let local = self.fresh_local();
        self.scope.locals.push((local, ty.clone()));
        out.push(Stmt::Let(local, ty, value));
        Variable::Local(local)
    }

    /// Brings into scope what an existing statement offers to those after it.
    pub fn pass(&mut self, stmt: &Stmt) {
        match stmt {
            Stmt::Let(local, ty, _) => {
                self.scope.locals.retain(|(shadowed, _)| shadowed != local);
                self.scope.locals.push((*local, ty.clone()));
            }
            Stmt::Assign(..) | Stmt::Update(..) | Stmt::Copy(..) | Stmt::Fill(..) => {
                self.scope.stores.push(stmt.clone())
            }
            _ => {}
        }
    }

    /// Brings into scope what an existing statement offers to those inside it.
    pub fn enter(&mut self, stmt: &Stmt) {
        self.scope.flags.nesting += 1;
        match stmt {
            Stmt::Loop(counted) => self.enter_loop(counted),
            Stmt::Allocate(Allocation { local, ty, .. }) | Stmt::Follow(local, ty, ..) => {
                self.scope.locals.push((*local, ty.clone()))
            }
            Stmt::Lend(_) => self.forbid_jumps(),
            Stmt::Block(_) => self.scope.flags.in_block = true,
            Stmt::Locked(lock, ..) => self.enter_section(*lock, true),
            Stmt::Unlocked(lock, _) => self.enter_section(*lock, false),
            _ => {}
        }
    }

    pub fn enter_function(&mut self, parameters: &[Type]) {
        self.scope.locals = (0..).zip(parameters.iter().cloned()).collect();
        self.next_local = self.next_local.max(parameters.len() as u32);
    }
}
