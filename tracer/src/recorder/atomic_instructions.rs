//! Does the work of AArch64's and RISC-V's atomic instructions, so that a store-exclusive fails exactly when an
//! environment says so.
//!
//! A load-exclusive leaves no action at first. If its store-exclusive succeeds, the two are one RMW. If the thread does
//! anything else that a trace shows, it was a load.

use super::Recorder;
use super::atomics::number;
use super::memory::Part;
use crate::cpu::{AtomicInstruction, AtomicOperation, Cpu, Memory, Nature, Touch};
use crate::{Comparison, End, Relation};
use cmmfuzz_model::{Action, Annotations, Environment, Op};
use std::ops::Range;

/// The statuses of a store-exclusive.
const STORED: u128 = 0;
const NOT_STORED: u128 = 1;

/// The memory that an atomic instruction is about to work on.
#[derive(Clone)]
struct Access {
    bytes: Range<u64>,
    old: Vec<u8>,
    /// Those that another thread can reach. RISC-V's word around an atomic byte may have several.
    parts: Vec<Part>,
    annotations: Annotations,
    site: u32,
    /// It only repeats the instrumentation's load.
    is_echo: bool,
}

impl Access {
    fn of<'v>(&self, part: Part, value: &'v [u8]) -> &'v [u8] {
        &value[(part.pointer - self.bytes.start) as usize..][..part.size as usize]
    }
}

#[derive(Default)]
pub struct Exclusives {
    /// What the last load-exclusive read.
    reserved: Option<Access>,
    /// That load has yet to leave its action.
    is_pending: bool,
    /// The next store-exclusive to shared memory fails.
    pub is_interrupted: bool,
}

/// Whether outline atomics use exclusives rather than LSE, as they do in three quarters of the environments with other
/// initial values. What the other thread does has no say, so that adding to it changes nothing before it.
pub fn has_old_processor(environment: &Environment) -> bool {
    let ones: u32 = environment.initial.iter().map(|(_, value)| value.count_ones()).sum();
    !environment.initial.is_empty() && ones % 4 != 3
}

/// What an instruction that is no exclusive writes, if anything.
fn new_value(operation: AtomicOperation, size: usize, old: u128, operand: u128) -> Option<u128> {
    let high = |value: u128| value << (128 - 8 * size);
    let (is_less, is_below) = ((high(old) as i128) < high(operand) as i128, high(old) < high(operand));
    let keep_if = |condition: bool| if condition { old } else { operand };
    Some(match operation {
        AtomicOperation::Load | AtomicOperation::LoadExclusive | AtomicOperation::ClearExclusive => return None,
        AtomicOperation::CompareExchange { expected } if high(expected) != high(old) => return None,
        AtomicOperation::Store
        | AtomicOperation::StoreExclusive
        | AtomicOperation::Swap
        | AtomicOperation::CompareExchange { .. } => operand,
        AtomicOperation::Add => old.wrapping_add(operand),
        AtomicOperation::And => old & operand,
        AtomicOperation::AndNot => old & !operand,
        AtomicOperation::Or => old | operand,
        AtomicOperation::Xor => old ^ operand,
        AtomicOperation::SignedMin => keep_if(is_less),
        AtomicOperation::SignedMax => keep_if(!is_less),
        AtomicOperation::UnsignedMin => keep_if(is_below),
        AtomicOperation::UnsignedMax => keep_if(!is_below),
    })
}

/// RISC-V promises nothing for `lr.rl` or `sc.aq` unless the other bit is set too.
fn of_exclusive(written: Annotations, own: Annotations, with_both: Annotations) -> Annotations {
    let has_both = written.contains(Annotations::ACQUIRE | Annotations::RELEASE);
    Annotations::EXCLUSIVE | (written & own) | if has_both { with_both } else { Annotations::empty() }
}

