//! The kind, the sentence and the shape of each fault.

use cmmfuzz_matcher::{Fault, Suspicion};
use cmmfuzz_model::{
    Action, Address, Cell, Class, Effect, Environment, Kind, Layout, Model, Moment, NOWHERE, Op, Trace, Volatility,
    describe_value,
};
use cmmfuzz_tracer::{Build, End};

/// How many initial values are spelled out. The finding's environment has them all.
const VALUES_LISTED: usize = 12;

pub const TOO_MANY_CASTS: &str = "a budget ran out: too many ways to tell atomic from plain accesses";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cause {
    Broken(Fault),
    /// A doubt that an experiment has confirmed.
    Doubted(Suspicion),
    Ended(End),
}

/// What a finding's words are made from.
pub struct Facts<'a> {
    pub cause: &'a Cause,
    pub layout: &'a Layout,
    pub address: Address,
    pub source: Option<&'a Action>,
    pub target: Option<&'a Action>,
    pub writes_back: bool,
    pub is_idle_rmw: bool,
    pub crosses_a_call: bool,
}

/// The cause of an inconclusive verdict when `who` did not return.
pub fn unfinished(who: &str, end: &End) -> String {
    match end {
        End::Crashed(how) => format!("the {who} crashed: {how}"),
        End::Spins => format!("the {who} waits for ever"),
        End::TooManyActions => format!("a budget ran out: the {who} makes too many actions (see --max-actions)"),
        End::Unsupported(what) => format!("unsupported: {what}"),
        _ => format!("a budget ran out: the {who} runs too many instructions (see --max-actions)"),
    }
}

/// Whether the store at `index` leaves the cell at `address` as it found it.
pub fn writes_back(layout: &Layout, trace: &Trace, index: u32, address: Address) -> bool {
    let cell = layout.cell_at(address);
    let initial = trace.initial.iter().find(|(start, _)| *start == cell.start).map(|(_, value)| *value);
    let after = |value: Option<u64>, action: &Action| match cell.slice(action.address, trace.value_after(action)) {
        (_, 0) => value,
        (bits, covered) => Some(value.unwrap_or(0) & !covered | bits),
    };
    let before = trace.actions()[..index as usize].iter().filter(|action| action.size > 0).fold(initial, after);
    before.zip(after(before, &trace.actions()[index as usize])).is_some_and(|(old, new)| (old ^ new) & cell.mask == 0)
}

pub fn kind(cause: &Cause, source: Option<&Action>) -> Kind {
    let is_volatile = source.is_some_and(|action| action.volatility != Volatility::None);
    match cause {
        Cause::Broken(Fault::LostAtomic | Fault::WeakenedRmw) if is_volatile => Kind::VolatileMismatch,
        Cause::Broken(Fault::InventedStore | Fault::InventedSync) => Kind::InventedStore,
        Cause::Broken(Fault::RewrittenStore) => Kind::RewrittenStore,
        Cause::Broken(Fault::LostStore) | Cause::Doubted(Suspicion::Unstored) => Kind::LostStore,
        Cause::Broken(Fault::LostAtomic | Fault::WeakenedRmw) => Kind::LostAtomic,
        Cause::Broken(Fault::TornAtomic) | Cause::Doubted(Suspicion::Repeated) => Kind::TornAtomic,
        Cause::Broken(Fault::MissingBarrier) => Kind::MissingBarrier,
        Cause::Broken(Fault::Incompatible(Model::Sc)) if source.is_none() => Kind::MissingBarrier,
        Cause::Broken(Fault::LostVolatile | Fault::InventedVolatile | Fault::LooseVolatile) => Kind::VolatileMismatch,
        Cause::Broken(Fault::WrongValue) | Cause::Ended(_) => Kind::WrongValue,
        Cause::Doubted(Suspicion::Vanished | Suspicion::Reused | Suspicion::Delayed) => Kind::StaleLoad,
        Cause::Broken(Fault::HoistedStore | Fault::SunkStore | Fault::ReorderedSync | Fault::Incompatible(_))
        | Cause::Doubted(Suspicion::Hoisted | Suspicion::Sunk | Suspicion::Reloaded) => Kind::MovedAccess,
    }
}

