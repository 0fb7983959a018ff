//! What the tracer is asked, and what it answers.

use crate::Publications;
use cmmfuzz_model::{Address, Environment, Trace};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Limits {
    pub actions: u32,
    pub instructions: u64,
}

impl Limits {
    /// Unoptimised code runs ten to twenty instructions for each shared access.
    pub fn for_actions(actions: u32) -> Self {
        Self { actions, instructions: 30 * u64::from(actions).max(10_000) }
    }

    /// A step costs about as much as a thousand native instructions; this keeps a run under a minute.
    pub(crate) fn for_stepping(self) -> Self {
        Self { instructions: self.instructions.min(u64::from(self.actions / 4).max(300_000)), ..self }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    /// An index into [`crate::Build::functions`].
    pub function: usize,
    /// The value of each numeric parameter.
    pub argument: i64,
    pub environment: Environment,
    pub limits: Limits,
    /// `static` objects, by index, that another thread can reach. Atomics on the others synchronise with nobody.
    pub shared_statics: Vec<usize>,
    /// For an optimised build: the script of the reference's run in the same environment.
    pub script: Option<Script>,
    /// Fills the stack and registers with this byte first, to expose reads of uninitialised variables.
    pub garbage: Option<u8>,
    /// The function is run only to see what it touches, so it may not call unknown code.
    pub is_probe: bool,
}

impl Job {
    pub fn new(function: usize, limits: Limits) -> Self {
        let (environment, shared_statics) = (Environment::default(), Vec::new());
        Self {
            function,
            argument: 1,
            environment,
            limits,
            shared_statics,
            script: None,
            garbage: None,
            is_probe: false,
        }
    }
}

/// When the other thread acted in a reference run, in terms that an optimised run can follow.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Script {
    /// Empty if the other thread acted only on entry and on return.
    pub(crate) reference: Trace,
    /// The changes that happened, in the order in which they did.
    pub(crate) deliveries: Vec<Delivery>,
    pub(crate) published: Publications,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Delivery {
    pub change: u32,
    /// The action of the reference that it came just before or after, unless it was tied to none.
    pub action: Option<u32>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum End {
    #[default]
    Returned,
    Crashed(String),
    /// It waits for a write that never comes.
    Spins,
    TooManyActions,
    TooManyInstructions,
    Unsupported(String),
    /// The environment's change with this index would be a data race. Never leaves the crate.
    #[doc(hidden)]
    Racy(u32),
    /// Only the real executable can run this. Never leaves the crate.
    #[doc(hidden)]
    NeedsStepper,
    /// The tracer's deadline has passed.
    OutOfTime,
    /// The run has to start again, with the stack watched. Never leaves the crate.
    #[doc(hidden)]
    Again,
}

impl End {
    pub(crate) fn segfault() -> Self {
        Self::Crashed("SIGSEGV".into())
    }

    pub(crate) fn stack_overflow() -> Self {
        Self::Crashed("stack overflow".into())
    }

    pub(crate) fn from_signal(signal: nix::sys::signal::Signal) -> Self {
        match signal {
            // `ud2` is never executed, so this is an instruction that the processor lacks.
            nix::sys::signal::SIGILL => Self::Unsupported("an instruction that this processor lacks".into()),
            signal => Self::Crashed(signal.as_str().into()),
        }
    }
}

/// What the other thread learnt from one call of an exported function.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Observation {
    pub change: u32,
    /// The result, then what it wrote through its parameters.
    pub values: Vec<u64>,
    /// What it wrote into exported objects, by cell.
    pub(crate) stores: BTreeMap<Address, Stored>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub before: u64,
    pub after: u64,
    /// `after` lies in this build's image. The other build may lie elsewhere, so its cell is not compared either.
    pub may_be_address: bool,
}

impl Observation {
    /// Whether both calls had the same effect. A store that changes nothing is one that either build may leave out,
    /// since the caller finds the same value there without it.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let covers = |one: &Self, other: &Self| {
            one.stores.iter().filter(|(_, stored)| !stored.may_be_address).all(|(cell, stored)| {
                let counterpart = other.stores.get(cell);
                counterpart.map_or(stored.after == stored.before, |it| it.may_be_address || it.after == stored.after)
            })
        };
        (self.change, &self.values) == (other.change, &other.values) && covers(self, other) && covers(other, self)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Run {
    pub trace: Trace,
    pub end: End,
    pub instructions: u64,
    /// The bits of the function's result, if that is a scalar.
    pub result: u64,
    /// For each change of the environment, whether it happened. The reference leaves out those that would
    /// race or whose moment never comes; an optimised run, those after it fell out of step.
    pub applied: Vec<bool>,
    pub observations: Vec<Observation>,
    /// Filled in by a reference run of [`crate::Tracer::run`].
    pub script: Script,
    /// An optimised run has no place for some change of its script.
    pub out_of_step: bool,
    /// It used a library result that C does not fix, such as the last bit of `sin`.
    pub inexact: bool,
    /// It touched static memory that belongs to no object.
    pub strayed: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn storing(after: u64, may_be_address: bool) -> Observation {
        let stores = BTreeMap::from([(0, Stored { before: 7, after, may_be_address })]);
        Observation { change: 0, values: Vec::new(), stores }
    }

    #[test]
    fn a_number_that_looks_like_an_address_in_one_build_is_compared_in_neither() {
        assert!(storing(0x100_0007, true).agrees_with(&storing(0x100_0007, false)));
        assert!(storing(0x100_0007, false).agrees_with(&storing(0x100_0007, true)));
        assert!(!storing(8, false).agrees_with(&storing(9, false)));
        assert!(!storing(8, false).agrees_with(&Observation { stores: BTreeMap::new(), ..storing(8, false) }));
    }
}
