//! A C or C++ program to check, of one file or several.

pub mod bundle;
mod file;

pub use file::File;

use anyhow::{Context, Result, bail, ensure};
use bundle::Part;
use cmmfuzz_generator::{Language, Program};
use cmmfuzz_model::{Effect, Environment, Finding, Model, Place, to_ascii_compatible};
use cmmfuzz_tracer::{TokenKind, tokens};
use std::collections::HashSet;
use std::io::Read;
use std::path::Path;

/// Starts a comment that records an environment. The version of its format follows.
const ENVIRONMENT_MARK: &str = "// cmmfuzz-environment ";
const NEWEST_ENVIRONMENT: u32 = 3;

pub struct Source {
    /// What to call it in messages.
    pub name: String,
    /// Several files are joined as [`bundle`] does.
    pub text: String,
    /// C++ if any file is.
    pub language: Language,
    /// At least one, in the order of the link.
    pub files: Vec<File>,
    /// Made by the generator, so it uses nothing that the reference must be preprocessed for.
    pub is_generated: bool,
}

/// A user's file as ASCII-compatible bytes, and whether those differ from what is on disk.
pub fn read_text(path: &Path, largest: u64) -> Result<(Vec<u8>, bool)> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(largest + 1).read_to_end(&mut bytes));
    if read.with_context(|| format!("cannot read {}", path.display()))? as u64 > largest {
        bail!("{} is larger than the limit of {} MiB", path.display(), largest >> 20);
    }
    let text = to_ascii_compatible(&bytes).with_context(|| format!("cannot read {}", path.display()))?;
    Ok((text.to_vec(), text.len() != bytes.len()))
}

/// The language that a file's name implies.
pub fn language_of(path: &Path) -> Option<Language> {
    match path.extension()?.to_str()? {
        "c" | "i" => Some(Language::C),
        "cc" | "cpp" | "cxx" | "c++" | "C" | "CPP" | "ii" => Some(Language::Cpp),
        _ => None,
    }
}

/// The identifiers and keywords of C or C++ text, with those in its directives.
pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let code = tokens(text).flat_map(|token| tokens(token.text.strip_prefix(b"#").unwrap_or(token.text)));
    code.filter(|token| token.kind == TokenKind::Word).map(|token| token.text)
}

pub fn extension_for(language: Language) -> &'static str {
    if language == Language::C { "c" } else { "cpp" }
}

/// `text` with a last line that makes `check` try `environment` too.
pub fn with_environment(text: &str, environment: &Environment<Place>) -> String {
    // The oldest version that can hold it, so that an earlier release reads what it can.
    let has = |effect: Effect<Place>| environment.changes.iter().any(|change| change.effect == effect);
    let version = if has(Effect::Interrupt) { 3 } else { 1 + u32::from(has(Effect::Refuse)) };
    match serde_json::to_string(environment) {
        Ok(json) if !environment.is_empty() => format!("{}\n\n{ENVIRONMENT_MARK}{version} {json}\n", text.trim_end()),
        _ => text.to_string(),
    }
}

/// The version and the JSON of a line that records an environment.
fn recorded(line: &str) -> Option<(u32, &str)> {
    let (version, json) = line.strip_prefix(ENVIRONMENT_MARK)?.split_once(' ')?;
    Some((version.parse().ok()?, json))
}

/// `text` less the lines that [`with_environment`] added.
pub fn without_environments(text: &str) -> String {
    text.split_inclusive('\n').filter(|line| recorded(line).is_none()).collect()
}

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_all(&[path])
    }

    pub fn open_all(paths: &[impl AsRef<Path>]) -> Result<Self> {
        let (mut files, mut seen) = (Vec::new(), HashSet::new());
        for path in paths.iter().map(AsRef::as_ref) {
            files.push(File::open(path)?);
            ensure!(seen.insert(path.canonicalize().unwrap_or(path.into())), "{} is named twice", path.display());
        }
        ensure!(!files.is_empty(), "a program needs a file");
        Ok(Self::new(files.iter().map(|file| &*file.name).collect::<Vec<_>>().join(" "), files))
    }

    fn new(name: String, files: Vec<File>) -> Self {
        let parts: Vec<_> =
            files.iter().map(|file| Part { language: file.language, text: file.text.clone() }).collect();
        let language =
            if files.iter().any(|file| file.language == Language::Cpp) { Language::Cpp } else { Language::C };
        Self { name, text: bundle::join(&parts), language, files, is_generated: false }
    }

    /// For the generator's own text.
    pub fn generated(name: &str, text: &str, language: Language) -> Result<Self> {
        Ok(Self { is_generated: true, ..Self::from_text(name, text, language)? })
    }

    /// The files of a bundle get the names that `reduce` gives them.
    pub fn from_text(name: &str, text: &str, language: Language) -> Result<Self> {
        let parts = bundle::split(text, language);
        let names = if parts.len() == 1 { vec![name.into()] } else { bundle::names("reduced", &parts) };
        let write = |(name, part): (String, Part)| File::write(name, part.text.as_bytes(), part.language);
        Ok(Self::new(name.into(), names.into_iter().zip(parts).map(write).collect::<Result<_>>()?))
    }

    /// What the compiler is given.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().map(|file| &*file.path)
    }

    /// Ends the message of a finding whose line is in the file with this index. A program of one file needs none.
    pub fn remark_on(&self, file: usize) -> String {
        match &self.files[..] {
            [_] => String::new(),
            files => format!(" The line is in {}.", files[file].name),
        }
    }

    /// The file, by index, that a finding quotes.
    pub fn file_of(&self, finding: &Finding) -> Option<usize> {
        (0..self.files.len())
            .find(|&file| finding.message.lines().next().unwrap_or_default().ends_with(&self.remark_on(file)))
    }

    /// The environments that [`with_environment`] recorded in the files.
    pub fn recorded_environments(&self) -> Result<Vec<Environment<Place>>> {
        let mut environments = Vec::new();
        for File { name, text, .. } in &self.files {
            for (number, line) in (1..).zip(text.lines()) {
                let Some((version, json)) = recorded(line) else { continue };
                if version > NEWEST_ENVIRONMENT {
                    bail!("{name}:{number}: the recorded environment has version {version}; use a newer cmmfuzz");
                }
                let damaged = || format!("{name}:{number}: the recorded environment is damaged; delete the line");
                environments.push(serde_json::from_str(json).with_context(damaged)?);
            }
        }
        Ok(environments)
    }
}

/// The program of a seed, with what `model` needs to be put to the test.
pub fn generate_for(model: Model, seed: u64, language: Language) -> Program {
    let generate = if model.keeps_dependencies() { Program::generate_with_dependencies } else { Program::generate };
    generate(seed, language)
}
