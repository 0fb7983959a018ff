//! Things to store.

use cmmfuzz_corpus::{Campaign, Cause, Counters, Reduction, Sample, Settings, Shard};
use cmmfuzz_model::{CompilerInfo, Finding, Kind, Model, Verdict};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

pub fn gcc() -> CompilerInfo {
    CompilerInfo {
        command: "gcc -O2".into(),
        family: "gcc".into(),
        version: "12.2.0".into(),
        banner: "gcc 12.2.0".into(),
    }
}

pub fn settings() -> Settings {
    Settings {
        compilers: vec![gcc()],
        reference: None,
        generator: "builtin".into(),
        language: "c".into(),
        model: Model::C11,
        environments: 8,
        seed: 1,
        shard: Shard::WHOLE,
    }
}

pub fn open(dir: &Path) -> Campaign {
    Campaign::open(dir, settings()).unwrap()
}

pub fn sample(shape: &str, number: u64) -> Sample {
    let finding = Finding {
        kind: Kind::InventedStore,
        verdict: Verdict::Fail,
        model: Model::C11,
        entry: "test".into(),
        location: "g".into(),
        message: "the source does not write `g`".into(),
        shape: shape.into(),
        instruction: None,
        source_line: None,
        environment: Default::default(),
        other_thread: Vec::new(),
        traces: Default::default(),
        assembly: Vec::new(),
    };
    let source = format!("int g = {number};\nvoid test(void) {{}}\n");
    Sample { source, language: "c".into(), finding, compiler: gcc(), reference: None, program: Some(number.into()) }
}

pub fn cause(culprit: &str) -> Cause {
    Cause::new("gcc", "x86-64", "an invented store", culprit, vec![format!("-fno-{culprit}")])
}

pub fn work(functions: u64) -> Counters {
    let inconclusive = [(format!("a budget ran out: {functions} steps"), 1)].into();
    Counters { functions, inconclusive, coverage: [functions as u32].into(), ..Default::default() }
}

pub fn reduction(source: &str, culprit: &str, key: &str) -> Reduction {
    let files = [("report.md".into(), "# Report\n".into())].into();
    Reduction { source: source.into(), culprit: culprit.into(), key: key.into(), files }
}

/// Every file under `dir` but the locks, by relative path.
pub fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut found = BTreeMap::new();
    for entry in std::fs::read_dir(dir).unwrap().flatten() {
        let name = PathBuf::from(entry.file_name());
        if entry.path().is_dir() {
            found.extend(files(&entry.path()).into_iter().map(|(path, bytes)| (name.join(path), bytes)));
        } else if !name.to_string_lossy().ends_with("-lock") {
            found.insert(name, std::fs::read(entry.path()).unwrap());
        }
    }
    found
}
