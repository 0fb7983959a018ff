//! The builds of one source file. One reference serves any number of subjects.

use crate::compiler::{BuildError, Compiler, Executable, Purpose};
use crate::source::Source;
use anyhow::{Result, bail};
use cmmfuzz_tracer::{Build, Function, Survey, Tracer, ValueType};
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

/// An optimised build.
pub struct Subject {
    pub(super) compiler: Compiler,
    pub tracer: Tracer,
    _executable: Executable,
}

pub struct Reference<'a> {
    pub(super) source: &'a Source,
    pub(super) compiler: Compiler,
    pub tracer: Tracer,
    /// Builds that are laid out differently, made when a finding first needs them.
    pub(super) variants: Vec<(Tracer, Executable)>,
    surveys: Vec<OnceCell<Rc<Survey>>>,
    _executable: Executable,
}

impl<'a> Reference<'a> {
    pub fn build(source: &'a Source, compiler: &Compiler) -> Result<Self, BuildError> {
        let executable = compiler.build(source, Purpose::Reference)?;
        let build = Build::reference(&executable.path).map_err(anyhow::Error::from)?;
        let surveys = vec![OnceCell::new(); build.functions().len()];
        Ok(Self {
            source,
            compiler: compiler.clone(),
            tracer: Tracer::new(Arc::new(build)),
            variants: Vec::new(),
            surveys,
            _executable: executable,
        })
    }

    /// Builds the same source with a compiler under test.
    pub fn subject(&self, compiler: &Compiler) -> Result<Subject, BuildError> {
        Ok(self.adopt(compiler, compiler.build(self.source, Purpose::Subject)?)?)
    }

    pub fn adopt(&self, compiler: &Compiler, executable: Executable) -> Result<Subject> {
        let tracer = Tracer::new(Arc::new(self.tracer.build().optimised(&executable.path)?));
        Ok(Subject { compiler: compiler.clone(), tracer, _executable: executable })
    }

    /// The indices of the named functions. With no names: every exported `void test…(void)`, else `main`.
    pub fn entries(&self, names: &[String]) -> Result<Vec<usize>> {
        let (functions, file) = (self.tracer.build().functions(), &self.source.name);
        let matching = |wanted: &dyn Fn(&Function) -> bool| {
            (0..functions.len()).filter(|&at| wanted(&functions[at])).collect::<Vec<_>>()
        };
        let exported = || match functions.iter().take(12).map(|function| function.name.as_str()).collect::<Vec<_>>() {
            names if names.is_empty() => "it exports no function".into(),
            names => format!(
                "it exports {}{}",
                names.join(", "),
                if functions.len() > names.len() { " and more" } else { "" }
            ),
        };
        if names.is_empty() {
            let tests =
                matching(&|it| it.name.starts_with("test") && it.parameters.is_empty() && it.result == ValueType::Void);
            return match if tests.is_empty() { matching(&|it| it.name == "main") } else { tests } {
                none if none.is_empty() => bail!(
                    "{file} has no entry point ({}); define `void test(void)`, or name one with --entry",
                    exported()
                ),
                entries => Ok(entries),
            };
        }
        let find = |name: &String| match functions.iter().position(|function| function.name == *name) {
            Some(at) => Ok(at),
            None => bail!(
                "{file} has no entry point `{name}` ({}); --entry takes a function that is not `static`",
                exported()
            ),
        };
        names.iter().map(find).collect()
    }

    pub(super) fn survey(&self, function: usize) -> Rc<Survey> {
        Rc::clone(self.surveys[function].get_or_init(|| Rc::new(self.tracer.build().survey(function))))
    }
}