fn noun(action: Option<&Action>) -> &'static str {
    match action.map(|action| action.op) {
        Some(Op::Load) => "load",
        Some(Op::Store) => "store",
        Some(Op::Rmw) => "read-modify-write",
        Some(Op::FailedCas) => "compare-exchange",
        Some(Op::Lock) => "lock",
        Some(Op::Unlock) => "unlock",
        Some(Op::Fence | Op::Barrier) => "fence",
        _ => "access",
    }
}

impl Facts<'_> {
    pub fn location(&self) -> String {
        if self.address == NOWHERE {
            return String::new();
        }
        let size = self
            .source
            .filter(|it| it.address == self.address)
            .map_or(self.layout.cell_at(self.address).size.into(), |it| it.size);
        match self.source.or(self.target).map(|action| action.op) {
            Some(Op::Lock | Op::Unlock) if self.layout.object_at(self.address).start == self.address => {
                self.layout.object_at(self.address).name.clone()
            }
            _ => self.layout.locate(self.address, size).0,
        }
    }

    /// One sentence on which rule is broken.
    pub fn message(&self) -> String {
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
            Fault::Incompatible(_) => format!("The {was} of {it} has moved after a later store."),
        }
    }

    /// The fault without names, values or exact widths, which vary between hits of one bug.
    pub fn shape(&self) -> String {
        let cell = (self.address != NOWHERE).then(|| self.layout.cell_at(self.address));
        let is_wider = self.target.zip(cell).is_some_and(|(target, cell)| target.size > cell.size.into());
        let reaches_bit_fields = self.target.is_some_and(|target| {
            self.layout.cells_touched(target.address, target.size).iter().any(|cell| cell.class == Class::BitFields)
        });
        let (was, is) = (noun(self.source), noun(self.target));
        match self.cause {
            Cause::Broken(Fault::InventedStore | Fault::RewrittenStore) => {
                let store = match self.target {
                    _ if reaches_bit_fields && cell.is_some_and(|cell| cell.class != Class::BitFields) => {
                        "a store to bit-fields beside it"
                    }
                    _ if is_wider => "a wider store",
                    _ => "a store of its own",
                };
                format!("{} by {store}", if self.writes_back { "written back" } else { "changed" })
            }
            Cause::Broken(Fault::LostAtomic | Fault::WeakenedRmw) => {
                let idle = if self.is_idle_rmw && is != "store" { " that changes nothing" } else { "" };
                format!(
                    "{was}{idle} {}",
                    if self.target.is_some() { format!("becomes a {is}") } else { "is dropped".into() }
                )
            }
            Cause::Broken(Fault::LostVolatile) => {
                let is_resized = self
                    .source
                    .zip(self.target)
                    .is_some_and(|(a, b)| a.overlaps(b) && a.size != b.size && a.writes() == b.writes());
                format!("volatile {was} {}", if is_resized { "changes width" } else { "is dropped or moved" })
            }
            Cause::Broken(Fault::InventedVolatile) => format!("volatile {is} is added"),
            Cause::Broken(fault @ (Fault::TornAtomic | Fault::MissingBarrier | Fault::ReorderedSync)) => {
                format!("{} at a {was}", fault_words(*fault))
            }
            Cause::Broken(fault) => format!("{}{}", fault_words(*fault), self.setting()),
            Cause::Doubted(suspicion) => format!("{} access{}", suspicion_words(*suspicion), self.setting()),
            Cause::Ended(End::Crashed(_)) => "the build crashes".into(),
            Cause::Ended(_) => "the build never finishes".into(),
        }
    }

    /// What tells the analyses apart that may have overlooked some synchronisation.
    fn setting(&self) -> &'static str {
        let is_bulk = |action: &Action| {
            let cells = self.layout.cells_touched(action.address, action.size);
            let is_location = |cell: &&Cell| cell.class != Class::Padding && !cell.qualifiers.joined;
            cells.iter().filter(is_location).count() > 1 && cells[0].class != Class::BitFields
        };
        match self.cause {
            _ if self.address == NOWHERE => "",
            _ if !self.layout.object_at(self.address).exported => " of a static",
            Cause::Broken(fault) if !matches!(fault, Fault::LostStore | Fault::HoistedStore | Fault::SunkStore) => "",
            _ if self.crosses_a_call => " across a call",
            _ if self.source.is_some_and(is_bulk) => " of an aggregate",
            _ => "",
        }
    }
}

