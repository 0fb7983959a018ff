//! The instructions whose work the recorder does: acquires, releases, exclusives, LSE and its 128-bit extension.

use super::word::{Word, ZERO_REGISTER, value_of};
use crate::cpu::{AtomicInstruction, AtomicOperation};
use crate::qemu::{Access, Operand, Registers};
use AtomicOperation::*;
use cmmfuzz_model::Annotations;

/// A register, or two that hold the lower and the upper half.
pub type Holder = (u8, Option<u8>);

#[derive(Clone, Copy)]
pub struct Atomic {
    /// That of a compare-exchange has yet to get the value, which is in `result`.
    pub operation: AtomicOperation,
    annotations: Annotations,
    pub base: u8,
    displacement: i64,
    /// What is added to the base register afterwards.
    pub writeback: i64,
    size: u32,
    pub operand: Option<Holder>,
    /// It gets the old value, or the status of a store-exclusive.
    pub result: Option<Holder>,
    /// The width in bytes to which the result's sign is extended.
    signed_to: Option<u32>,
}

fn annotated(acquires: bool, releases: bool) -> Annotations {
    let wanted = |is_wanted, annotation| if is_wanted { annotation } else { Annotations::empty() };
    wanted(acquires, Annotations::ACQUIRE) | wanted(releases, Annotations::RELEASE)
}

fn low_bytes(value: u128, size: u32) -> u64 {
    value as u64 & u64::MAX >> (64 - 8 * size)
}

impl Atomic {
    fn new(word: Word, operation: AtomicOperation, annotations: Annotations) -> Self {
        let (base, size, operand, result, signed_to) = (word.rn(), 1 << word.bits(31, 30), None, None, None);
        Self { operation, annotations, base, displacement: 0, writeback: 0, size, operand, result, signed_to }
    }

    /// A load-acquire with this annotation, or else a store-release.
    fn ordered(word: Word, is_load: bool, acquire: Annotations, data: Holder) -> Self {
        if is_load {
            Self { result: Some(data), ..Self::new(word, Load, acquire) }
        } else {
            Self { operand: Some(data), ..Self::new(word, Store, Annotations::RELEASE) }
        }
    }

    fn modifying(self, operand: Holder, result: Holder) -> Self {
        let no_return = if result.0 == ZERO_REGISTER { Annotations::NO_RETURN } else { Annotations::empty() };
        Self { operand: Some(operand), result: Some(result), annotations: self.annotations | no_return, ..self }
    }

    /// As a pop if it loads, and as a push if it stores.
    fn with_writeback(self) -> Self {
        let size = i64::from(self.size);
        if self.operation == Load {
            Self { writeback: size, ..self }
        } else {
            Self { displacement: -size, writeback: -size, ..self }
        }
    }

    /// Exclusives, `ldar`, `stlr`, `cas` and `casp`.
    fn of_exclusive_group(word: Word) -> Option<Self> {
        let (is_load, is_ordered, pair_size) = (word.bit(22), word.bit(15), 8 << word.bits(30, 30));
        let compare = Self::new(word, CompareExchange { expected: 0 }, annotated(is_load, is_ordered));
        let exclusive = |data: Holder| {
            if is_load {
                return Self { result: Some(data), ..Self::new(word, LoadExclusive, annotated(is_ordered, false)) };
            }
            let store = Self::new(word, StoreExclusive, annotated(false, is_ordered));
            Self { operand: Some(data), result: Some((word.rm(), None)), ..store }
        };
        let with_next = |first: u8| (first, Some(first | 1));
        Some(match (word.bit(23), word.bit(21)) {
            (false, false) => exclusive((word.rt(), None)),
            (false, true) if word.bit(31) => Self { size: pair_size, ..exclusive((word.rt(), Some(word.rt2()))) },
            (false, true) => Self { size: pair_size, ..compare.modifying(with_next(word.rt()), with_next(word.rm())) },
            (true, false) if is_ordered => Self::ordered(word, is_load, Annotations::ACQUIRE, (word.rt(), None)),
            // It orders only within a region that the system would have to set up.
            (true, false) => return None,
            (true, true) => compare.modifying((word.rt(), None), (word.rm(), None)),
        })
    }

