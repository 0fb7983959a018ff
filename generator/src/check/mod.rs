//! The one validity check, which generation, mutation and shrinking all filter through.
//!
//! A tree that passes prints as a program that compiles, terminates, and has neither undefined nor unspecified
//! behaviour, whatever shared memory holds. Every function here answers `None` for a broken rule, and none may panic:
//! trees also come from disk. This file checks declarations.

mod expr;
mod function;
mod memory;
mod pointer;
mod simd;
mod stmt;

use crate::tree::{Expr, FORMAT, Global, Language, Program, Step, Storage, Variable};
use crate::tuning::limit;
use crate::types::{Api, LockKind, Record, RecordKind, Scalar, Type};
use function::Checker;

fn require(rule: bool) -> Option<()> {
    rule.then_some(())
}

impl Program {
    /// Whether this is a tree that the generator could have made. Ask before using one that was deserialised:
    /// the other methods assume it.
    pub fn is_valid(&self) -> bool {
        self.check().is_some()
    }

    fn check(&self) -> Option<()> {
        require((1..=FORMAT).contains(&self.format))?;
        require(self.records.len().max(self.globals.len()).max(self.helpers.len()) <= limit::DECLARATIONS)?;
        for (index, record) in self.records.iter().enumerate() {
            self.check_record(record, index)?;
        }
        for global in &self.globals {
            self.check_global(global)?;
        }
        Checker::check_code(self)
    }

    fn check_record(&self, record: &Record, index: usize) -> Option<()> {
        require(!record.fields.first()?.is_unnamed() && record.fields.len() <= limit::FIELDS)?;
        for field in &record.fields {
            match *field.unqualified() {
                Type::Bits(base, width) => require(!base.is_float() && base != Scalar::U128 && width <= base.bits())?,
                _ if let Some(link) = field.link() => {
                    require(link == (&Type::Record(index), 1) && self.has_link_api(field))?
                }
                _ => self.check_data(field, index, 0)?,
            }
            require(field.is_unnamed() || !field.unqualified().is_unnamed())?;
            let element = if let Type::Array(element, _) = field { element } else { field };
            require(match record.kind {
                RecordKind::Struct => true,
                // Anything else could need its alignment.
                RecordKind::Packed => matches!(element, Type::Scalar(_) | Type::Bits(..)),
                // Integers of one size: a store to one member leaves no byte of another unspecified or invalid.
                RecordKind::Union => integer_bytes(field).is_some_and(|n| Some(n) == integer_bytes(&record.fields[0])),
                RecordKind::Vector => field.is_word() && *field == record.fields[0],
                RecordKind::Base => matches!(field, Type::Scalar(_)),
                RecordKind::Derived => self.is_plain(field),
            })?;
        }
        require(match (record.kind, &record.fields[0]) {
            // A longer one needs more alignment than `malloc` gives.
            (RecordKind::Vector, lane) => {
                record.fields.len() > 1 && [8, 16].contains(&(integer_bytes(lane)? * record.fields.len() as u32))
            }
            (RecordKind::Base, _) => self.language == Language::Cpp,
            (RecordKind::Derived, first) => {
                matches!(first, Type::Record(base) if self.records[*base].kind == RecordKind::Base)
            }
            _ => true,
        })?;
        require(self.leaf_count(&Type::Record(index)) <= limit::LEAVES)
    }

    /// Checks a type that may be an element or a member, and may name the first `records` records.
    fn check_data(&self, ty: &Type, records: usize, dimensions: u32) -> Option<()> {
        match ty {
            Type::Scalar(_) => Some(()),
            Type::Record(record) => require(*record < records),
            Type::Array(element, length) => {
                require((1..=limit::LENGTH).contains(length) && dimensions < limit::DIMENSIONS)?;
                self.check_data(element, records, dimensions + 1)
            }
            Type::Volatile(inner) => match &**inner {
                Type::Scalar(_) => Some(()),
                Type::Record(record) => {
                    require(*record < records && self.is_plain(inner) && self.is_made_of_structs(inner))
                }
                Type::Atomic(value, api) if *api != Api::Reference && matches!(**value, Type::Scalar(_)) => {
                    self.check_data(inner, records, dimensions)
                }
                _ => None,
            },
            Type::Atomic(value, api) => match **value {
                Type::Scalar(Scalar::U128) => require(self.has_double_word_atomics(*api)),
                // The builtins that take values take no floats.
                Type::Scalar(scalar) => require(!(scalar.is_float() && api.is_builtin()) && self.offers(*api)),
                Type::Record(record) if record < records && *api == Api::Standard => {
                    // Equal integers leave no padding for an atomic operation to carry along.
                    let Record { kind, fields } = &self.records[record];
                    require(*kind == RecordKind::Struct && fields.iter().all(|f| f.is_integer() && *f == fields[0]))
                }
                _ => None,
            },
            Type::Bits(..) | Type::Pointer(..) | Type::Link(..) | Type::Lock(_) => None,
        }
    }