/// Finding ids hash these words, and users' marks and suppressions rest on the ids. They never change.
fn fault_words(fault: Fault) -> &'static str {
    match fault {
        Fault::InventedStore => "invented store",
        Fault::RewrittenStore => "rewritten store",
        Fault::HoistedStore => "hoisted store",
        Fault::SunkStore => "sunk store",
        Fault::LostStore => "lost store",
        Fault::WrongValue => "wrong value",
        Fault::LostAtomic => "lost atomic",
        Fault::WeakenedRmw => "weakened rmw",
        Fault::TornAtomic => "torn atomic",
        Fault::ReorderedSync => "reordered sync",
        Fault::InventedSync => "invented sync",
        Fault::MissingBarrier => "missing barrier",
        Fault::LostVolatile => "lost volatile",
        Fault::InventedVolatile => "invented volatile",
        Fault::LooseVolatile => "loose volatile",
        Fault::Incompatible(Model::C11) => "incompatible( c11)",
        Fault::Incompatible(Model::Barrier) => "incompatible( barrier)",
        Fault::Incompatible(Model::LoadStore) => "incompatible( load store)",
        Fault::Incompatible(Model::Arfna) => "incompatible( arfna)",
        Fault::Incompatible(Model::Sc) => "incompatible( sc)",
        Fault::Incompatible(Model::Regions) => "incompatible( regions)",
    }
}

/// As fixed as [`fault_words`].
fn suspicion_words(suspicion: Suspicion) -> &'static str {
    match suspicion {
        Suspicion::Vanished => "vanished",
        Suspicion::Reused | Suspicion::Delayed => "reused",
        Suspicion::Hoisted => "hoisted",
        Suspicion::Sunk => "sunk",
        Suspicion::Reloaded => "reloaded",
        Suspicion::Unstored => "unstored",
        Suspicion::Repeated => "repeated",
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

fn ordinal(number: u32) -> String {
    let suffix = match (number % 100, number % 10) {
        (11..=13, _) | (_, 0 | 4..) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        _ => "rd",
    };
    format!("{number}{suffix}")
}

/// What the other thread did, a sentence at a time.
pub fn other_thread(build: &Build, trace: &Trace, environment: &Environment) -> Vec<String> {
    let layout = build.layout();
    let assignment = |address: Address, value: u64| {
        let cell = layout.cell_at(address);
        let whole = u64::MAX >> (64 - 8 * u32::from(cell.size));
        format!(
            "{} = {}",
            layout.name(address, cell.size.into()),
            describe_value(layout, &trace.addresses, cell, value, whole)
        )
    };
    let mut sentences = Vec::new();
    if !environment.initial.is_empty() {
        let listed: Vec<_> = environment
            .initial
            .iter()
            .take(VALUES_LISTED)
            .map(|&(address, value)| assignment(address, value))
            .collect();
        let more = environment.initial.len() - listed.len();
        sentences.push(format!(
            "Before the call, it sets {}{}.",
            listed.join(", "),
            if more > 0 { format!(" and {more} more") } else { String::new() }
        ));
    }
    for change in &environment.changes {
        let operation = |object: Address, nth: u32| {
            let name = Facts {
                cause: &Cause::Ended(End::Returned),
                layout,
                address: object,
                source: trace.actions().iter().find(|it| it.is_sync() && it.address == object),
                target: None,
                writes_back: false,
                is_idle_rmw: false,
                crosses_a_call: false,
            }
            .location();
            format!("the {} operation on {}", ordinal(nth + 1), if name.is_empty() { "a lock".into() } else { name })
        };
        let when = match change.moment {
            Moment::Entry => "Before the call".into(),
            Moment::Return => "After the return".into(),
            Moment::Before { object, nth } => format!("Just before {}", operation(object, nth)),
            Moment::After { object, nth } => format!("Just after {}", operation(object, nth)),
        };
        sentences.push(match &change.effect {
            Effect::Write { cell, value } => format!("{when}, it sets {}.", assignment(*cell, *value)),
            Effect::Restore { cell } => format!("{when}, it gives {} its value back.", layout.locate(*cell, 0).0),
            Effect::Refuse => format!("{when}, it keeps this thread out, so that the operation fails."),
            Effect::Call { function, argument } => {
                let count =
                    build.functions().iter().find(|it| it.name == *function).map_or(0, |it| it.parameters.len());
                format!("{when}, it calls {function}({}).", vec![argument.to_string(); count].join(", "))
            }
        });
    }
    sentences
}
