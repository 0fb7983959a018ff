//! Checks whole functions and their calls, and holds the state of the check.

use super::require;
use crate::tree::{Expr, Helper, Inlining, Program, Stmt, Storage, Variable};
use crate::tuning::limit;
use crate::types::Type;

/// What one call of a function does at worst. Locks and globals are sets of global numbers.
#[derive(Clone, Copy, Default)]
pub struct Summary {
    accesses: u32,
    /// Sums of two floats that are not constants: each can double the greatest magnitude in the program.
    doublings: u32,
    heap_bytes: u32,
    needs_held: u64,
    needs_free: u64,
    /// Those that a place names.
    pub globals: u64,
    pub synchronises: bool,
    /// Goes through a link or a global pointer, which may lead to any object that never ends.
    pub follows_pointers: bool,
    /// May store a pointer that it was given.
    pub keeps_arguments: bool,
}

/// What the enclosing statements allow and have done.
#[derive(Clone, Copy, Default)]
pub struct Context {
    pub can_break: bool,
    pub can_continue: bool,
    pub can_leave: bool,
    pub can_return: bool,
    /// How often the current statement can run in one call.
    pub trips: u32,
    pub held: u64,
    pub dropped: u64,
    /// The globals that count enclosing loops.
    pub counting: u64,
}

/// How long the object behind a pointer is known to live, longest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lifetime {
    /// A global, or a block that is never freed.
    Endless,
    /// As long as the caller says.
    Argument,
    /// As long as the pointer is in scope.
    Scope,
}

pub struct Local<'a> {
    pub number: u32,
    pub ty: &'a Type,
    /// Takes the place of the length in a pointer's type.
    pub length: Option<u32>,
    pub lifetime: Lifetime,
    /// Cannot be assigned: a counter, or a pointer from which all others to its object derive.
    pub is_fixed: bool,
    /// The places so far that name it.
    pub uses: u32,
}

impl<'a> Local<'a> {
    pub fn new(number: u32, ty: &'a Type, lifetime: Lifetime) -> Self {
        Local { number, ty, length: None, lifetime, is_fixed: false, uses: 0 }
    }
}

/// A helper or the entry function.
struct Function<'a> {
    parameters: &'a [Type],
    restricted: &'a [usize],
    statics: &'a [usize],
    body: &'a [Stmt],
    result: Option<&'a (Type, Expr)>,
    is_exported: bool,
}

pub struct Checker<'a> {
    pub program: &'a Program,
    pub has_float_product: bool,
    has_float_sum: bool,
    nodes: u32,
    pub helpers: Vec<Summary>,
    pub summary: Summary,
    pub context: Context,
    pub locals: Vec<Local<'a>>,
    /// The statics of the current function.
    statics: &'a [usize],
    /// The globals that places name, and those that loans do.
    named: u64,
    pub slots: u64,
}

impl<'a> Checker<'a> {
    pub fn check_code(program: &Program) -> Option<()> {
        let statics = program.function_statics();
        let mut checker = Checker {
            program,
            has_float_product: false,
            has_float_sum: false,
            nodes: 0,
            helpers: Vec::new(),
            summary: Summary::default(),
            context: Context::default(),
            locals: Vec::new(),
            statics: &[],
            named: 0,
            slots: 0,
        };
        for global in &program.globals {
            if let Some(target) = &global.target {
                checker.value_for(global.ty.without_atomic(), target)?;
            }
        }
        for (helper, statics) in program.helpers.iter().zip(&statics) {
            let Helper { inlining, is_exported, parameters, restricted, body, result } = helper;
            require(!is_exported || *inlining != Inlining::Always)?;
            let (result, is_exported) = (result.as_ref(), *is_exported);
            let summary = checker.function(Function { parameters, restricted, statics, body, result, is_exported })?;
            checker.helpers.push(summary);
        }
        let Program { parameters, restricted, body, .. } = program;
        require(parameters.iter().all(|ty| ty.is_word() || matches!(ty, Type::Pointer(..))))?;
        let statics = statics.last()?;
        checker.function(Function { parameters, restricted, statics, body, result: None, is_exported: true })?;
        // A product that meets a sum, even through memory, may be fused in one build alone.
        require(!(checker.has_float_product && checker.has_float_sum))?;
        require(checker.named & checker.slots == 0)
    }

    fn function(&mut self, function: Function<'a>) -> Option<Summary> {
        let Function { parameters, restricted, statics, body, result, is_exported } = function;
        self.summary = Summary::default();
        self.context = Context { can_return: true, trips: 1, ..Context::default() };
        self.locals.clear();
        self.statics = &[];
        for global in statics.iter().map(|global| &self.program.globals[*global]) {
            if let Some(value) = &global.dynamic_initialiser {
                require(!self.value_for(&global.ty, value)?.ordered)?;
                self.synchronise()?;
            }
        }
        self.statics = statics;
        for (position, ty) in parameters.iter().enumerate() {
            let is_fixed = restricted.contains(&position);
            self.declare(Local { is_fixed, ..Local::new(position as u32, ty, Lifetime::Argument) })?;
        }
        body.iter().try_for_each(|stmt| self.stmt(stmt))?;
        if let Some((ty, value)) = result {
            require(matches!(ty, Type::Scalar(_) | Type::Record(_)))?;
            self.program.check_value_type(ty)?;
            self.value_for(ty, value)?;
        }
        for position in restricted {
            // Nothing plain lies behind a link, and without synchronisation no other thread comes in between.
            let Type::Pointer(element, _) = parameters.get(*position)? else { return None };
            require(self.program.is_plain(element) && !self.summary.synchronises)?;
        }
        require(!is_exported || self.suits_any_caller(parameters))?;
        Some(self.summary)
    }

