//! Which functions of a file are checked.

use super::session::Reference;
use crate::compiler::ALL_ENTRIES;
use anyhow::{Result, bail};
use cmmfuzz_generator::ENTRY_MARK;
use cmmfuzz_tracer::{Function, ValueType};

const NAMES_LISTED: usize = 12;

/// Why a function whose name starts with `test` is no entry point by default, if it is none.
fn objection(function: &Function) -> Option<&'static str> {
    if !function.parameters.is_empty() {
        Some("it has parameters; name it with --entry")
    } else if function.result != ValueType::Void {
        Some("it returns a value; name it with --entry")
    } else {
        None
    }
}

impl Reference<'_> {
    /// The indices of the functions that are checked by default, other than `main`.
    fn tests(&self) -> Vec<usize> {
        let lines = self.source.files.iter().flat_map(|file| file.text.lines());
        let marked: Vec<&str> = lines.filter_map(|line| Some(line.strip_prefix(ENTRY_MARK)?.trim())).collect();
        let is_test = |function: &Function| {
            (function.name.starts_with("test") && objection(function).is_none()) || marked.contains(&&*function.name)
        };
        let functions = self.tracer.build().functions();
        (0..functions.len()).filter(|&at| is_test(&functions[at])).collect()
    }

    /// The indices of the named functions. With no names: every exported `void test…(void)`, and then `main`.
    pub fn entries(&self, names: &[String]) -> Result<Vec<usize>> {
        let (functions, file) = (self.tracer.build().functions(), &self.source.name);
        let position = |name: &str| functions.iter().position(|function| function.name == name);
        let mut entries = Vec::new();
        for name in names {
            if self.means_all(name) {
                let build = self.tracer.build();
                entries.extend((0..functions.len()).filter(|&at| build.is_exported_function(at)));
                continue;
            }
            let Some(entry) = position(name) else {
                bail!(
                    "{file} has no entry point `{name}` ({}); --entry takes a function that is not `static`",
                    self.exports()
                )
            };
            entries.push(entry);
        }
        if names.is_empty() {
            entries.extend(self.tests().into_iter().chain(position("main")));
        }
        if entries.is_empty() {
            let near_misses =
                self.near_misses().into_iter().map(|(name, why)| format!("\n`{name}` is none, since {why}"));
            bail!(
                "{file} has no entry point ({}); define `void test(void)`, or name one with --entry{}",
                self.exports(),
                near_misses.collect::<String>()
            );
        }
        Ok(entries)
    }

    /// A function of that name goes first.
    pub fn means_all(&self, name: &str) -> bool {
        name == ALL_ENTRIES && self.tracer.build().functions().iter().all(|function| function.name != ALL_ENTRIES)
    }

    /// Whether an entry point that was taken by default counts only if it gets a verdict. Beside tests, `main`
    /// is often just their driver, which starts threads or prints.
    pub fn is_optional(&self, entry: usize) -> bool {
        let functions = self.tracer.build().functions();
        functions[entry].name == "main" && !self.tests().is_empty()
    }

    /// The functions that are named like tests and are not taken by default, each with the reason.
    pub(super) fn near_misses(&self) -> Vec<(String, String)> {
        let (functions, tests) = (self.tracer.build().functions().iter().enumerate(), self.tests());
        let named = functions.filter(|(at, it)| it.name.starts_with("test") && !tests.contains(at)).map(|(_, it)| it);
        named.filter_map(|function| Some((function.name.clone(), objection(function)?.into()))).collect()
    }

    fn exports(&self) -> String {
        let functions = self.tracer.build().functions();
        let names: Vec<_> = functions.iter().take(NAMES_LISTED).map(|function| function.name.as_str()).collect();
        if names.is_empty() {
            return "it exports no function".into();
        }
        format!("it exports {}{}", names.join(", "), if functions.len() > names.len() { " and more" } else { "" })
    }
}
