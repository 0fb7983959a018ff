//! Generated, mutated and shrunk programs compile, run clean under UBSan and ASan, and compute the same at -O0
//! and -O2 in every compiler.
//!
//! `CMMFUZZ_SAMPLE` sets the number of programs, `CMMFUZZ_SEED` the first seed, and `CMMFUZZ_COMPILERS` the C
//! compilers, with spaces between them. The first of each family also builds with the sanitizers.

mod harness;

use std::path::Path;
use std::process::Command;
use std::{env, fs};

use cmmfuzz_generator::{Language, Program, batch_source};

const BATCH: u64 = 250;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

fn compilers() -> Vec<String> {
    if let Ok(list) = env::var("CMMFUZZ_COMPILERS") {
        return list.split_whitespace().map(String::from).collect();
    }
    let installed = |family: &str| {
        let mut names =
            [family.to_string()].into_iter().chain((11..=30).rev().map(|version| format!("{family}-{version}")));
        let found = names.find(|name| Command::new(name).arg("--version").output().is_ok());
        if found.is_none() {
            assert!(env::var("CI").as_deref() != Ok("true"), "{family} is not installed");
            eprintln!("skipped: {family} is not installed");
        }
        found
    };
    ["gcc", "clang"].into_iter().filter_map(installed).collect()
}

/// Half are as generated, a quarter mutated, and a quarter shrunk.
fn sample(seed: u64, language: Language) -> Program {
    // Pointers bring most of the ways to be undefined, so every other run of four programs has them.
    let generate = if seed.is_multiple_of(5) { Program::generate_with_dependencies } else { Program::generate };
    let mut candidates = (0..).map(|round| generate(seed ^ round << 32, language));
    let program = candidates.find(|program| seed & 4 == 0 || program.uses_pointed_memory()).unwrap();
    let donor = Program::generate(!seed, language);
    let mutant =
        || (0..=seed % 11).fold(program.clone(), |program, round| program.mutate(seed << 8 | round, Some(&donor)));
    match seed % 4 {
        0 | 1 => program,
        2 => mutant(),
        _ => (0..=seed % 3).fold(mutant(), |program, _| {
            let mut shrinks = program.shrinks();
            // The later half are the small edits, which leave the most code to go wrong.
            let from_end = seed as usize / 4 % shrinks.len().div_ceil(2).max(1);
            shrinks.truncate(shrinks.len() - from_end);
            shrinks.pop().unwrap_or(program)
        }),
    }
}

fn output_of(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|error| format!("{command:?}: {error}"))?;
    if !output.status.success() {
        return Err(format!("{command:?}: {}\n{}", output.status, String::from_utf8_lossy(&output.stderr)));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn build_and_run(compiler: &str, flags: &[&str], source: &Path, language: Language) -> Result<String, String> {
    let binary = source.with_extension("bin");
    let mut command = Command::new(compiler);
    command.args(["-w", "-fno-sanitize-recover=all"]).args(flags).arg(source).arg("-o").arg(&binary);
    if !compiler.contains("clang") {
        // gcc's own bounds check leaves its copy of `i` unset in `a[i].f ^= c ? x : a[i].f`. Clang's still runs.
        command.arg("-fno-sanitize=bounds");
    }
    if language == Language::Cpp {
        command.args(["-std=gnu++20", "-lstdc++"]);
    }
    output_of(command.args(["-latomic", "-pthread"]))?;
    // Published blocks are never freed. ASan and glibc fill new blocks differently, so reading one changes the hash.
    let options = "detect_leaks=0:detect_stack_use_after_return=1:max_malloc_fill_size=65536";
    output_of(Command::new(binary).env("ASAN_OPTIONS", options).env("MALLOC_PERTURB_", "90"))
}

fn has_sanitizers(compiler: &str, folder: &Path) -> bool {
    let source = folder.join("probe.c");
    fs::write(&source, "int main(void) { return 0; }\n").unwrap();
    build_and_run(compiler, &["-fsanitize=undefined,address"], &source, Language::C).is_ok()
}

fn check_batch(programs: &[&Program], builds: &[(&str, &[&str])], folder: &Path) -> Result<(), String> {
    let language = programs[0].language();
    let source = folder.join(if language == Language::C { "batch.c" } else { "batch.cpp" });
    fs::write(&source, batch_source(programs) + &harness::main_for(programs)).unwrap();
    let mut expected = None;
    for (compiler, flags) in builds {
        let hashes = build_and_run(compiler, flags, &source, language)?;
        assert_eq!(hashes.lines().count(), programs.len());
        let expected = expected.get_or_insert_with(|| hashes.clone());
        if let Some(index) = hashes.lines().zip(expected.lines()).position(|(a, b)| a != b) {
            return Err(format!(
                "{compiler} {flags:?} and {:?} differ on test_{index}:\n{}",
                builds[0],
                programs[index].source()
            ));
        }
    }
    Ok(())
}

fn check_sample(language: Language, count: u64) {
    let (compilers, folder) = (compilers(), tempfile::tempdir().unwrap());
    let mut builds: Vec<(&str, &[&str])> = Vec::new();
    for is_clang in [false, true] {
        let Some(compiler) = compilers.iter().find(|name| name.contains("clang") == is_clang) else { continue };
        if has_sanitizers(compiler, folder.path()) {
            builds.push((compiler, &["-O0", "-fsanitize=undefined,address,float-cast-overflow"]));
        } else {
            assert!(env::var("CI").as_deref() != Ok("true"), "{compiler} has no sanitizer libraries");
            eprintln!("skipped: ASan, for which {compiler} has no library; undefined behaviour traps instead");
            builds.push((compiler, &["-O0", "-fsanitize=undefined", "-fsanitize-undefined-trap-on-error"]));
        }
    }
    builds.extend(compilers.iter().map(|compiler| (compiler.as_str(), &["-O2", "-fopenmp-simd"][..])));
    let first = setting("CMMFUZZ_SEED", 0);
    let mut failures = Vec::new();
    for start in (first..first + count).step_by(BATCH as usize) {
        let folder = tempfile::tempdir().unwrap();
        let programs: Vec<Program> =
            (start..(start + BATCH).min(first + count)).map(|seed| sample(seed, language)).collect();
        // clang gets compound assignments to atomics wrong, and stores values in a `_Bool` that its sanitizer refuses.
        let (for_gcc, for_all): (Vec<_>, Vec<_>) =
            programs.iter().partition(|it| serde_json::to_string(it).unwrap().contains("\"compound\""));
        let of_gcc = Vec::from_iter(builds.iter().copied().filter(|(compiler, _)| !compiler.contains("clang")));
        let mut parts =
            [(for_all, &builds), (for_gcc, &of_gcc)].into_iter().filter(|(programs, _)| !programs.is_empty());
        if let Err(error) = parts.try_for_each(|(programs, builds)| check_batch(&programs, builds, folder.path())) {
            eprintln!("the batch from seed {start}, kept in {}: {error}", folder.keep().display());
            failures.push(start);
        }
    }
    assert!(failures.is_empty(), "the batches from these seeds failed: {failures:?}");
}

#[test]
fn c_programs_are_defined() {
    check_sample(Language::C, setting("CMMFUZZ_SAMPLE", 240).div_ceil(3) * 2);
}

#[test]
fn cpp_programs_are_defined() {
    check_sample(Language::Cpp, setting("CMMFUZZ_SAMPLE", 240).div_ceil(3));
}
