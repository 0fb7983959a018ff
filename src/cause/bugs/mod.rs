//! The catalogue's entries. `docs/bugs.md` describes each, and `corpus/known/` has their programs.
//!
//! A fault goes to the first bug that fits, so one with a narrow cure stands before one whose cure would hide it too.

mod clang;
mod gcc;

use super::mechanism;
use crate::compiler::Compiler;
use cmmfuzz_model::{Finding, Kind};

pub struct Bug {
    /// Finding ids hash it, so it never changes.
    pub name: &'static str,
    /// What happens, in a few words.
    pub summary: &'static str,
    /// The pass or analysis at fault.
    pub culprit: &'static str,
    /// The upstream report or fix, if one has been found.
    pub link: Option<&'static str>,
    pub forms: &'static [Form],
}

/// One way in which a bug shows. A target on which it takes another program or another cure gets another form.
pub struct Form {
    /// A file of `corpus/known/` whose `test` has the fault when it is compiled with `flags`.
    pub program: &'static str,
    pub flags: &'static str,
    faults: Faults,
    /// The narrowest first; a compiler gets the first that works. With none, the shape alone has to name the bug.
    pub cures: &'static [&'static str],
}

/// Kinds, each with words that its shape must have.
type Faults = &'static [(Kind, &'static str)];

const FRONT_END: &str = "front-end";
const CROSSING: Faults = &[(Kind::StaleLoad, ""), (Kind::LostStore, ""), (Kind::MovedAccess, "")];
/// Beside synchronisation, a wrong result may look like a store that is missing or added.
const MISCOMPUTED: Faults = &[(Kind::WrongValue, ""), (Kind::LostStore, ""), (Kind::InventedStore, "changed")];
const VOLATILE_LOAD_DROPPED: Faults = &[(Kind::VolatileMismatch, "load is dropped")];
const VOLATILE_LOAD_ADDED: Faults = &[(Kind::VolatileMismatch, "load is added")];

pub fn bugs_of(family: &str) -> &'static [Bug] {
    match family {
        "gcc" => gcc::BUGS,
        "clang" => clang::BUGS,
        _ => &[],
    }
}

impl Bug {
    /// No flag cures such a bug. Its faults are known by being gone against the compiler's own reference, which has them too.
    pub fn is_in_front_end(&self) -> bool {
        self.culprit == FRONT_END
    }
}

impl Form {
    /// Another level changes too much to be a cure, except for a bug of the one level that the form's program has. And a
    /// bug of a pass that has to be asked for is not looked for without it.
    pub fn applies_to(&self, command: &Compiler) -> bool {
        let changes_level = self.cures.iter().any(|cure| cure.starts_with("-O"));
        let mut asked_for =
            self.flags.split(' ').take_while(|flag| *flag != "-mllvm").filter(|flag| flag.starts_with("-f"));
        (!changes_level || command.arguments().level() == self.flags.strip_prefix("-O"))
            && asked_for.all(|flag| command.arguments().has(&[flag]))
    }

    /// Whether the bug could make such a fault.
    pub fn fits(&self, finding: &Finding) -> bool {
        mechanism(finding).is_some()
            && self.faults.iter().any(|&(kind, words)| finding.kind == kind && finding.shape.contains(words))
    }
}
