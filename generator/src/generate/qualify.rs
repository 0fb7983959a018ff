//! Draws what belongs to declarations and not to statements: parameters of the entry function, storage, linkage,
//! `volatile` and `restrict`. Only the finished code shows where the qualifiers are allowed, so each is tried and kept if it passes.

use super::Builder;
use super::choices::Feature;
use crate::tree::{Binary, Expr, Global, Language, Program, Storage, Variable};
use crate::tuning::{self, chance, limit};
use crate::types::Type;

impl Builder<'_> {
    pub(super) fn declare_parameters(&mut self) {
        if !self.has(Feature::Parameters) {
            return;
        }
        for _ in 0..tuning::ATTEMPTS {
            self.draw_parameters();
            if self.program.is_valid() {
                break;
            }
            self.program.parameters.clear();
            self.program.records.clear();
        }
        self.enter_function(&self.program.parameters.clone());
    }

    fn draw_parameters(&mut self) {
        for _ in 0..self.dice.within(tuning::ENTRY_PARAMETERS) {
            let parameter = match self.program.parameters.first().cloned() {
                None if self.has(Feature::Nodes) => Type::Pointer(Box::new(self.node_type()), 1),
                Some(_) if self.dice.coin() => Type::Scalar(self.dice.weighted(tuning::COUNTERS)),
                // Two of one type may be the same pointer.
                Some(first) if self.usually() => first,
                _ => self.pointer_parameter(),
            };
            self.program.parameters.push(parameter);
        }
    }

    fn pointer_parameter(&mut self) -> Type {
        let (element, length) = match self.layout() {
            (scalar @ Type::Scalar(_), length) => (scalar, length),
            (record @ Type::Record(_), length @ ..=limit::PARAMETER_RECORDS) => (record, length),
            // An environment provides few structs, so many come as the member of one.
            (other, length) => {
                let room = (limit::LEAVES / 2 / self.program.leaf_count(&other)).max(1);
                (self.struct_type(Some(Type::Array(Box::new(other), length.min(room)))), 1)
            }
        };
        Type::Pointer(Box::new(element), length)
    }

    fn keep_if_valid(&mut self, change: impl FnOnce(&mut Program)) {
        let changed = self.program.edited(change);
        if changed.is_valid() {
            self.program = changed;
        }
    }

    pub(super) fn qualify(&mut self) {
        for global in 0..self.program.globals.len() {
            if self.has(Feature::ThreadLocals) && self.dice.coin() {
                self.set_storage(global, Storage::Thread);
            } else if self.has(Feature::FunctionStatics) && self.usually() {
                self.set_storage(global, Storage::Function);
            }
        }
        if self.has(Feature::VolatileMembers) || self.varies() {
            self.add_volatility();
        }
        if !self.has(Feature::PointedMemory) && !self.has(Feature::Values) {
            return;
        }
        for helper in (0..self.program.helpers.len()).map(Some).chain([None]) {
            for position in 0..parameter_count(&self.program, helper) {
                if self.dice.coin() {
                    self.keep_if_valid(|program| toggle_restrict(program, helper, position));
                }
            }
            if let Some(helper) = helper
                && self.varies()
            {
                self.keep_if_valid(|program| program.helpers[helper].is_exported = true);
            }
        }
    }

    /// Passes see a volatile access and keep away. A volatile neighbour of plain ones they have to look for.
    fn add_volatility(&mut self) {
        let make_volatile = |ty: &mut Type| *ty = Type::Volatile(Box::new(ty.clone()));
        for record in 0..self.program.records.len() {
            for field in 0..self.program.records[record].fields.len() {
                if self.dice.percent(chance::FEATURE) {
                    self.keep_if_valid(|program| make_volatile(&mut program.records[record].fields[field]));
                }
            }
        }
        for global in 0..self.program.globals.len() {
            if matches!(self.program.globals[global].ty, Type::Record(_)) && self.dice.coin() {
                self.keep_if_valid(|program| make_volatile(&mut program.globals[global].ty));
            }
        }
    }

    fn set_storage(&mut self, global: usize, storage: Storage) {
        self.keep_if_valid(|program| {
            let global = &mut program.globals[global];
            (global.storage, global.is_static, global.dynamic_initialiser) = (storage, false, None);
        });
        if storage != Storage::Function || self.program.language != Language::Cpp || self.dice.coin() {
            return;
        }
        let (source, constant) = (self.program.globals.len(), self.nonzero_constant());
        let value = Expr::read(Variable::Global(source)).binary(Binary::Add, constant);
        self.keep_if_valid(|program| {
            program.globals.push(Global::new(program.globals[global].ty.clone()));
            let global = &mut program.globals[global];
            (global.dynamic_initialiser, global.initial) = (Some(value), Vec::new());
        });
    }

    /// The program with one qualifier changed, or unchanged.
    pub fn requalified(mut self) -> Program {
        let helper = self.dice.among((0..self.program.helpers.len()).map(Some).chain([None])).flatten();
        let position = self.dice.among(0..parameter_count(&self.program, helper));
        match (helper, position, self.dice.among(0..self.program.globals.len())) {
            (_, Some(position), _) if self.dice.coin() => toggle_restrict(&mut self.program, helper, position),
            (Some(helper), ..) => self.program.helpers[helper].is_exported ^= true,
            (.., Some(global)) => {
                let storage = self.dice.one_of([Storage::File, Storage::Thread, Storage::Function]);
                self.set_storage(global, storage);
            }
            _ => {}
        }
        self.program
    }
}

/// Of a helper, or with `None` of the entry function.
fn parameter_count(program: &Program, helper: Option<usize>) -> usize {
    helper.map_or(&program.parameters, |helper| &program.helpers[helper].parameters).len()
}

fn toggle_restrict(program: &mut Program, helper: Option<usize>, position: usize) {
    let restricted = helper.map_or(&mut program.restricted, |helper| &mut program.helpers[helper].restricted);
    match restricted.iter().position(|other| *other == position) {
        Some(at) => _ = restricted.remove(at),
        None => restricted.push(position),
    }
}