impl<C: Cpu> Recorder<'_, C> {
    /// Does what the next instruction, which is watched as `number`, would do, and goes on after it.
    pub(super) fn atomic_instruction(&mut self, number: u32, touch: Option<Touch>) -> Result<(), End> {
        let instruction = self.session.cpu.atomic()?;
        if instruction.operation != AtomicOperation::StoreExclusive {
            self.abandon_exclusive()?;
        }
        self.follow_assembly()?;
        let bytes = touch.map(|touch| touch.address..touch.address.saturating_add(touch.size));
        let result = match (instruction.operation, bytes) {
            (AtomicOperation::ClearExclusive, _) | (_, None) => {
                self.exclusives.reserved = None;
                0
            }
            (AtomicOperation::LoadExclusive, Some(bytes)) => self.load_exclusive(instruction, bytes)?,
            (AtomicOperation::StoreExclusive, Some(bytes)) => self.store_exclusive(instruction, bytes)?,
            (_, Some(bytes)) => self.indivisible_access(number, instruction, bytes)?,
        };
        self.run.instructions += 1;
        self.session.cpu.finish_atomic(result)
    }

    /// Lets the other thread act, and reads.
    fn begin_atomic(&mut self, instruction: AtomicInstruction, bytes: Range<u64>) -> Result<Access, End> {
        let size = bytes.end - bytes.start;
        self.session.cpu.memory().permit(bytes.start, size, false)?;
        let (mut parts, mut from) = (Vec::new(), bytes.start);
        while let Some(part) = self.first_part(from, bytes.end) {
            from = part.pointer + u64::from(part.size);
            parts.extend(self.is_shared_object(part.address).then_some(part));
        }
        let is_echo = self.echo.take() == Some((bytes.start, size));
        let is_echo = is_echo && (size == 16 || instruction.operation == AtomicOperation::Load);
        if is_echo {
            parts.clear();
        }
        for part in &parts {
            self.before_sync(part.address)?;
        }
        if let AtomicOperation::CompareExchange { expected } = instruction.operation {
            self.settle_open_bits(bytes.start, &expected.to_le_bytes()[..size as usize])?;
        }
        parts.iter().try_for_each(|&part| self.remember_initial(part))?;
        let (old, annotations) = (self.session.copy_of(bytes.clone())?, instruction.annotations);
        Ok(Access { bytes, old, parts, annotations, site: self.site, is_echo })
    }

    fn indivisible_access(
        &mut self,
        watched: u32,
        instruction: AtomicInstruction,
        bytes: Range<u64>,
    ) -> Result<u128, End> {
        let mut access = self.begin_atomic(instruction, bytes)?;
        let (operation, size, old) = (instruction.operation, access.old.len(), number(&access.old));
        let new = new_value(operation, size, old, instruction.operand);
        let op = match (operation, new) {
            (AtomicOperation::Load, _) => Op::Load,
            (AtomicOperation::Store, _) => Op::Store,
            (_, Some(_)) => Op::Rmw,
            (_, None) => Op::FailedCas,
        };
        match op {
            // What does not write releases nothing.
            Op::FailedCas => access.annotations -= Annotations::RELEASE,
            Op::Load if access.annotations.contains(Annotations::RELEASE) => {
                access.annotations ^= Annotations::RELEASE | Annotations::READ_RELEASES;
            }
            Op::Store if access.annotations.contains(Annotations::ACQUIRE) => {
                access.annotations ^= Annotations::ACQUIRE | Annotations::WRITE_ACQUIRES;
            }
            _ => {}
        }
        if size == 16 && matches!(op, Op::Load | Op::Store) {
            access.annotations |= Annotations::WHOLE;
        }
        self.complete(op, &access, new)?;
        if let AtomicOperation::CompareExchange { expected } = operation
            && size <= 8
        {
            self.note_equality(watched, size as u8, old as u64, number(&expected.to_le_bytes()[..size]) as u64);
        }
        Ok(old)
    }

    fn note_equality(&mut self, watched: u32, size: u8, left: u64, right: u64) {
        if !self.records_comparisons || self.acting.is_some() {
            return;
        }
        let (site, relation, actions_before) = (self.site, Relation::Equal, self.run.trace.actions().len() as u32);
        let outcomes = relation.outcome(size, left, right);
        self.session.reached.pending.push(Comparison { site, relation, size, left, right, actions_before, outcomes });
        self.session.reached.note_pending(watched);
    }

    fn load_exclusive(&mut self, instruction: AtomicInstruction, bytes: Range<u64>) -> Result<u128, End> {
        let annotations = of_exclusive(instruction.annotations, Annotations::ACQUIRE, Annotations::READ_RELEASES);
        let access = self.begin_atomic(AtomicInstruction { annotations, ..instruction }, bytes)?;
        let value = number(&access.old);
        (self.exclusives.reserved, self.exclusives.is_pending) = (Some(access), true);
        self.dependencies.iter_mut().for_each(|it| it.steps.begin_exclusive());
        Ok(value)
    }

    fn store_exclusive(&mut self, instruction: AtomicInstruction, bytes: Range<u64>) -> Result<u128, End> {
        let reserved = self.exclusives.reserved.as_ref().filter(|it| it.bytes == bytes);
        let is_shared = reserved.is_some_and(|it| !it.parts.is_empty());
        // The reference's own loops stand for one operation each. Only inline assembly is the same in both builds.
        let may_fail = is_shared && self.acting.is_none() && (!self.build.is_reference || self.assembly.is_some());
        if reserved.is_none() || (may_fail && self.exclusives.is_interrupted) {
            self.abandon_exclusive()?;
            self.exclusives.reserved = None;
            return Ok(NOT_STORED);
        }
        let Some(mut access) = self.exclusives.reserved.take() else { return Ok(NOT_STORED) };
        // Other actions have come between the two, so the other thread may have written.
        if !std::mem::take(&mut self.exclusives.is_pending) && self.begin_atomic(instruction, bytes)?.old != access.old
        {
            return Ok(NOT_STORED);
        }
        access.annotations |= of_exclusive(instruction.annotations, Annotations::RELEASE, Annotations::WRITE_ACQUIRES);
        access.site = self.site;
        self.complete(Op::Rmw, &access, Some(instruction.operand))?;
        Ok(STORED)
    }

    /// Called before any other instruction that is watched.
    #[inline]
    pub(super) fn abandon_exclusive_for(&mut self, nature: Nature, touches: &[Touch]) -> Result<(), End> {
        if !self.exclusives.is_pending {
            return Ok(());
        }
        let is_shared = |it: &Touch| self.first_part(it.address, it.address.saturating_add(it.size)).is_some();
        if matches!(nature, Nature::Ordinary | Nature::Pair) && !touches.iter().any(is_shared) {
            return Ok(());
        }
        self.abandon_exclusive()
    }

    /// Records a pending load-exclusive as a load. Its reservation lasts.
    #[inline]
    pub(super) fn abandon_exclusive(&mut self) -> Result<(), End> {
        if !std::mem::take(&mut self.exclusives.is_pending) {
            return Ok(());
        }
        let Some(access) = self.exclusives.reserved.clone() else { return Ok(()) };
        let site = std::mem::replace(&mut self.site, access.site);
        self.complete(Op::Load, &access, None)?;
        self.site = site;
        Ok(())
    }

    /// Writes, and records the access.
    fn complete(&mut self, op: Op, access: &Access, new: Option<u128>) -> Result<(), End> {
        let (address, size) = (access.bytes.start, access.old.len());
        let written = new.map(|new| new.to_le_bytes()[..size].to_vec());
        written.iter().try_for_each(|bytes| self.session.write(address, bytes))?;
        let after = written.as_ref().unwrap_or(&access.old);
        let mut parts = access.parts.clone();
        let changes = |part: &Part| access.of(*part, &access.old) != access.of(*part, after);
        let changes_anything = *after != access.old;
        if changes_anything && (self.build.is_reference || !parts.iter().any(changes)) {
            parts.retain(changes);
        }
        if changes_anything {
            self.spin.reset();
        }
        if parts.is_empty() {
            self.dependencies.iter_mut().for_each(|it| it.steps.end_exclusive());
            if !access.is_echo && self.first_part(address, access.bytes.end).is_none() {
                self.note_private(Touch {
                    address,
                    size: size as u64,
                    reads: true,
                    writes: changes_anything,
                    expected: None,
                });
            }
            return self.look_for_spin();
        }
        if self.acting.is_none() {
            self.exclusives.is_interrupted = false;
        }
        self.record_parts(op, access, &parts, after)
    }

    fn record_parts(&mut self, op: Op, access: &Access, parts: &[Part], after: &[u8]) -> Result<(), End> {
        // The reference's trace says what the source does, which is to work on one object.
        let parts = if self.build.is_reference { &parts[..1] } else { parts };
        let (order, mut annotations) = (self.order_of_atomic_instruction(), access.annotations);
        // No publication may stand between the actions of one instruction.
        for part in parts.iter().filter(|_| parts.len() > 1) {
            let action = Action::new(op, order, part.address, part.size);
            self.publish_before(&action, &[access.of(*part, &access.old), access.of(*part, after)].concat())?;
        }
        for (nth, &part) in (1..).zip(parts) {
            let action = Action::new(op, order, part.address, part.size).annotated(annotations);
            let old = if op == Op::Rmw { access.of(part, &access.old) } else { &[] };
            if nth == parts.len() {
                self.record_atomic(action, part, old)?;
            } else {
                self.push(action, &[old, access.of(part, after)].concat())?;
            }
            annotations |= Annotations::CONTINUED;
        }
        self.dependencies.iter_mut().for_each(|it| it.steps.end_exclusive());
        Ok(())
    }

    /// The one access that a pair of registers makes, where the processor or the instrumentation's echo has it so.
    pub(super) fn joined(&self, touches: &[Touch]) -> Option<Touch> {
        let &[first, second] = touches else { return None };
        let whole = Touch { size: 16, ..first };
        let is_aligned = (first.size, second.address, first.address % 16) == (8, first.address.wrapping_add(8), 0);
        let is_one = match self.build.is_reference {
            true => self.echo == Some((whole.address, 16)),
            false => self.build.has_atomic_pairs(),
        };
        let is_in_one_object = || self.first_part(whole.address, second.address + 8).is_some_and(|it| it.size == 16);
        (is_aligned && is_one && is_in_one_object()).then_some(whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use AtomicOperation::*;

    #[test]
    fn only_the_bits_of_the_access_are_compared() {
        let rows = [
            (SignedMin, 1, 0x80, 0x7f01, Some(0x80)),
            (SignedMax, 1, 0x80, 1, Some(1)),
            (UnsignedMin, 2, 0x8000, 0xf_0001, Some(0xf_0001)),
            (UnsignedMax, 16, u128::MAX, 1, Some(u128::MAX)),
            (CompareExchange { expected: u128::MAX }, 4, 0xffff_ffff, 2, Some(2)),
            (CompareExchange { expected: 1 }, 4, 0, 2, None),
        ];
        for (operation, size, old, operand, expected) in rows {
            assert_eq!(new_value(operation, size, old, operand), expected, "{operation:?}");
        }
    }
}
