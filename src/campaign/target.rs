//! One `--cc` of a campaign: the commands that are made from it, and their references.

use super::extras::{clash, extras_for};
use super::tuning;
use crate::compiler::{Argument, Compiler};
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use std::cell::RefCell;
use std::collections::HashMap;

#[derive(Clone)]
pub struct Target {
    pub compiler: Compiler,
    pub named_reference: Option<Compiler>,
    /// gcc at `-O0`, for a clang whose own `-O0` may share a fault.
    pub borrowed_reference: Option<Compiler>,
    /// The compiler at each level and for each processor, the plainest first. A draw adds extras to one.
    bases: Vec<Compiler>,
    extras: Vec<&'static str>,
    /// Whether the compiler knows an extra, asked when that is first drawn.
    accepted: RefCell<HashMap<&'static str, bool>>,
}

impl Target {
    pub fn new(compiler: Compiler, named_reference: Option<Compiler>, varies_flags: bool) -> Self {
        let (bases, extras) = if varies_flags {
            (bases_of(&compiler), extras_for(&compiler))
        } else {
            (vec![compiler.clone()], Vec::new())
        };
        Self { compiler, named_reference, borrowed_reference: None, bases, extras, accepted: RefCell::default() }
    }

    /// Whether another compiler for its processor gives a program the meaning that this command does.
    pub fn is_plain(&self) -> bool {
        let keeps_meaning = |it: &Argument| {
            it.level().is_some_and(|level| level != "fast")
                || it.triple().is_some()
                || it.names_standard()
                || it.starts_with_any(&["-march=", "-mcpu=", "-mtune=", "-W", "-g"])
                || it.name().ends_with("line-atomics")
        };
        self.compiler.arguments().list.iter().all(keeps_meaning)
    }

    /// The default reference for generated programs, whose meaning no drawn flag changes.
    pub fn own_reference(&self) -> Compiler {
        self.compiler.unoptimised()
    }

    /// The command under which a fault is filed, if that shows it.
    pub fn plainest(&self) -> &Compiler {
        &self.bases[0]
    }

    pub fn draw(&self, rng: &mut impl Rng) -> Compiler {
        let weight = |base: &Compiler| {
            let is_its = |(level, _): &&(&str, u32)| level.strip_prefix("-O") == base.arguments().level();
            tuning::LEVELS.iter().find(is_its).map_or(1, |(_, weight)| *weight)
        };
        let base = self.bases.choose_weighted(rng, weight).expect("there is always the command itself");
        base.with_flags(self.draw_extras(rng).iter().flat_map(|extra| extra.split(' ')))
    }

    fn draw_extras(&self, rng: &mut impl Rng) -> Vec<&'static str> {
        let count = tuning::EXTRA_COUNTS[rng.random_range(..tuning::EXTRA_COUNTS.len())];
        let (mut accepted, mut chosen) = (self.accepted.borrow_mut(), Vec::new());
        for &extra in self.extras.sample(rng, count) {
            if !chosen.iter().any(|other: &&str| clash(other, extra))
                && *accepted.entry(extra).or_insert_with(|| self.compiler.links_with(extra))
            {
                chosen.push(extra);
            }
        }
        chosen
    }

    /// A command that [`Self::draw`] could have given, as its base and its extras.
    fn parts_of<'c>(&self, command: &'c str) -> Option<(&Compiler, &'c str)> {
        let is_extra = |word| self.extras.iter().any(|extra| extra.split(' ').any(|part| part == word));
        self.bases.iter().find_map(|base| {
            let added = command.strip_prefix(&base.info.command).filter(|it| it.is_empty() || it.starts_with(' '))?;
            added.split_whitespace().all(is_extra).then_some((base, added))
        })
    }

    /// The command less its extras.
    pub fn base_of(&self, command: &str) -> Option<&Compiler> {
        self.parts_of(command).map(|(base, _)| base)
    }

    pub fn with_command(&self, command: &str) -> Option<Compiler> {
        self.parts_of(command).map(|(base, extras)| base.with_flags(extras.split_whitespace()))
    }
}

/// The index of the target that could have drawn `command`.
pub fn owner_of(targets: &[Target], command: &str) -> Option<usize> {
    targets.iter().position(|target| target.base_of(command).is_some())
}

/// The compiler at each level that it has, and for each processor whose code runs here.
fn bases_of(compiler: &Compiler) -> Vec<Compiler> {
    let (bare, processors) = (&compiler.without(|argument| argument.level().is_some()), compiler.processor_flags());
    // gcc has this one from release 12 on.
    let levels = tuning::LEVELS.map(|(level, _)| level).into_iter();
    levels
        .filter(|&level| level != "-Oz" || compiler.accepts(level))
        .flat_map(|level| processors.iter().map(move |flag| bare.with_flags([level]).with_flags(*flag)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::compiler::CompilerLimits;
    use rand::SeedableRng;

    #[test]
    fn a_drawn_command_is_recognised_and_overrules_no_flag_of_the_user() {
        let limits = CompilerLimits { compile_timeout: 60, compile_memory: 4096 };
        let target = Target::new(Compiler::subject("cc -O2 -ftree-pre -mtune=generic", &limits).unwrap(), None, true);
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for drawn in (0..20).map(|_| target.draw(&mut rng)) {
            assert_eq!(target.with_command(&drawn.info.command).unwrap().words(), drawn.words());
        }
        assert!(target.extras.contains(&"-fPIC") && !target.is_plain());
        assert!(!target.extras.iter().any(|extra| extra.contains("tree-pre") || extra.contains("tune")));
        assert!(target.base_of("cc -ftree-pre -mtune=generic -O2 -fPIC").is_some());
        assert!(target.base_of("cc -ftree-pre -mtune=generic -O2 -fplugin=any.so").is_none());
    }
}
