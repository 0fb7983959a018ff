//! The initial values of globals.

use crate::tree::{Global, Program};
use crate::tuning::limit;
use crate::types::{RecordKind, Scalar, Type};

/// The value of a float with these bits.
pub fn float_value(scalar: Scalar, bits: u64) -> f64 {
    if scalar == Scalar::F32 { f64::from(f32::from_bits(bits as u32)) } else { f64::from_bits(bits) }
}

impl Program {
    /// This program with the scalar at `location` (`g3`, `g1[2].f0`) starting as the low bits of `bits`.
    ///
    /// `None` for an unknown name, a pointer, a lock, a union member other than the first, a member of an atomic
    /// struct, a static with a dynamic initialiser, and a float that is not finite or is huge.
    pub fn with_initial(&self, location: &str, bits: u64) -> Option<Program> {
        let (global, path) = parse_location(location)?;
        let mut program = self.clone();
        program.set_initial(global, path, bits).map(|()| program)
    }

    pub(crate) fn set_initial(&mut self, global: usize, path: Vec<u32>, bits: u64) -> Option<()> {
        let Global { ty, dynamic_initialiser: None, .. } = self.globals.get(global)? else { return None };
        let (_, width) = self.initialisable(ty, &path)?;
        let bits = bits & u64::MAX >> (64 - width.min(64));
        if bits != 0 && !self.can_start_at(ty, &path, bits) {
            return None;
        }
        let initial = &mut self.globals[global].initial;
        initial.retain(|(other, _)| *other != path);
        if bits != 0 {
            initial.push((path, bits));
            initial.sort();
        }
        Some(())
    }

    /// The type and width of the scalar at `path`, if an initialiser can name it.
    pub(crate) fn initialisable(&self, ty: &Type, path: &[u32]) -> Option<(Scalar, u32)> {
        match (ty.unqualified(), path) {
            (Type::Atomic(value, _), []) => value.number(),
            (leaf, []) => leaf.number(),
            (Type::Array(element, length), [index, rest @ ..]) if index < length => self.initialisable(element, rest),
            (Type::Record(record), [field, rest @ ..]) => {
                let record =
                    self.records.get(*record).filter(|record| record.kind != RecordKind::Union || *field == 0)?;
                self.initialisable(record.fields.get(*field as usize)?, rest)
            }
            _ => None,
        }
    }

    /// Whether `Global::initial` may hold this entry.
    pub(crate) fn can_start_at(&self, ty: &Type, path: &[u32], bits: u64) -> bool {
        self.initialisable(ty, path).is_some_and(|(scalar, width)| {
            let fits = bits != 0 && bits.ilog2() < width;
            fits && (!scalar.is_float() || float_value(scalar, bits).abs() <= limit::INITIAL_FLOAT)
        })
    }
}

fn parse_location(location: &str) -> Option<(usize, Vec<u32>)> {
    // The members of `std::atomic` start with an underscore and lead to the value itself.
    let location = location.split_once("._").map_or(location, |(object, _)| object);
    let mut parts = location.strip_prefix('g')?.split(['[', '.']);
    let global = parts.next()?.parse().ok()?;
    let path = parts.map(|part| part.strip_suffix(']').or(part.strip_prefix('f'))?.parse().ok());
    Some((global, path.collect::<Option<_>>()?))
}
