//! Total store order, the model of x86-64: a load may overtake an earlier store, and nothing else moves.

use super::{Half, Hardware, Point, PreservedOrder};
use crate::marks::Marks;
use crate::ordering::ENTRY;
use cmmfuzz_model::{Action, Op, Order};

#[derive(Debug)]
pub struct Tso;

impl Hardware for Tso {
    fn can_play(&self, source: &Action, target: &Action) -> bool {
        match source.op {
            // 16-byte loads are made with a `cmpxchg16b` that changes nothing.
            Op::Load | Op::FailedCas => target.reads(),
            Op::Store => target.writes(),
            op => target.op == op,
        }
    }

    fn leads_into(&self, target: &Action, next: &Action) -> bool {
        // No plain instruction is sure to load 16 bytes at once, so such a loop opens with two loads.
        let is_wide_enough = target.size == next.size || next.size == 16;
        is_wide_enough && matches!(target.op, Op::Load | Op::FailedCas) && matches!(next.op, Op::Rmw | Op::FailedCas)
    }

    fn is_full_barrier(&self, action: &Action) -> bool {
        self.is_bare_barrier(action)
            || matches!(action.op, Op::Rmw | Op::FailedCas)
            || (action.op == Op::Store && action.order == Order::SeqCst)
    }

    fn is_bare_barrier(&self, action: &Action) -> bool {
        action.op == Op::Barrier || (action.op == Op::Fence && action.order == Order::SeqCst)
    }

    fn orders_streaming_stores(&self, action: &Action) -> bool {
        action.op == Op::StoreBarrier || self.is_full_barrier(action)
    }

    fn may_reorder(&self, first: Half, second: Half) -> bool {
        (first, second) == (Half::Write, Half::Read)
    }

    fn preserved_order<'a>(&self, actions: &'a [Action]) -> Box<dyn PreservedOrder + 'a> {
        Box::new(StoreOrder { actions, barriers: Marks::of(actions, |action| self.is_full_barrier(action)) })
    }
}

struct StoreOrder<'a> {
    actions: &'a [Action],
    barriers: Marks,
}

impl StoreOrder<'_> {
    fn is_unknown_code(&self, point: Point) -> bool {
        point.position == ENTRY || self.actions.get(point.position as usize - 1).is_none_or(|it| it.op == Op::Call)
    }
}

impl PreservedOrder for StoreOrder<'_> {
    fn sort(&self, first: Point) -> usize {
        match first.half {
            Half::Read => 0,
            Half::Write => 1 + usize::from(self.is_unknown_code(first)),
        }
    }

    fn keeps(&self, first: Point, second: Point) -> bool {
        !Tso.may_reorder(first.half, second.half) || self.barriers.count_between(first.position, second.position) > 0
    }

    /// The ABI puts the barrier after a seq_cst store, so unknown code has made its own.
    fn keeps_seq_cst(&self, first: Point, second: Point) -> bool {
        self.is_unknown_code(first) || self.keeps(first, second)
    }
}
