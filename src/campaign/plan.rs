//! What a campaign tests, in a form that can be sent to a worker.

use super::Csmith;
use super::target::Target;
use crate::check::{Options, Reference, check};
use crate::compiler::{Argument, Compiler, CompilerLimits, gcc_for};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_corpus::{Settings, Shard};
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Hardware, Model};
use cmmfuzz_tracer::Backend;
use serde::{Deserialize, Serialize};

/// A compiler that hangs even on one line must not hold up the start.
const REHEARSAL_SECONDS: u64 = 2;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Programs {
    /// `--blind` changes nothing but the name under which a folder records its generator.
    Builtin {
        says_blind: bool,
    },
    /// Only those that use the heap, the stack or parameters.
    Pointers,
    Csmith(Csmith),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub commands: Vec<String>,
    pub reference: Option<String>,
    pub varies_flags: bool,
    pub programs: Programs,
    pub language: Language,
    pub seed: u64,
    pub shard: Shard,
    pub model: Model,
    pub hardware: Option<Hardware>,
    pub environments: usize,
    pub uses_ptrace: bool,
    pub max_actions: u32,
    pub limits: CompilerLimits,
}

pub fn language_name(language: Language) -> &'static str {
    if language == Language::C { "c" } else { "c++" }
}

impl Plan {
    pub fn targets(&self) -> Result<Vec<Target>> {
        let reference = self.reference.as_ref().map(|command| Compiler::whole(command, &self.limits)).transpose()?;
        let named_reference = reference.map(|compiler| self.with_standard(compiler));
        let target = |command: &String| {
            let compiler = self.with_standard(Compiler::subject(command, &self.limits)?);
            Ok(Target::new(compiler, named_reference.clone(), self.varies_flags))
        };
        self.commands.iter().map(target).collect()
    }

    /// Gives each clang a gcc's reference to borrow: the campaign's own if it has one, which is then built just once.
    ///
    /// It is not done the other way round. Where the two disagree it has been clang's front end that was wrong, and gcc
    /// would get the blame. Stricter models ask for an order of evaluation, which is each compiler's own.
    pub fn lend_references(&self, targets: &mut [Target]) {
        if self.reference.is_some() || self.model != Model::C11 || matches!(self.programs, Programs::Csmith(_)) {
            return;
        }
        let is_of = |family: &str, target: &Target| target.compiler.info.family == family && target.is_plain();
        let lenders = Vec::from_iter(targets.iter().filter(|it| is_of("gcc", it)).map(|it| it.compiler.clone()));
        for target in targets.iter_mut().filter(|it| is_of("clang", it)) {
            let processor = target.compiler.target();
            let installed = || Compiler::whole(&gcc_for(processor), &self.limits).ok().map(|it| self.with_standard(it));
            let lender = lenders.iter().find(|it| it.target() == processor).cloned().or_else(installed);
            let is_fit = |it: &Compiler| {
                let builds = |source: Source| Reference::build(&source, it).is_ok();
                it.info.family == "gcc" && it.target() == processor && self.trivial_program().is_ok_and(builds)
            };
            target.borrowed_reference = lender.map(|it| it.unoptimised()).filter(is_fit);
        }
    }

    fn trivial_program(&self) -> Result<Source> {
        let linkage = if self.language == Language::Cpp { "extern \"C\" " } else { "" };
        let text = format!("int g;\n{linkage}void test(void) {{ g = 1; }}\n");
        Source::from_text("a trivial program", &text, self.language)
    }

    fn with_standard(&self, compiler: Compiler) -> Compiler {
        let names_one = compiler.arguments().list.iter().any(Argument::names_standard);
        compiler.with_flags((self.language == Language::Cpp && !names_one).then_some("-std=gnu++20"))
    }

    pub fn options(&self) -> Options {
        let backend = if self.uses_ptrace { Backend::Ptrace } else { Backend::Native };
        let Self { model, hardware, environments, max_actions, .. } = *self;
        Options { model, hardware, environments, backend, max_actions, ..Options::default() }
    }

    pub fn settings(&self, targets: &[Target]) -> Settings {
        let generator = match self.programs {
            Programs::Builtin { says_blind: false } => "builtin",
            Programs::Builtin { says_blind: true } => "builtin+blind",
            Programs::Pointers => "pointers",
            Programs::Csmith(_) => "csmith",
        };
        Settings {
            compilers: targets.iter().map(|target| target.compiler.info.clone()).collect(),
            reference: targets.first().and_then(|it| Some(it.named_reference.as_ref()?.info.command.clone())),
            generator: [generator, if self.varies_flags { "+vary-flags" } else { "" }].concat(),
            language: language_name(self.language).into(),
            model: self.model,
            environments: self.environments,
            seed: self.seed,
            shard: self.shard,
        }
    }

    /// Checks a trivial program, so that a wrong flag or a ban on ptrace is an error before a folder records it.
    pub fn rehearse(&self) -> Result<()> {
        let compile_timeout = self.limits.compile_timeout.min(REHEARSAL_SECONDS);
        let hurried = Self { limits: CompilerLimits { compile_timeout, ..self.limits }, ..self.clone() };
        let source = self.trivial_program()?;
        let options = Options { backend: Backend::Ptrace, environments: 1, ..Options::default() };
        hurried.targets()?.iter().try_for_each(|target| {
            let reference = target.named_reference.clone().unwrap_or_else(|| target.compiler.unoptimised());
            check(&source, &target.compiler, &reference, &[], &options).map(drop)
        })
    }
}
