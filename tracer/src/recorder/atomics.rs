//! Atomic operations that arrive as calls: the reference's instrumentation, and libatomic.

use super::Recorder;
use super::memory::Part;
use crate::End;
use crate::cpu::{Cpu, Memory, Touch};
use crate::routines::atomics::{AtomicRoutine, Operation, order_from};
use cmmfuzz_model::{Action, Cell, Class, Hardware, Op};

/// How far a compare-exchange of the reference has got with failing for no reason.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WeakExchange {
    None,
    /// The other thread is acting just before one.
    Refusable,
    /// By this change. Only if the operation turns out to be weak does that stand.
    Refused(u32),
    /// The last atomic operation was one on shared memory, and left the action with this index.
    Made(usize, Option<u32>),
}

pub fn number(bytes: &[u8]) -> u128 {
    bytes.iter().take(16).rev().fold(0, |value, byte| value << 8 | u128::from(*byte))
}

impl<C: Cpu> Recorder<'_, C> {
    /// A compare-exchange compares bits that C leaves open: padding, and which NaN a float is. So it might fail in one
    /// correct build and succeed in another. If nothing else differs, memory gets the expected bits, which it could
    /// have held all along.
    pub(super) fn settle_open_bits(&mut self, pointer: u64, expected: &[u8]) -> Result<(), End> {
        let Some(part) = self.first_part(pointer, pointer.saturating_add(expected.len() as u64)) else { return Ok(()) };
        let cells = self.blocks.layout().cells_touched(part.address, part.size);
        let is_closed = |cell: &Cell| cell.class != Class::Float && cell.mask.count_ones() == 8 * u32::from(cell.size);
        if part.size as usize != expected.len() || cells.iter().all(is_closed) {
            return Ok(());
        }
        let held = self.session.copy_of(pointer..pointer + u64::from(part.size))?;
        let is_same_value = |cell: &Cell| {
            let ((held, covered), (expected, _)) =
                (cell.slice(part.address, &held), cell.slice(part.address, expected));
            let is_whole_float = cell.class == Class::Float && covered & cell.mask == cell.mask;
            (held ^ expected) & cell.mask == 0 || (is_whole_float && cell.is_nan(held) && cell.is_nan(expected))
        };
        if held != expected && cells.iter().all(is_same_value) {
            self.remember_initial(part)?;
            self.session.overwrite(pointer, expected)?;
        }
        Ok(())
    }

    /// Makes the coming compare-exchange fail, and says whether it may. In an optimised run that is up to its code.
    pub(super) fn refuse_exchange(&mut self, change: u32) -> bool {
        if self.build.hardware() == Hardware::Tso {
            return false;
        }
        if !self.build.is_reference {
            self.exclusives.is_interrupted = true;
            return true;
        }
        let is_refusable = self.weak_exchange == WeakExchange::Refusable;
        if is_refusable {
            self.weak_exchange = WeakExchange::Refused(change);
        }
        is_refusable
    }

    /// The last compare-exchange was a weak one. Returns whether it was refused.
    pub(super) fn note_weak_exchange(&mut self) -> bool {
        if self.acting.is_some() {
            return false;
        }
        let WeakExchange::Made(index, refusal) = std::mem::replace(&mut self.weak_exchange, WeakExchange::None) else {
            return false;
        };
        self.run.trace.mark_weak(index);
        refusal.is_some()
    }

    /// clang's instrumentation says only afterwards that a compare-exchange is weak. If it has not, the run is made again.
    pub(super) fn drop_needless_refusal(&mut self) -> Result<(), End> {
        match std::mem::replace(&mut self.weak_exchange, WeakExchange::None) {
            WeakExchange::Made(_, Some(change)) => Err(End::Racy(change)),
            _ => Ok(()),
        }
    }

    /// Lets the other thread act before an atomic operation. Returns the change that has refused it.
    fn before_atomic(&mut self, part: Option<Part>, is_exchange: bool) -> Result<Option<u32>, End> {
        if self.acting.is_some() {
            return Ok(None);
        }
        self.drop_needless_refusal()?;
        let Some(part) = part else { return Ok(None) };
        self.weak_exchange = if is_exchange { WeakExchange::Refusable } else { WeakExchange::None };
        self.before_sync(part.address)?;
        self.exclusives.is_interrupted = false;
        Ok(match std::mem::replace(&mut self.weak_exchange, WeakExchange::None) {
            WeakExchange::Refused(change) => Some(change),
            _ => None,
        })
    }

    pub(super) fn atomic(
        &mut self,
        routine: AtomicRoutine,
        arguments: [u64; 6],
        echo: Option<(u64, u64)>,
    ) -> Result<u128, End> {
        let further = [self.session.cpu.argument(arguments.len())?, self.session.cpu.argument(arguments.len() + 1)?];
        let mut arguments = arguments.into_iter().chain(further);
        let mut next = || arguments.next().unwrap_or(0);
        let size = routine.size.unwrap_or_else(&mut next);
        let pointer = next();
        let is_operand_next = !matches!(routine.operation, Operation::Load | Operation::CompareExchange);
        if C::ALIGNS_PAIRS && routine.size == Some(16) && is_operand_next {
            next();
        }
        let operand = |this: &mut Self, next: &mut dyn FnMut() -> u64| match routine.size {
            None => this.load_range(next(), size),
            Some(16) => Ok([next().to_le_bytes(), next().to_le_bytes()].concat()),
            Some(_) => Ok(next().to_le_bytes()[..size as usize].to_vec()),
        };
        let expected_at = matches!(routine.operation, Operation::CompareExchange).then(&mut next);
        let expected = match (routine.operation, expected_at) {
            (_, Some(address)) => Some(self.load_range(address, size)?),
            (Operation::CompareExchangeValue, _) => Some(operand(self, &mut next)?),
            _ => None,
        };
        let mut new = if matches!(routine.operation, Operation::Load) { Vec::new() } else { operand(self, &mut next)? };
        let result_at = (routine.size.is_none()
            && matches!(routine.operation, Operation::Load | Operation::Modify { .. }))
        .then(&mut next);
        let (mut order, failure_order) = (order_from(next()), order_from(next()));

        let is_load = matches!(routine.operation, Operation::Load);
        let is_echo = is_load && !routine.is_instrumentation && echo == Some((pointer, size));
        let part = self.shared_atomic(pointer, size).filter(|_| !is_echo);
        self.session.cpu.memory().permit(pointer, size, false)?;
        let refusal = self.before_atomic(part, expected.is_some())?;
        if self.first_part(pointer, pointer.saturating_add(size)).is_none() {
            self.count_untraced(pointer);
        }
        if let Some(expected) = &expected {
            self.settle_open_bits(pointer, expected)?;
        }
        if let Some(part) = part {
            self.remember_initial(part)?;
        }
        let old = self.session.copy_of(pointer..pointer.saturating_add(size.min(1 << 20)))?;
        let mut result = number(&old);
        let op = match routine.operation {
            Operation::Load => Op::Load,
            Operation::Store => Op::Store,
            Operation::Modify { combine, returns_new } => {
                if routine.size.is_some() {
                    new = combine(result, number(&new)).to_le_bytes()[..old.len()].to_vec();
                }
                result = if returns_new { number(&new) } else { result };
                Op::Rmw
            }
            _ if expected.as_ref() == Some(&old) && refusal.is_none() => Op::Rmw,
            _ => {
                order = failure_order;
                Op::FailedCas
            }
        };
        let writes = matches!(op, Op::Store | Op::Rmw);
        self.follow_atomic_routine(routine, Touch { reads: op != Op::Store, ..Touch::plain(pointer, size, writes) })?;
        if writes {
            self.session.write(pointer, &new)?;
        }
        match part {
            Some(part) => self.record_atomic(
                Action::new(op, order, part.address, part.size),
                part,
                if op == Op::Rmw { &old } else { &[] },
            )?,
            None if op == Op::Load => self.look_for_spin()?,
            None => self.spin.reset(),
        }
        if part.is_some() && expected.is_some() && self.acting.is_none() && self.build.hardware() != Hardware::Tso {
            let index = self.run.trace.actions().iter().rposition(Action::is_sync);
            self.weak_exchange = index.map_or(WeakExchange::None, |index| WeakExchange::Made(index, refusal));
            if routine.is_weak {
                self.note_weak_exchange();
            }
        }
        if let Some(address) = result_at.or(expected_at.filter(|_| op == Op::FailedCas)) {
            self.follow_library_write(None, Touch::plain(address, size, true))?;
            self.store(address, &old)?;
        }
        self.echo = (is_load && routine.is_instrumentation).then_some((pointer, size));
        Ok(if expected_at.is_some() { (op == Op::Rmw).into() } else { result })
    }
}
