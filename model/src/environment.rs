//! What the other thread does while the function under test runs.

use crate::{Address, Layout, NOWHERE};
use serde::{Deserialize, Serialize};

/// An address that stays valid from one build of a source file to the next.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    /// Empty for a lock that is in no object.
    pub object: String,
    pub offset: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Moment<P = Address> {
    Entry,
    /// Just before the reference's atomic access or lock operation number `nth`, from 0, on `object`.
    Before {
        object: P,
        nth: u32,
    },
    After {
        object: P,
        nth: u32,
    },
    Return,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect<P = Address> {
    /// Overwrites the cell that starts at `cell`.
    Write { cell: P, value: u64 },
    /// Puts back what the last `Write` to the cell replaced. It gives a pointer a valid value in either build.
    Restore { cell: P },
    /// Calls an exported function, passing `argument` for each numeric parameter.
    Call { function: String, argument: i64 },
    /// Makes the lock operation or weak compare-exchange that it comes before fail, if that is one that can.
    Refuse,
    /// Makes the store-exclusive of the operation that it comes before fail once. The operation itself must not.
    Interrupt,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Change<P = Address> {
    pub moment: Moment<P>,
    pub effect: Effect<P>,
}

/// The empty environment is the program as written, running alone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Environment<P = Address> {
    /// Values that replace those of the initialisers, by cell.
    pub initial: Vec<(P, u64)>,
    pub changes: Vec<Change<P>>,
}

impl<P> Default for Environment<P> {
    fn default() -> Self {
        Self { initial: Vec::new(), changes: Vec::new() }
    }
}

impl<P> Environment<P> {
    pub fn is_empty(&self) -> bool {
        self.initial.is_empty() && self.changes.is_empty()
    }

    /// Translates every place, and drops whatever names one that has no translation.
    pub fn translate<Q>(&self, sync: impl Fn(&P) -> Option<Q>, cell: impl Fn(&P) -> Option<Q>) -> Environment<Q> {
        let change = |change: &Change<P>| {
            let moment = match &change.moment {
                Moment::Entry => Moment::Entry,
                Moment::Before { object, nth } => Moment::Before { object: sync(object)?, nth: *nth },
                Moment::After { object, nth } => Moment::After { object: sync(object)?, nth: *nth },
                Moment::Return => Moment::Return,
            };
            let effect = match &change.effect {
                Effect::Write { cell: place, value } => Effect::Write { cell: cell(place)?, value: *value },
                Effect::Restore { cell: place } => Effect::Restore { cell: cell(place)? },
                Effect::Call { function, argument } => Effect::Call { function: function.clone(), argument: *argument },
                Effect::Refuse => Effect::Refuse,
                Effect::Interrupt => Effect::Interrupt,
            };
            Some(Change { moment, effect })
        };
        Environment {
            initial: self.initial.iter().filter_map(|(place, value)| Some((cell(place)?, *value))).collect(),
            changes: self.changes.iter().filter_map(change).collect(),
        }
    }
}

impl Environment {
    pub fn named(&self, layout: &Layout) -> Environment<Place> {
        let place = |&address: &Address| {
            Some(if address == NOWHERE {
                Place { object: String::new(), offset: 0 }
            } else {
                let object = layout.object_at(address);
                Place { object: object.name.clone(), offset: address - object.start }
            })
        };
        self.translate(place, place)
    }
}

impl Environment<Place> {
    /// The part of the environment that fits `layout`.
    pub fn resolve(&self, layout: &Layout) -> Environment {
        let address = |place: &Place| {
            let object = layout.objects().iter().find(|object| object.name == place.object)?;
            (place.offset < object.size).then(|| object.start + place.offset)
        };
        self.translate(
            |place| if place.object.is_empty() { Some(NOWHERE) } else { address(place) },
            |place| address(place).filter(|&address| layout.cell_at(address).start == address),
        )
    }
}
