//! Links a subject so that link-time optimisation does to it what it does in the user's own build.
//!
//! A program with a `main` is whole: only its entry points are kept, and the compiler may make all else static. One
//! without is part of a program that is not seen, which may use any of its symbols, so they are all exported.

use super::examine::Examination;
use super::options::Options;
use super::session::{Reference, Subject};
use crate::compiler::{BuildError, Compiler, Objects};
use anyhow::Result;
use std::collections::BTreeSet;

impl Reference<'_> {
    /// Links what `compiler` made of the same source.
    pub fn link(&self, compiler: &Compiler, objects: &Objects) -> Result<Subject, BuildError> {
        let mut compiler = compiler.clone();
        compiler.linking.stand_ins = self.executable.stand_ins.clone();
        if !compiler.optimises_at_link_time() || self.source.is_generated {
            return self.link_keeping(&compiler, objects, &BTreeSet::new());
        }
        let build = self.tracer.build();
        let main = build.functions().iter().position(|function| function.name == "main");
        compiler.linking.is_whole_program =
            (main.is_some() && !compiler.exports_all()) || compiler.assumes_whole_program();
        let mut entries = BTreeSet::from_iter(self.entries(&compiler.linking.entries)?);
        entries.extend(main);
        let subject = self.link_keeping(&compiler, objects, &entries)?;

        // The other thread reaches a static only through functions, so more are kept if that changes no entry's code.
        let is_lost = |&function: &usize| {
            !subject.tracer.build().has_function(function)
                && !build.is_weak_function(function)
                && !self.surveys.of(function).objects.is_empty()
        };
        let mut lost: BTreeSet<usize> = (0..build.functions().len()).filter(is_lost).collect();
        let called: BTreeSet<usize> = entries.iter().flat_map(|&entry| build.callees(entry)).collect();
        while !lost.is_empty() {
            let fuller = self.link_keeping(&compiler, objects, &(&entries | &lost));
            let is_same =
                |it: &Subject| entries.iter().all(|&at| it.tracer.build().has_same_code(subject.tracer.build(), at));
            // A function that the user's link drops may use what nothing defines.
            if fuller.as_ref().is_ok_and(is_same) {
                return fuller;
            }
            log::debug!("keeping {} more functions changes the entry points", lost.len());
            if lost.is_disjoint(&called) {
                break;
            }
            lost = &lost - &called;
        }
        Ok(subject)
    }

    /// As [`Self::examine`]. If the whole program leaves the function nothing that another thread could reach, that
    /// would say nothing about the compiler, so it is examined as it would be in a larger program. `exported` keeps that link.
    pub(super) fn examine_as_linked(
        &mut self,
        subject: &mut Subject,
        exported: &mut Option<Subject>,
        entry: usize,
        options: &Options,
    ) -> Result<Examination> {
        let examination = self.examine(subject, entry, options)?;
        let can_export = subject.compiler.linking.is_whole_program && !subject.compiler.assumes_whole_program();
        if !can_export || !examination.shares_nothing {
            return Ok(examination);
        }
        if exported.is_none() {
            log::debug!("linking again with every symbol exported");
            *exported = self.link(&subject.compiler.with_flags(["-rdynamic"]), &subject.executable.objects).ok();
        }
        let Some(exported) = exported else { return Ok(examination) };
        let mut examination = self.examine(exported, entry, options)?;
        for finding in &mut examination.findings {
            finding.message.insert_str(0, "Linked with -rdynamic, since nothing is shared otherwise. ");
        }
        Ok(examination)
    }

    fn link_keeping(
        &self,
        compiler: &Compiler,
        objects: &Objects,
        kept: &BTreeSet<usize>,
    ) -> Result<Subject, BuildError> {
        let (mut compiler, functions) = (compiler.clone(), self.tracer.build().functions());
        compiler.linking.kept = kept.iter().map(|&function| functions[function].symbol().into()).collect();
        Ok(self.adopt(&compiler, compiler.link(self.source, objects)?)?)
    }
}
