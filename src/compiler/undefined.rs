//! Links a program that uses functions and data which are defined elsewhere.

use super::objects::{Objects, Purpose};
use super::{BuildError, Compiler, Executable};
use crate::source::Source;
use cmmfuzz_tracer::StandIn;
use std::collections::BTreeSet;

/// Starts the name that the compiler's messages give to an added declaration. Its number follows.
const DECLARATION: &str = "cmmfuzz-declaration-";

/// The symbols that GNU ld, gold, lld or mold complains of. The last line may be cut short.
fn undefined_in(output: &str) -> BTreeSet<&str> {
    fn symbol(line: &str) -> Option<&str> {
        if let Some((_, quoted)) = line.split_once("undefined reference to ") {
            return quoted.strip_prefix(['`', '\''])?.split('\'').next();
        }
        line.split_once("error: undefined ")?.1.split_once("symbol: ")?.1.split_whitespace().last()
    }
    output.split_inclusive('\n').filter(|line| line.ends_with('\n')).filter_map(symbol).collect()
}

fn stand_ins_for(objects: &Objects) -> Vec<Vec<StandIn>> {
    objects.paths.iter().map(|path| StandIn::for_object_file(&std::fs::read(path).unwrap_or_default())).collect()
}

impl Compiler {
    pub(super) fn link_with_stand_ins(&self, source: &Source, objects: &Objects) -> Result<Executable, BuildError> {
        let (mut stand_ins, mut by_file) = (self.linking.stand_ins.clone(), None);
        // Only so much of the linker's output is kept, so one try may not name them all.
        let executable = loop {
            let linked = self.link_with(source, objects, &stand_ins, None);
            let (Err(BuildError::Rejected { output, .. }), true) = (&linked, self.linking.allows_undefined) else {
                break linked?;
            };
            let mut missing = undefined_in(output);
            missing.retain(|symbol| stand_ins.iter().all(|known| known.symbol() != *symbol));
            if missing.is_empty() {
                break linked?;
            }
            log::debug!("linking again with stand-ins for {missing:?}");
            let used = by_file.get_or_insert_with(|| stand_ins_for(objects));
            for symbol in missing {
                let uses = used.iter().flatten().filter(|it| it.symbol() == symbol);
                stand_ins.push(uses.max_by_key(|it| it.is_function()).cloned().unwrap_or(StandIn::function(symbol)));
            }
        };
        match by_file {
            Some(by_file) if objects.purpose == Purpose::Reference && !stand_ins.iter().all(StandIn::is_function) => {
                self.link_with_declared_data(source, objects, stand_ins, &by_file)
            }
            _ => Ok(executable),
        }
    }

    /// Compiles the reference again so that it tells the types of the undefined data, and makes room for those.
    fn link_with_declared_data(
        &self,
        source: &Source,
        objects: &Objects,
        mut stand_ins: Vec<StandIn>,
        by_file: &[Vec<StandIn>],
    ) -> Result<Executable, BuildError> {
        for (index, used) in by_file.iter().enumerate() {
            let is_used = |it: &&StandIn| used.iter().any(|own| own.symbol() == it.symbol());
            let data: Vec<_> = stand_ins.iter().filter(|it| !it.is_function()).filter(is_used).collect();
            if !data.is_empty() {
                self.declare(source, objects, index, &data)?;
            }
        }
        let declared = self.link_with(source, objects, &stand_ins, None)?;
        StandIn::fit_to_declarations(&mut stand_ins, &declared.path).map_err(anyhow::Error::from)?;
        self.link_with(source, objects, &stand_ins, None)
    }

    /// A symbol that has no name at the end of the file, such as one declared in a block, is left without a type.
    fn declare(&self, source: &Source, objects: &Objects, index: usize, data: &[&StandIn]) -> Result<(), BuildError> {
        let mut untyped = BTreeSet::new();
        loop {
            let line = |(number, stand_in): (usize, &&StandIn)| {
                format!("\n# 1 \"{DECLARATION}{number}\"\n{}\n", stand_in.declaration(!untyped.contains(&number)))
            };
            let compiled =
                self.compile_file(source, objects, index, &data.iter().enumerate().map(line).collect::<String>());
            let (Err(BuildError::Rejected { output, .. }), before) = (&compiled, untyped.len()) else {
                return compiled;
            };
            untyped.extend((0..data.len()).filter(|number| output.contains(&format!("{DECLARATION}{number}:"))));
            if untyped.len() == before {
                return compiled;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::undefined_in;

    #[test]
    fn each_linker_is_understood() {
        let output = "a.c:(.text+0x5): undefined reference to `bfd'\na.o:a.c:function f: error: undefined reference to 'gold'\n\
                      ld.lld: error: undefined hidden symbol: lld\nmold: error: undefined symbol: a.o: mold\n\
                      a.c:(.text+0x9): undefined reference to `cut";
        assert_eq!(Vec::from_iter(undefined_in(output)), ["bfd", "gold", "lld", "mold"]);
    }
}
