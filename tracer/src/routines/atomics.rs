//! The names of atomic operations: those of the instrumentation, and those of libatomic.

use cmmfuzz_model::Order;

#[derive(Clone, Copy)]
pub enum Operation {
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
    pub operation: Operation,
    /// `None` for libatomic's generic functions, which take the size first and every value by pointer.
    pub size: Option<u64>,
    pub is_instrumentation: bool,
    pub is_weak: bool,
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
            is_weak: operation.ends_with("_weak"),
        })
    }

    /// `__atomic_fetch_add_4`, or `__atomic_load`.
    pub fn from_libatomic(name: &str) -> Option<Self> {
        let name = name.strip_prefix("__atomic_")?;
        let sized = name.rsplit_once('_').and_then(|(operation, size)| Some((operation, size.parse().ok()?)));
        Some(Self {
            operation: operation_named(sized.map_or(name, |(operation, _)| operation))?,
            is_instrumentation: false,
            is_weak: false,
            size: sized.map(|(_, size)| size),
        })
    }
}