    /// The others may not be volatile: a cast to a base would drop that, and compilers disagree on a volatile lane.
    fn is_made_of_structs(&self, ty: &Type) -> bool {
        match ty {
            Type::Array(element, _) => self.is_made_of_structs(element),
            Type::Record(record) => {
                let Record { kind, fields } = &self.records[*record];
                !matches!(kind, RecordKind::Vector | RecordKind::Base | RecordKind::Derived)
                    && fields.iter().all(|field| self.is_made_of_structs(field))
            }
            _ => true,
        }
    }

    fn offers(&self, api: Api) -> bool {
        api != Api::Reference || self.language == Language::Cpp
    }

    /// `__sync` takes its pointers for integers.
    fn has_link_api(&self, link: &Type) -> bool {
        match link {
            Type::Atomic(_, api) => *api != Api::Sync && self.offers(*api),
            _ => true,
        }
    }

    /// `__sync` has no library to fall back on, and `std::atomic` has no arithmetic at this width.
    pub(crate) fn has_double_word_atomics(&self, api: Api) -> bool {
        api == Api::Builtin || api == Api::Standard && self.language == Language::C
    }

    /// Whether a compare-exchange may be ordered more strongly when it fails. C and gcc's builtins forbid that.
    pub(crate) fn allows_stronger_failure(&self, api: Api) -> bool {
        self.language == Language::Cpp && !api.is_builtin()
    }

    /// Checks the type of a local, a parameter or a global pointer.
    fn check_value_type(&self, ty: &Type) -> Option<()> {
        match ty {
            Type::Scalar(_) => Some(()),
            Type::Record(record) => require(*record < self.records.len() && self.is_plain(ty)),
            Type::Pointer(to, length) | Type::Link(to, length) => {
                require(to.is_pointee() && (1..=limit::LENGTH).contains(length))?;
                self.check_data(to, self.records.len(), 0)
            }
            _ => None,
        }
    }

    fn check_global(&self, global: &Global) -> Option<()> {
        match &global.ty {
            Type::Lock(kind) => require(*kind != LockKind::StdMutex || self.language == Language::Cpp)?,
            Type::Pointer(..) => self.check_value_type(&global.ty)?,
            link if link.link().is_some() => {
                require(self.has_link_api(link))?;
                self.check_value_type(link.without_atomic())?
            }
            data => {
                self.check_data(data, self.records.len(), 0)?;
                require(self.leaf_count(data) <= limit::LEAVES)?;
            }
        }
        // Setters are called with arbitrary integers, in one register.
        require(!global.is_static || global.ty.is_word())?;
        require(global.ty.link().is_some() || global.target.is_some() == matches!(global.ty, Type::Pointer(..)))?;
        require(global.storage.is_file() || !global.is_static && self.is_assignable(&global.ty))?;
        if global.dynamic_initialiser.is_some() {
            require(global.storage == Storage::Function && self.language == Language::Cpp)?;
            require(global.ty.is_word() && global.initial.is_empty())?;
        }
        require(global.target.as_ref().is_none_or(|target| self.is_constant_address(target)))?;
        require(global.initial.is_sorted_by(|a, b| a.0 < b.0))?;
        require(global.initial.iter().all(|(path, bits)| self.can_start_at(&global.ty, path, *bits)))
    }

    fn is_constant_address(&self, address: &Expr) -> bool {
        let Expr::Address(place, _) = address else { return false };
        let Variable::Global(global) = place.root else { return false };
        self.globals.get(global).is_some_and(|global| global.target.is_none() && global.storage.is_file())
            && place.path.iter().all(|step| matches!(step, Step::Field(_) | Step::Index(Expr::Int(_))))
    }
}

/// The size of an integer or an array of integers.
fn integer_bytes(ty: &Type) -> Option<u32> {
    let (element, length) = if let Type::Array(element, length) = ty { (&**element, *length) } else { (ty, 1) };
    element.number().filter(|_| element.is_integer()).map(|(scalar, _)| Scalar::bytes(scalar) * length)
}
