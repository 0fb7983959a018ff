//! Recognises the known bugs.
//!
//! Nothing is assumed of a compiler from its version or its target. It has a bug if it gets the bug's own program wrong,
//! and a cure counts only if it puts that program right. So a compiler in which a bug is fixed has none of its faults
//! filed under that name, and neither has a target on which the program compiles well.

use super::bugs::bugs_of;
use super::{Bench, Bug, Form, Symptom};
use crate::check::Options;
use crate::compiler::Compiler;
use crate::source::Source;
use cmmfuzz_corpus::KNOWN_FILES;
use cmmfuzz_generator::Language;
use cmmfuzz_model::Finding;
use std::collections::HashMap;

/// The catalogue as it applies to one compiler. Each bug is tried when it is first asked for.
pub struct Catalogue {
    compiler: Compiler,
    cures: HashMap<Question, Option<Vec<String>>>,
}

/// A form's program, flags and cures, and the reference if one is named.
type Question = (&'static str, &'static str, &'static [&'static str], Option<String>);

/// The command for the catalogue's programs, which are C, even if it is one for C++.
fn for_c(compiler: &Compiler) -> Compiler {
    let compiler = compiler.without(|argument| argument.names_standard() || argument.value_of("-x").is_some());
    let is_cpp = compiler.arguments().program.iter().any(|word| word.contains("++"));
    compiler.with_flags(is_cpp.then_some("-xc"))
}

impl Catalogue {
    pub fn new(compiler: &Compiler) -> Self {
        let compiler = for_c(compiler).without(|argument| argument.level().is_some());
        Self { compiler, cures: HashMap::new() }
    }

    /// The forms of the bugs that `command` may have, in the order in which to try them.
    pub fn forms(command: &Compiler) -> impl Iterator<Item = (&'static Bug, &'static Form)> {
        let forms = bugs_of(&command.info.family).iter().flat_map(|bug| bug.forms.iter().map(move |form| (bug, form)));
        forms.filter(|(_, form)| form.applies_to(command))
    }

    /// `None` if the compiler does not have the bug in this form. Empty if the form needs no cure to be recognised.
    pub fn cure(&mut self, form: &'static Form, named_reference: Option<&Compiler>) -> Option<Vec<String>> {
        let key = (form.program, form.flags, form.cures, named_reference.map(|it| it.info.command.clone()));
        if !self.cures.contains_key(&key) {
            let cure = self.try_out(form, named_reference);
            log::debug!("`{}` on {}: cured by {cure:?}", self.compiler.info.command, form.program);
            self.cures.insert(key.clone(), cure);
        }
        self.cures[&key].clone()
    }

    fn try_out(&self, form: &Form, named_reference: Option<&Compiler>) -> Option<Vec<String>> {
        let words = |flags: &str| Vec::from_iter(flags.split(' ').map(String::from));
        let (name, text) = KNOWN_FILES.iter().find(|(name, _)| *name == form.program)?;
        let source = Source::generated(name, text, Language::C).ok()?;
        let compiler = self.compiler.with_flags(words(form.flags)).for_entries(&[]);
        let reference = named_reference.map_or_else(|| compiler.unoptimised(), for_c);
        let mut bench = Bench::new(&source, &compiler, &reference, &Options::default()).ok()?;
        let symptom = Symptom::of(bench.findings("test").iter().find(|finding| form.fits(finding))?);
        if form.cures.is_empty() {
            return Some(Vec::new());
        }
        form.cures.iter().map(|cure| words(cure)).find(|cure| bench.shows(cure, &source, &[&symptom]) == [Some(false)])
    }
}

/// The known bug that makes `finding`, a fault of `source` under `compiler`, if one does.
pub fn known_bug(
    source: &Source,
    compiler: &Compiler,
    named_reference: Option<&Compiler>,
    finding: &Finding,
    options: &Options,
) -> Option<&'static Bug> {
    let reference = named_reference.cloned().unwrap_or_else(|| compiler.unoptimised());
    let mut bench = Bench::new(source, compiler, &reference, options).ok()?;
    let (mut catalogue, symptom) = (Catalogue::new(compiler), Symptom::of(finding));
    for (bug, form) in Catalogue::forms(compiler).filter(|(_, form)| form.fits(finding)) {
        let Some(cure) = catalogue.cure(form, named_reference) else { continue };
        let is_gone = |bench: &mut Bench| bench.shows(&cure, source, &[&symptom]) == [Some(false)];
        let is_this_bug = if bug.is_in_front_end() {
            Bench::new(source, compiler, &compiler.unoptimised(), options).is_ok_and(|mut own| is_gone(&mut own))
        } else {
            cure.is_empty() || is_gone(&mut bench)
        };
        if is_this_bug {
            return Some(bug);
        }
    }
    None
}
