//! The shape of a fault. Finding ids hash it, so the words for a fault that a release could find never change.

use super::message::{Particulars, noun};
use crate::check::decide::Cause;
use cmmfuzz_matcher::{Fault, Suspicion};
use cmmfuzz_model::{Action, Cell, Class, Model, NOWHERE, Op};
use cmmfuzz_tracer::End;

impl Particulars<'_> {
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
            Cause::Broken(Fault::MissingBarrier) if self.target.is_some_and(Action::is_streaming) => {
                "missing barrier after a streaming store".into()
            }
            Cause::Broken(fault @ (Fault::TornAtomic | Fault::MissingBarrier | Fault::ReorderedSync)) => {
                format!("{} at a {was}", fault_words(*fault))
            }
            Cause::Broken(Fault::WrongValue) if self.source.is_some_and(|it| it.op == Op::Rmw) => {
                format!("wrong value at a {was}")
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
        Fault::Incompatible(Model::Dependencies | Model::Kernel) | Fault::BrokenDependency => "broken dependency",
    }
}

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