    /// Of LSE and LSE128.
    fn modification(word: Word) -> Option<Self> {
        let operations = [Add, AndNot, Xor, Or, SignedMax, SignedMin, UnsignedMax, UnsignedMin, Swap];
        Some(Self::new(word, *operations.get(word.bits(15, 12) as usize)?, annotated(word.bit(23), word.bit(22))))
    }

    pub fn of(word: Word) -> Option<Self> {
        let (one, two) = ((word.rt(), None), (word.rt(), Some(word.rm())));
        let weakly_ordered = |is_load, data| Self::ordered(word, is_load, Annotations::ACQUIRE_PC, data);
        if word.is(0x3f00_0000, 0x0800_0000) {
            Self::of_exclusive_group(word)
        } else if word.is(0x3fff_fc00, 0x38bf_c000) {
            // `ldapr`.
            Some(weakly_ordered(true, one))
        } else if word.is(0x3f20_0c00, 0x3820_0000) {
            Some(Self::modification(word)?.modifying((word.rm(), None), one))
        } else if word.is(0xff20_0c00, 0x1920_0000) {
            // `ldclrp`, `ldsetp` and `swpp`.
            Some(Self { size: 16, ..Self::modification(word)?.modifying(two, two) })
        } else if word.is(0x3f20_0c00, 0x1900_0000) {
            // `ldapur` and `stlur`.
            let signed_to = word.bit(23).then_some(if word.bit(22) { 4 } else { 8 });
            Some(Self { displacement: word.signed(20, 12), signed_to, ..weakly_ordered(word.bits(23, 22) != 0, one) })
        } else if word.is(0xbfa0_ec00, 0x9900_0800) {
            // `ldiapp` and `stilp`.
            let pair = Self { size: 8 << word.bits(30, 30), ..weakly_ordered(word.bit(22), two) };
            Some(if word.bit(12) { pair } else { pair.with_writeback() })
        } else if word.is(0xbfbf_fc00, 0x9980_0800) {
            Some(weakly_ordered(word.bit(22), one).with_writeback())
        } else {
            word.is(0xffff_f0ff, 0xd503_305f).then(|| Self::new(word, ClearExclusive, Annotations::empty()))
        }
    }

    pub fn access(self) -> Access {
        if self.operation == ClearExclusive {
            return Access::None;
        }
        let Self { base, displacement, size, operand, .. } = self;
        Access::Fixed(Operand { base: Some(base), index: None, displacement, size, writes: operand.is_some() })
    }

    fn value(self, holder: Option<Holder>, registers: &Registers) -> u128 {
        let part = |number, size| u128::from(low_bytes(value_of(registers, number).into(), size));
        match holder {
            None => 0,
            Some((only, None)) => part(only, self.size),
            Some((low, Some(high))) => part(low, self.size / 2) | part(high, self.size / 2) << (4 * self.size),
        }
    }

    pub fn describe(self, registers: &Registers) -> AtomicInstruction {
        let operation = match self.operation {
            CompareExchange { .. } => CompareExchange { expected: self.value(self.result, registers) },
            operation => operation,
        };
        AtomicInstruction { operation, operand: self.value(self.operand, registers), annotations: self.annotations }
    }

    pub fn finish(self, registers: &mut Registers, result: u128) {
        let base = &mut registers.general[usize::from(self.base)];
        *base = base.wrapping_add_signed(self.writeback);
        let mut set = |number: u8, value: u64| {
            if number != ZERO_REGISTER {
                registers.general[usize::from(number)] = value;
            }
        };
        match (self.result, self.signed_to) {
            (None, _) => {}
            (Some((only, None)), None) => set(only, low_bytes(result, self.size.min(8))),
            (Some((only, None)), Some(width)) => {
                let unused = 128 - 8 * self.size;
                set(only, low_bytes(((result << unused) as i128 >> unused) as u128, width));
            }
            (Some((low, Some(high))), _) => {
                set(low, low_bytes(result, self.size / 2));
                set(high, low_bytes(result >> (4 * self.size), self.size / 2));
            }
        }
    }
}
