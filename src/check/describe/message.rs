//! The sentence that says which rule a fault breaks.

use crate::check::decide::{Cause, Caveat};
use cmmfuzz_matcher::{Fault, Suspicion};
use cmmfuzz_model::{Action, Address, Annotations, Layout, Model, NOWHERE, Op};
use cmmfuzz_tracer::End;

/// What a finding's words are made from.
pub struct Particulars<'a> {
    pub cause: &'a Cause,
    pub layout: &'a Layout,
    pub address: Address,
    pub source: Option<&'a Action>,
    pub target: Option<&'a Action>,
    pub writes_back: bool,
    pub is_idle_rmw: bool,
    pub crosses_a_call: bool,
    pub crosses_a_compiler_barrier: bool,
}

pub fn noun(action: Option<&Action>) -> &'static str {
    match action.map(|action| action.op) {
        Some(Op::Load) => "load",
        Some(Op::Store | Op::Publish | Op::Unset) => "store",
        Some(Op::Retire) => "deallocation",
        Some(Op::Rmw) => "read-modify-write",
        Some(Op::FailedCas) => "compare-exchange",
        Some(Op::Lock) => "lock",
        Some(Op::FailedLock) => "failed lock",
        Some(Op::Unlock) => "unlock",
        Some(Op::Fence | Op::Barrier | Op::StoreBarrier | Op::PartialBarrier) => "fence",
        _ => "access",
    }
}

/// The name of the location at `address`, which `action` accesses; empty if there is none.
pub fn location(layout: &Layout, address: Address, action: Option<&Action>) -> String {
    if address == NOWHERE {
        return String::new();
    }
    let object = layout.object_at(address);
    match action {
        Some(action) if action.is_lock_operation() && object.start == address => object.name.clone(),
        Some(action) if action.address == address => layout.locate(address, action.size).0,
        _ => layout.locate(address, layout.cell_at(address).size.into()).0,
    }
}

impl Particulars<'_> {
    pub fn location(&self) -> String {
        location(self.layout, self.address, self.source.or(self.target.filter(|it| it.is_lock_operation())))
    }

    /// One sentence on which rule is broken.
    pub fn message(&self, caveat: Option<Caveat>) -> String {
        let caveat = match caveat {
            None if self.crosses_a_compiler_barrier => {
                return format!(
                    "{}; a compiler barrier counts as a release and an acquire.",
                    self.rule().trim_end_matches('.')
                );
            }
            None => return self.rule(),
            Some(Caveat::Unguarded) => "no acquire guards the access, so no race-free program can tell",
            Some(Caveat::TracesOnly) => {
                "traces alone cannot show whether that matters, which `cmmfuzz check` finds by experiment"
            }
        };
        format!("{}; but {caveat}.", self.rule().trim_end_matches('.'))
    }

    fn rule(&self) -> String {
        let (it, was, is) = (format!("`{}`", self.location()), noun(self.source), noun(self.target));
        let fault = match self.cause {
            Cause::Broken(fault) => fault,
            Cause::Doubted(suspicion) => return doubted(*suspicion, &it),
            Cause::Ended(End::Crashed(how)) => {
                return format!("The optimised build crashes ({how}) where the reference returns.");
            }
            Cause::Ended(_) => return "The optimised build never finishes where the reference returns.".into(),
        };
        match fault {
            Fault::InventedStore => format!(
                "The optimised code stores to {it} where the source does not, which can undo another thread's write."
            ),
            Fault::RewrittenStore => {
                format!("The optimised code writes back the value of {it} where the source only reads it.")
            }
            Fault::HoistedStore => format!(
                "The store to {it} has moved before an acquire, where another thread may still be using the location."
            ),
            Fault::SunkStore => format!(
                "The store to {it} has moved after a release, where another thread may already be using the location."
            ),
            Fault::LostStore => format!(
                "The store to {it} is missing when a release or the return hands the location to another thread."
            ),
            Fault::WrongValue => format!("The optimised code gives {it} a value that the source does not."),
            Fault::LostAtomic if self.is_idle_rmw => {
                format!("The read-modify-write on {it} is gone, and no full barrier stands in for it.")
            }
            Fault::LostAtomic => format!(
                "The {was} of {it} is gone, and no rule allows an atomic or lock operation to be eliminated here."
            ),
            Fault::WeakenedRmw if self.target.is_some_and(|it| it.annotations().contains(Annotations::EXCLUSIVE)) => {
                format!("The read-modify-write on {it} has a load-exclusive, but no store-exclusive that succeeds.")
            }
            Fault::WeakenedRmw => {
                format!("The read-modify-write on {it} has become a bare {is}; it must be one locked instruction.")
            }
            Fault::TornAtomic => format!(
                "The atomic {was} of {it} is not one access of the object's own size, so another thread can see it half done."
            ),
            Fault::ReorderedSync => {
                format!("The {was} of {it} has moved before an operation that its memory order puts first.")
            }
            Fault::InventedSync => {
                format!("The optimised code has an {is} of {it} that the source does not.").replace("an lock", "a lock")
            }
            Fault::MissingBarrier if self.target.is_some_and(Action::is_streaming) => {
                format!("No barrier follows the streaming store to {it}, so a later release can overtake it.")
            }
            Fault::MissingBarrier if was == "fence" => {
                "No full barrier separates the accesses around a seq_cst fence, so a load can overtake a store.".into()
            }
            Fault::MissingBarrier => {
                format!("No full barrier follows the seq_cst store to {it}, so a later seq_cst load can overtake it.")
            }
            Fault::LostVolatile => format!("The volatile {was} of {it} is missing, or has another order or width."),
            Fault::InventedVolatile => {
                format!("The optimised code makes a {is} of the volatile {it} that the source does not.")
            }
            Fault::LooseVolatile => format!(
                "The volatile {it} is accessed differently, which C allows for aggregates, bit-fields and wide objects."
            ),
            Fault::Incompatible(Model::Barrier) => {
                format!("The plain {was} of {it} crosses an atomic access, a fence or a lock operation.")
            }
            Fault::Incompatible(Model::Sc) if self.source.is_none() && is != "store" => {
                format!("No full barrier stands between an earlier store and the {is} of {it}.")
            }
            Fault::Incompatible(Model::Sc) => {
                format!("An access to {it} is reordered, invented, or eliminated though not adjacent to its like.")
            }
            Fault::BrokenDependency => format!("The {was} of {it} may come after an access that depends on it."),
            Fault::Incompatible(_) => format!("The {was} of {it} has moved after a later store."),
        }
    }
}

fn doubted(suspicion: Suspicion, it: &str) -> String {
    match suspicion {
        Suspicion::Vanished => {
            format!("The load of {it} after an acquire is gone, so another thread's write is not seen.")
        }
        Suspicion::Reused | Suspicion::Delayed => format!(
            "An old value of {it} is reused across a release and an acquire, between which another thread may write it."
        ),
        Suspicion::Hoisted => {
            format!("The load of {it} has moved before an acquire, so another thread's write is not seen.")
        }
        Suspicion::Sunk => {
            format!("The load of {it} has moved after a release, where another thread may already have overwritten it.")
        }
        Suspicion::Reloaded => {
            format!("{it} is loaded again after a release, where another thread may already have overwritten it.")
        }
        Suspicion::Unstored => format!(
            "The store to {it} is dropped as redundant, though another thread may have written the location since."
        ),
        Suspicion::Repeated => {
            format!("The atomic load of {it} is made twice, and the two may return different values.")
        }
    }
}
