//! Builds calls that pass and return structs, which tempt a compiler to let the callee work on the caller's memory.

use super::Builder;
use super::choices::Feature;
use super::place::Want;
use crate::tree::{Expr, Place, Stmt, Variable};
use crate::tuning;
use crate::types::{RecordKind, Scalar, Type};

impl Builder<'_> {
    /// A plain record, as often too large for registers as not.
    pub(super) fn value_record(&mut self) -> Type {
        if self.dice.coin() {
            return self.record_type();
        }
        let word = Type::Scalar(self.dice.one_of([Scalar::I64, Scalar::U64, self.style.integer]));
        let count = self.dice.within(tuning::LARGE_RECORD);
        let fields = match self.dice.coin() {
            true => vec![word; count as usize],
            false => vec![word.clone(), Type::Array(Box::new(word), count - 1)],
        };
        self.add_record(RecordKind::Struct, fields)
    }

    pub(super) fn by_value(&mut self, out: &mut Vec<Stmt>) {
        self.spend(3);
        let pointed = self.pointer_in_scope(&Want::Record, false);
        let pointed = pointed.map(|pointer| self.part_of(pointer.into(), &Want::Record, false));
        let record = match &pointed {
            Some(place) if self.program.is_plain(self.object(place).ty) => self.object(place).ty.clone(),
            _ => self.value_record(),
        };
        let (takes, returns) = self.dice.one_of([(true, false), (true, true), (false, true), (false, true)]);
        let (mut arguments, mut parameters) = (Vec::new(), Vec::new());
        if takes {
            arguments.push(self.value(&record));
            parameters.push(record.clone());
        }
        if self.has(Feature::Handles) || self.dice.coin() {
            let (argument, parameter) = self.handle();
            arguments.push(argument);
            parameters.push(parameter);
        }
        let helper = self.define_helper(parameters, |builder, body| builder.callee(&record, takes, returns, body));
        let call = Expr::Call(helper, arguments);
        if !returns {
            return out.push(Stmt::Eval(call));
        }
        if self.varies() {
            let copy = self.bind(record, call, out);
            return self.load_part(copy, out);
        }
        let destination = self.place(&Want::Exactly(record));
        out.push(Stmt::Assign(destination, call));
    }

    /// Builds or edits a struct on both sides of some synchronisation. One that it `takes` is its first parameter.
    fn callee(&mut self, record: &Type, takes: bool, returns: bool, body: &mut Vec<Stmt>) -> Option<(Type, Expr)> {
        let built = if takes {
            Variable::Local(0)
        } else {
            let value = self.value(record);
            self.bind(record.clone(), value, body)
        };
        if self.dice.coin() {
            self.edit_part(built, body);
        }
        if self.usually() {
            self.synchronisation(body);
        }
        if !returns {
            self.load_part(built, body);
            return None;
        }
        if self.dice.coin() {
            self.edit_part(built, body);
        }
        Some((record.clone(), Expr::read(built)))
    }

    fn number_part(&mut self, record: Variable) -> Place {
        let want = if self.contains(self.type_of(record), &Want::Integer, false) { Want::Integer } else { Want::Float };
        self.part_of(record.into(), &want, false)
    }

    fn load_part(&mut self, record: Variable, out: &mut Vec<Stmt>) {
        let part = self.number_part(record);
        self.load(part, out);
    }

    /// Often with a constant: one access to a global is enough for a compiler to give up on what a helper may touch.
    fn edit_part(&mut self, record: Variable, out: &mut Vec<Stmt>) {
        let part = self.number_part(record);
        if self.dice.coin() { self.store(part, out) } else { out.push(Stmt::Assign(part, self.nonzero_constant())) }
    }
}
