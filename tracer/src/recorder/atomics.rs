//! Atomic operations that arrive as calls: the reference's instrumentation, and libatomic.

use super::Recorder;
use crate::End;
use crate::cpu::Cpu;
use cmmfuzz_model::{Action, Cell, Class, Op, Order};

#[derive(Clone, Copy)]
enum Operation {
    Load,
    Store,
    /// Combines the old value with the operand, and returns the old value or the new.
    Modify {
        combine: fn(u128, u128) -> u128,
        returns_new: bool,
    },
    /// The expected value is passed by pointer, and success is returned.
    CompareExchange,
    /// The expected value is passed itself, and the old value is returned.
    CompareExchangeValue,
}

#[derive(Clone, Copy)]
pub struct AtomicRoutine {
    operation: Operation,
    /// `None` for libatomic's generic functions, which take the size first and every value by pointer.
    size: Option<u64>,
    is_instrumentation: bool,
}

pub fn order_from(argument: u64) -> Order {
    // The upper bits carry target hints. Every compiler treats consume as acquire.
    match argument & 0x7fff {
        0 => Order::Relaxed,
        1 | 2 => Order::Acquire,
        3 => Order::Release,
        4 => Order::AcqRel,
        _ => Order::SeqCst,
    }
}

fn operation_named(name: &str) -> Option<Operation> {
    let combine: fn(u128, u128) -> u128 = match name.trim_start_matches("fetch_").trim_end_matches("_fetch") {
        "load" => return Some(Operation::Load),
        "store" => return Some(Operation::Store),
        "compare_exchange" | "compare_exchange_strong" | "compare_exchange_weak" => {
            return Some(Operation::CompareExchange);
        }
        "compare_exchange_val" => return Some(Operation::CompareExchangeValue),
        "exchange" => |_, operand| operand,
        "add" => u128::wrapping_add,
        "sub" => u128::wrapping_sub,
        "and" => |old, operand| old & operand,
        "or" => |old, operand| old | operand,
        "xor" => |old, operand| old ^ operand,
        "nand" => |old, operand| !(old & operand),
        _ => return None,
    };
    Some(Operation::Modify { combine, returns_new: name.ends_with("_fetch") })
}

impl AtomicRoutine {
    /// `atomic32_fetch_add`.
    pub fn from_tsan(name: &str) -> Option<Self> {
        let (bits, operation) = name.strip_prefix("atomic")?.split_once('_')?;
        Some(Self {
            size: Some(bits.parse::<u64>().ok()? / 8),
            operation: operation_named(operation)?,
            is_instrumentation: true,
        })
    }

    /// `__atomic_fetch_add_4`, or `__atomic_load`.
    pub fn from_libatomic(name: &str) -> Option<Self> {
        let name = name.strip_prefix("__atomic_")?;
        let sized = name.rsplit_once('_').and_then(|(operation, size)| Some((operation, size.parse().ok()?)));
        Some(Self {
            operation: operation_named(sized.map_or(name, |(operation, _)| operation))?,
            is_instrumentation: false,
            size: sized.map(|(_, size)| size),
        })
    }
}

fn number(bytes: &[u8]) -> u128 {
    bytes.iter().take(16).rev().fold(0, |value, byte| value << 8 | u128::from(*byte))
}

impl<C: Cpu> Recorder<'_, C> {
    /// A compare-exchange compares bits that C leaves open: padding, and which NaN a float is. So it might fail in one
    /// correct build and succeed in another. If nothing else differs, memory gets the expected bits, which it could
    /// have held all along.
    pub(super) fn settle_open_bits(&mut self, pointer: u64, expected: &[u8]) -> Result<(), End> {
        let Some(part) = self.first_part(pointer, pointer.saturating_add(expected.len() as u64)) else { return Ok(()) };
        let cells = self.build.layout().cells_touched(part.address, part.size);
        let is_closed = |cell: &Cell| cell.class != Class::Float && cell.mask.count_ones() == 8 * u32::from(cell.size);
        if part.size as usize != expected.len() || cells.iter().all(is_closed) {
            return Ok(());
        }
        let (_, held) = self.session.copy_of(pointer..pointer + u64::from(part.size))?;
        let is_same_value = |cell: &Cell| {
            let ((held, covered), (expected, _)) =
                (cell.slice(part.address, &held), cell.slice(part.address, expected));
            let is_whole_float = cell.class == Class::Float && covered & cell.mask == cell.mask;
            (held ^ expected) & cell.mask == 0 || (is_whole_float && cell.is_nan(held) && cell.is_nan(expected))
        };
        if held != expected && cells.iter().all(is_same_value) {
            self.remember_initial(part)?;
            self.session.cpu.write(pointer, expected)?;
        }
        Ok(())
    }

    pub(super) fn atomic(
        &mut self,
        routine: AtomicRoutine,
        arguments: [u64; 6],
        echo: Option<(u64, u64)>,
    ) -> Result<u128, End> {
        let stack_pointer = self.registers().stack_pointer();
        let on_stack = self.session.cpu.read_word(stack_pointer + 8)?;
        let mut arguments = arguments.into_iter().chain([on_stack]);
        let mut next = || arguments.next().unwrap_or(0);
        let size = routine.size.unwrap_or_else(&mut next);
        let pointer = next();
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
        self.session.cpu.permit(pointer, size, false)?;
        if let Some(part) = part {
            self.before_sync(part.address)?;
        } else if self.first_part(pointer, pointer.saturating_add(size)).is_none() {
            self.count_untraced(pointer);
        }
        if let Some(expected) = &expected {
            self.settle_open_bits(pointer, expected)?;
        }
        if let Some(part) = part {
            self.remember_initial(part)?;
        }
        let (_, old) = self.session.copy_of(pointer..pointer.saturating_add(size.min(1 << 20)))?;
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
            _ if expected.as_ref() == Some(&old) => Op::Rmw,
            _ => {
                order = failure_order;
                Op::FailedCas
            }
        };
        if matches!(op, Op::Store | Op::Rmw) {
            self.session.cpu.write(pointer, &new)?;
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
        if let Some(address) = result_at.or(expected_at.filter(|_| op == Op::FailedCas)) {
            self.store(address, &old)?;
        }
        self.echo = (is_load && routine.is_instrumentation).then_some((pointer, size));
        Ok(if expected_at.is_some() { (op == Op::Rmw).into() } else { result })
    }
}
