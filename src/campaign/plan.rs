//! What a campaign tests, in a form that can be sent to a worker.

use super::{Csmith, tuning};
use crate::check::{Options, check};
use crate::compiler::{Argument, Compiler, CompilerLimits};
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
    Guided,
    Blind,
    /// Blind, and only those that use the heap, the stack or parameters.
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

/// One `--cc`.
pub struct Target {
    pub compiler: Compiler,
    /// The commands of which each batch draws one.
    pub variants: Vec<Compiler>,
    pub named_reference: Option<Compiler>,
}

impl Target {
    pub fn reference_for(&self, variant: &Compiler) -> Compiler {
        self.named_reference.clone().unwrap_or_else(|| variant.unoptimised())
    }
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
            let variants = if self.varies_flags { variants_of(&compiler) } else { vec![compiler.clone()] };
            Ok(Target { compiler, variants, named_reference: named_reference.clone() })
        };
        self.commands.iter().map(target).collect()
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
            Programs::Guided => "builtin",
            Programs::Blind => "builtin+blind",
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
        let linkage = if self.language == Language::Cpp { "extern \"C\" " } else { "" };
        let text = format!("int g;\n{linkage}void test(void) {{ g = 1; }}\n");
        let source = Source::from_text("a trivial program", &text, self.language)?;
        let options = Options { backend: Backend::Ptrace, environments: 1, ..Options::default() };
        hurried.targets()?.iter().try_for_each(|target| {
            check(&source, &target.compiler, &target.reference_for(&target.compiler), &[], &options).map(drop)
        })
    }
}

/// The compiler at each level, and for each processor whose code runs here.
fn variants_of(compiler: &Compiler) -> Vec<Compiler> {
    let (bare, processors) = (&compiler.without(|argument| argument.level().is_some()), compiler.processor_flags());
    let at_level = |level| processors.iter().map(move |flag| bare.with_flags([level]).with_flags(*flag));
    tuning::LEVELS.into_iter().flat_map(at_level).collect()
}
