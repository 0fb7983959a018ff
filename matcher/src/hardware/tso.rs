//! Total store order, the model of x86-64: a load may overtake an earlier store, and nothing else moves.

use super::{Half, Horizon, Point, PreservedOrder, Processor};
use crate::marks::Marks;
use crate::ordering::position;
use cmmfuzz_model::{Action, Hardware, Op, Order, Trace};

#[derive(Debug)]
pub struct Tso;

impl Processor for Tso {
    /// Aligned vector moves are indivisible on every processor with AVX.
    fn is_indivisible(&self, _: &Action) -> bool {
        true
    }

    fn is_full_barrier(&self, action: &Action) -> bool {
        self.is_bare_barrier(action)
            || matches!(action.op, Op::Rmw | Op::FailedCas)
            || (action.op == Op::Store && action.order == Order::SeqCst)
    }

    fn may_reorder(&self, first: Half, second: Half) -> bool {
        (first, second) == (Half::Write, Half::Read)
    }

    fn preserved_order<'a>(&'a self, _: &'a Trace, actions: &'a [Action]) -> Box<dyn PreservedOrder + 'a> {
        Box::new(StoreOrder { actions, barriers: Marks::of(actions, |action| self.is_full_barrier(action)) })
    }

    fn family(&self) -> Hardware {
        Hardware::Tso
    }

    fn remedy(&self, _: (Option<&Action>, Half), _: Half) -> &'static str {
        "mfence"
    }
}

struct StoreOrder<'a> {
    actions: &'a [Action],
    barriers: Marks,
}

impl PreservedOrder for StoreOrder<'_> {
    fn horizon(&self, first: Point, as_seq_cst: bool) -> Horizon {
        // The ABI puts the barrier after a seq_cst store, so unknown code has made its own.
        if first.half == Half::Read || (as_seq_cst && first.action(self.actions).is_none()) {
            return Horizon::EVERYTHING;
        }
        let barrier = self.barriers.first_from(first.position.saturating_sub(1));
        Horizon { reads: barrier.map_or(Horizon::NONE.reads, position), ..Horizon::EVERYTHING }
    }

    fn is_within(&self, horizon: Horizon, second: Point, _: bool) -> bool {
        second.half == Half::Write || Horizon::is_past(second.position, horizon.reads)
    }
}