    /// Whether the function just checked may be called by an environment.
    fn suits_any_caller(&self, parameters: &[Type]) -> bool {
        let is_provided = |parameter: &Type| match parameter {
            Type::Pointer(element, length) => match &**element {
                Type::Scalar(_) => true,
                // In C it is a plain integer, which another parameter may point at too.
                atomic @ Type::Atomic(..) if !atomic.is_declared_atomic() => false,
                _ => *length <= limit::PARAMETER_RECORDS,
            },
            other => !matches!(other, Type::Link(..)),
        };
        let Summary { accesses, doublings, heap_bytes, needs_held, keeps_arguments, synchronises, .. } = self.summary;
        // The other thread may make a second call in the middle of this one. Format 1 did not allow for that.
        let has_static = self.program.globals.iter().any(|g| g.is_static || g.storage == Storage::Function);
        let calls = if synchronises && has_static && self.program.format > 1 { 2 } else { 1 };
        parameters.iter().all(is_provided)
            && needs_held == 0
            && !keeps_arguments
            && accesses <= limit::ACCESSES
            && doublings <= limit::DOUBLINGS / calls
            && heap_bytes < limit::HEAP_BYTES
    }

    pub fn declare(&mut self, local: Local<'a>) -> Option<()> {
        self.program.check_value_type(local.ty)?;
        self.locals.push(local);
        self.count_node()
    }

    pub fn local(&self, number: u32) -> Option<&Local<'a>> {
        self.locals.iter().rfind(|local| local.number == number)
    }

    /// Notes that a place or a loop names the variable, and gives its type.
    pub fn name(&mut self, variable: Variable) -> Option<&'a Type> {
        match variable {
            Variable::Local(number) => self.locals.iter_mut().rfind(|local| local.number == number)?.uses += 1,
            Variable::Global(number) => {
                let global = self.program.globals.get(number)?;
                require(global.storage != Storage::Function || self.statics.contains(&number))?;
                self.summary.follows_pointers |= matches!(global.ty, Type::Pointer(..));
                self.summary.globals |= 1 << number;
                self.named |= 1 << number;
            }
        }
        self.type_of(variable)
    }

    pub fn type_of(&self, variable: Variable) -> Option<&'a Type> {
        match variable {
            Variable::Global(global) => self.program.globals.get(global).map(|global| &global.ty),
            Variable::Local(number) => self.local(number).map(|local| local.ty),
        }
    }

    /// Also bounds the depth of every recursion over a valid tree.
    pub fn count_node(&mut self) -> Option<()> {
        self.nodes += 1;
        require(self.nodes <= limit::NODES)
    }

    pub fn charge(&mut self, accesses: u32) {
        self.summary.accesses = self.summary.accesses.saturating_add(accesses.saturating_mul(self.context.trips));
    }

    pub fn float_sum(&mut self, can_double: bool) {
        self.has_float_sum = true;
        self.summary.doublings = self.summary.doublings.saturating_add(u32::from(can_double) * self.context.trips);
    }

    pub fn charge_heap(&mut self, bytes: u32) {
        self.summary.heap_bytes = self.summary.heap_bytes.saturating_add(bytes.saturating_mul(self.context.trips));
    }

    /// Across synchronisation another thread may rewrite a global counter, and the loop might never end.
    pub fn synchronise(&mut self) -> Option<()> {
        self.summary.synchronises = true;
        require(self.context.counting == 0)
    }

    pub fn call(&mut self, helper: usize) -> Option<()> {
        let callee = *self.helpers.get(helper)?;
        require(self.context.counting == 0)?;
        self.charge(callee.accesses.saturating_add(1));
        self.charge_heap(callee.heap_bytes);
        self.summary.doublings =
            self.summary.doublings.saturating_add(callee.doublings.saturating_mul(self.context.trips));
        self.summary.globals |= callee.globals;
        self.summary.synchronises |= callee.synchronises;
        self.summary.follows_pointers |= callee.follows_pointers;
        self.need_locks(callee.needs_held, callee.needs_free)
    }

    /// What this function has not settled itself about a lock is left to its callers.
    pub fn need_locks(&mut self, held: u64, free: u64) -> Option<()> {
        require(held & self.context.dropped == 0 && free & self.context.held == 0)?;
        self.summary.needs_held |= held & !self.context.held;
        self.summary.needs_free |= free & !self.context.dropped;
        Some(())
    }
}
