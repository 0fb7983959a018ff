//! The builds of one program. One reference serves any number of subjects.

use super::explore::Probes;
use super::surveys::Surveys;
use crate::compiler::{BuildError, Compiler, Executable, Purpose};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_tracer::{Build, Tracer};
use std::cell::OnceCell;
use std::sync::Arc;

/// An executable that is ready to be traced.
pub(super) struct Loaded {
    pub tracer: Tracer,
    _executable: Executable,
}

impl Loaded {
    pub fn new(build: Build, executable: Executable) -> Self {
        Self { tracer: Tracer::new(Arc::new(build)), _executable: executable }
    }
}

/// Both builds again, with flags that take some freedom away from the compiler.
pub(super) struct Stricter {
    pub flags: Vec<&'static str>,
    /// The reference and the subject, or why they could not be built.
    pub builds: Result<[Loaded; 2], String>,
    pub probes: Probes,
}

/// The builds that rule out innocent causes of a difference. Each is made when it is first needed.
#[derive(Default)]
pub(super) struct Controls {
    pub sanitised: Option<Result<Loaded, String>>,
    pub sanitised_but_for_addresses: Option<Result<Loaded, String>>,
    pub stricter: Vec<Stricter>,
}

/// An optimised build.
pub struct Subject {
    pub compiler: Compiler,
    pub tracer: Tracer,
    /// The reference, linked again so that its objects lie as this build's do.
    pub(super) twin: Option<Loaded>,
    pub(super) controls: Controls,
    pub(super) probes: Probes,
    pub(super) executable: Executable,
}

pub struct Reference<'a> {
    pub(super) source: &'a Source,
    pub(super) compiler: Compiler,
    pub tracer: Tracer,
    pub(super) surveys: Surveys,
    pub(super) executable: Executable,
    /// Compiled once, and linked again for each subject.
    pub(super) sanitised: OnceCell<Result<Executable, String>>,
}

impl<'a> Reference<'a> {
    pub fn build(source: &'a Source, compiler: &Compiler) -> Result<Self, BuildError> {
        let executable = compiler.build(source, Purpose::Reference)?;
        let build =
            Arc::new(Build::reference_from(&executable.path, &executable.objects.paths).map_err(anyhow::Error::from)?);
        let surveys = Surveys::new(Arc::clone(&build));
        let (mut compiler, tracer) = (compiler.clone(), Tracer::new(build));
        compiler.linking.stand_ins = executable.stand_ins.clone();
        Ok(Self { source, compiler, tracer, surveys, executable, sanitised: OnceCell::new() })
    }

    /// Builds the same source with a compiler under test.
    pub fn subject(&self, compiler: &Compiler) -> Result<Subject, BuildError> {
        self.link(compiler, &compiler.compile(self.source, Purpose::Subject)?)
    }

    pub fn adopt(&self, compiler: &Compiler, executable: Executable) -> Result<Subject> {
        let (names, path, linking) = (self.tracer.build(), &executable.path, &compiler.linking);
        let build =
            if linking.is_whole_program { names.whole_program(path, &linking.kept) } else { names.optimised(path) };
        let tracer = Tracer::new(Arc::new(build?));
        let (compiler, controls) = (compiler.clone(), Controls::default());
        Ok(Subject { compiler, tracer, twin: None, probes: Probes::default(), controls, executable })
    }
}
