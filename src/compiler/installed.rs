//! The versions of gcc and clang on `PATH`.

use super::cross::is_on_path;
use super::{Compiler, CompilerLimits};
use crate::process;
use cmmfuzz_generator::Language;
use cmmfuzz_tracer::Target;
use std::collections::HashSet;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

pub struct Installed {
    /// With no flags but a target, under the most telling of its names: `gcc-12` rather than `gcc` or `cc`.
    pub compiler: Compiler,
    pub path: PathBuf,
    /// The other commands that run the same compiler.
    pub aliases: Vec<String>,
}

/// Every gcc and clang on `PATH` whose code for `target` can be built and run, once each, by family and then oldest first.
pub fn installed_for(target: Target, limits: &CompilerLimits) -> Vec<Installed> {
    if target.emulator().is_some_and(|emulator| !is_on_path(emulator)) {
        return Vec::new();
    }
    let mut candidates = candidates(target);
    // The first name of a compiler is the one kept.
    candidates.sort_by_key(|(command, _)| {
        let has_version = command.ends_with(|last: char| last.is_ascii_digit());
        (command.contains('/'), !has_version, command == "cc")
    });
    let mut found = Vec::<(Identity, Installed)>::new();
    for (command, path) in candidates {
        let Ok(mut compiler) = Compiler::whole(&shell_words::quote(&command), limits) else { continue };
        if target != Target::HOST && compiler.info.family == "clang" {
            compiler = compiler.with_flags([format!("--target={}", target.triple())]);
        }
        let Some(identity) = Identity::of(&compiler) else { continue };
        match found.iter_mut().find(|(other, _)| *other == identity) {
            Some((_, first)) => first.aliases.push(command),
            None => found.push((identity, Installed { compiler, path, aliases: Vec::new() })),
        }
    }
    if target != Target::HOST {
        found.retain(|(_, it)| it.compiler.target() == target && it.compiler.require_libraries(Language::C).is_ok());
    }
    found.sort_by(|(one, _), (other, _)| one.cmp(other));
    found.into_iter().map(|(_, installed)| installed).collect()
}

pub fn installed(limits: &CompilerLimits) -> Vec<Installed> {
    installed_for(Target::HOST, limits)
}

/// The host's first.
pub fn installed_for_all_targets(limits: &CompilerLimits) -> Vec<Installed> {
    Target::ALL.iter().flat_map(|&target| installed_for(target, limits)).collect()
}

/// What tells compilers apart. The program's own path does not: under ccache all have the same, and a wrapper
/// script has another than the compiler that it runs.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Identity {
    family: String,
    version: Vec<u64>,
    own_headers: Option<PathBuf>,
}

impl Identity {
    fn of(compiler: &Compiler) -> Option<Self> {
        let info = Some(&compiler.info).filter(|info| info.family != "unknown")?;
        let folder = crate::scratch::folder().ok()?;
        let answer = process::run(compiler.command().arg("-print-file-name=include"), folder.path(), compiler.limits);
        let own_headers = Path::new(answer.ok()?.output.trim()).canonicalize().ok();
        let version = info.version.split('.').filter_map(|number| number.parse().ok()).collect();
        Some(Self { family: info.family.clone(), version, own_headers })
    }
}

/// Commands with their files. One that an earlier folder hides is named by its path.
fn candidates(target: Target) -> Vec<(String, PathBuf)> {
    let (mut folders_seen, mut names_seen, mut found) = (HashSet::new(), HashSet::new(), Vec::new());
    for folder in std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()) {
        if !folder.canonicalize().is_ok_and(|real| folders_seen.insert(real)) {
            continue;
        }
        let entries = folder.read_dir().into_iter().flatten().flatten();
        let mut names: Vec<_> = entries
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| is_driver(name, target))
            .collect();
        names.sort();
        for name in names {
            let path = folder.join(&name);
            if path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0) {
                found.push((if names_seen.insert(name.clone()) { name } else { path.display().to_string() }, path));
            }
        }
    }
    found
}

/// A gcc for another processor has the triple before its name.
pub fn gcc_for(target: Target) -> String {
    if target == Target::HOST { "gcc".into() } else { format!("{}-gcc", target.triple()) }
}

/// `cc`, or `gcc` or `clang` with or without a version; not tools such as `gcc-ar-12` or `clang-format-15`.
fn is_driver(name: &str, target: Target) -> bool {
    let suffix = name.strip_prefix(&gcc_for(target)).or_else(|| name.strip_prefix("clang"));
    (name == "cc" && target == Target::HOST)
        || suffix.is_some_and(|suffix| suffix.chars().all(|c| c.is_ascii_digit() || c == '.' || c == '-'))
}
