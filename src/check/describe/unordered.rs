//! The words for two accesses that a weakly ordered processor may reorder.

use super::message::{location, noun};
use cmmfuzz_matcher::{Side, Unordered};
use cmmfuzz_model::{Action, Annotations, Finding, Kind, Layout, Op, Trace};

/// Ends the shape of a stricter model's breach, where the compiler has kept the order.
pub const BY_THE_PROCESSOR: &str = " on the processor";

/// Whether the finding has these words.
pub fn is_overtaking(finding: &Finding) -> bool {
    (finding.kind == Kind::MissingBarrier && finding.shape.contains(" order "))
        || finding.shape.ends_with(BY_THE_PROCESSOR)
}

pub struct Overtaking<'a> {
    pub pair: Unordered,
    pub layout: &'a Layout,
    pub optimised: &'a Trace,
}

impl Overtaking<'_> {
    fn action(&self, side: Side) -> Option<&Action> {
        side.optimised.map(|index| &self.optimised.actions()[index as usize])
    }

    fn reads_into_nothing(&self, side: Side) -> bool {
        !side.writes && self.action(side).is_some_and(|it| it.annotations().contains(Annotations::NO_RETURN))
    }

    /// `outside` says where the caller makes the access, if it does.
    fn access(&self, side: Side, outside: &str) -> String {
        let seq_cst = if self.pair.are_seq_cst { "seq_cst " } else { "" };
        let kind = if side.writes { "store" } else { "load" };
        let action = match self.action(side) {
            None => return format!("a {seq_cst}{kind} {outside}"),
            Some(action) if action.op == Op::Call => return format!("a {seq_cst}{kind} in a called function"),
            Some(action) => action,
        };
        let name = location(self.layout, action.address, Some(action));
        match action.op {
            _ if self.reads_into_nothing(side) => format!("the read of `{name}` into the zero register"),
            Op::Rmw => {
                format!("the {} of the read-modify-write on `{name}`", if side.writes { "write" } else { "read" })
            }
            Op::Store => format!("the store to `{name}`"),
            _ => format!("the {} of `{name}`", noun(Some(action))),
        }
    }

    /// `source` is the reference's action that asks for the order; a stricter model needs none.
    pub fn message(&self, source: Option<&Action>) -> String {
        let (first, second) =
            (self.access(self.pair.first, "before the call"), self.access(self.pair.second, "after the return"));
        let reason = match source {
            _ if self.pair.are_seq_cst => ", though both are seq_cst".into(),
            Some(source) if source.is_lock_operation() => format!(", though the {} orders them", noun(Some(source))),
            Some(source) => format!(", though the {} {} orders them", source.order.name(), noun(Some(source))),
            None => String::new(),
        };
        format!(
            "The processor may let {second} overtake {first}{reason}; `{}` between them would keep the order.",
            self.pair.remedy
        )
    }

    /// What is wrong with the code that plays `source`, whatever stands around it.
    pub fn shape(&self, source: Option<&Action>) -> String {
        let is_wide = source.is_some_and(|it| it.size == 16);
        let what = format!("{}{}", if is_wide { "16-byte " } else { "" }, noun(source));
        let is_exchange = source.is_some_and(|it| matches!(it.op, Op::Rmw | Op::FailedCas));
        let what = if is_exchange && !is_wide { "read-modify-write" } else { &what };
        match source {
            _ if self.reads_into_nothing(self.pair.first)
                || (self.pair.are_seq_cst && self.reads_into_nothing(self.pair.second)) =>
            {
                "missing order of a read into the zero register".into()
            }
            _ if self.pair.are_seq_cst => format!("missing seq_cst order at a {what}"),
            Some(source) if source.op == Op::Fence => "missing order at a fence".into(),
            _ if self.pair.second.writes
                && self.action(self.pair.second).zip(source).is_some_and(|(a, b)| a.overlaps(b)) =>
            {
                format!("missing release order at a {what}")
            }
            _ => format!("missing acquire order at a {what}"),
        }
    }
}
