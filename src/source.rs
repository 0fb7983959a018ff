//! A C or C++ file to check.

use anyhow::{Context, Result, bail};
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Effect, Environment, Place, to_ascii_compatible};
use std::collections::HashMap;
use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use tempfile::TempDir;

const LARGEST_SOURCE: u64 = 64 << 20;
/// Starts a comment that records an environment. The version of its format follows.
const ENVIRONMENT_MARK: &str = "// cmmfuzz-environment ";
const NEWEST_ENVIRONMENT: u32 = 2;

pub struct Source {
    /// What to call it in messages.
    pub name: String,
    pub text: String,
    pub language: Language,
    /// What the compiler is given, which is a copy if the file had to be converted.
    pub path: PathBuf,
    /// Where the original lies, for its `#include "..."` lines.
    pub home: Option<PathBuf>,
    /// Made by the generator, so it uses nothing that the reference must be preprocessed for.
    pub is_generated: bool,
    /// By compiler command.
    preprocessed: Mutex<HashMap<String, Arc<[u8]>>>,
    _folder: Option<TempDir>,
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

pub fn extension_for(language: Language) -> &'static str {
    if language == Language::C { "c" } else { "cpp" }
}

/// `text` with a last line that makes `check` try `environment` too.
pub fn with_environment(text: &str, environment: &Environment<Place>) -> String {
    // The oldest version that can hold it, so that an earlier release reads what it can.
    let version = if environment.changes.iter().any(|change| matches!(change.effect, Effect::Refuse)) { 2 } else { 1 };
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

impl Source {
    pub fn open(path: &Path) -> Result<Self> {
        let (bytes, is_converted) = read_text(path, LARGEST_SOURCE)?;
        let (name, language) = (path.display().to_string(), language_of(path));
        if is_converted || language.is_none() || !path.is_file() {
            let home = std::path::absolute(path)?.parent().map(Path::to_path_buf);
            return Ok(Self { home, ..Self::write(name, &bytes, language.unwrap_or(Language::C))? });
        }
        // A name that starts with `-` or `@` must not reach the compiler as an option.
        let is_plain = name.starts_with(|first: char| first.is_alphanumeric() || first == '/' || first == '.');
        let path = if is_plain { path.into() } else { Path::new(".").join(path) };
        Ok(Self::new(name, &bytes, language.unwrap_or(Language::C), path))
    }

    fn new(name: String, bytes: &[u8], language: Language, path: PathBuf) -> Self {
        let (text, preprocessed) = (String::from_utf8_lossy(bytes).into_owned(), Mutex::default());
        Self { name, text, language, path, home: None, is_generated: false, preprocessed, _folder: None }
    }

    /// For the generator's own text.
    pub fn generated(name: &str, text: &str, language: Language) -> Result<Self> {
        Ok(Self { is_generated: true, ..Self::from_text(name, text, language)? })
    }

    pub fn from_text(name: &str, text: &str, language: Language) -> Result<Self> {
        Self::write(name.into(), text.as_bytes(), language)
    }

    fn write(name: String, bytes: &[u8], language: Language) -> Result<Self> {
        let folder = crate::scratch::folder()?;
        let path = folder.path().join("program").with_extension(extension_for(language));
        std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { _folder: Some(folder), ..Self::new(name, bytes, language, path) })
    }

    /// The arguments that give it to a compiler.
    pub fn as_arguments(&self) -> Vec<OsString> {
        let search = self.home.iter().flat_map(|home| ["-iquote".into(), home.into()]);
        search.chain([self.path.clone().into()]).collect()
    }

    /// Whether compilers take it to need no preprocessing.
    pub fn is_preprocessed(&self) -> bool {
        self.path.extension().is_some_and(|extension| extension == "i" || extension == "ii")
    }

    /// What `preprocess` gave the first time that it succeeded for `command`.
    pub fn preprocessed_by<E>(
        &self,
        command: &str,
        preprocess: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Arc<[u8]>, E> {
        let texts = || self.preprocessed.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(text) = texts().get(command) {
            return Ok(Arc::clone(text));
        }
        let text = Arc::from(preprocess()?);
        texts().insert(command.into(), Arc::clone(&text));
        Ok(text)
    }

    /// The text less the lines that [`with_environment`] added.
    pub fn text_without_environments(&self) -> String {
        self.text.split_inclusive('\n').filter(|line| recorded(line).is_none()).collect()
    }

    /// The environments that [`with_environment`] recorded in the file.
    pub fn recorded_environments(&self) -> Result<Vec<Environment<Place>>> {
        let marked = (1..).zip(self.text.lines()).filter_map(|(number, line)| Some((number, recorded(line)?)));
        let parse = |(number, (version, json)): (usize, (u32, &str))| {
            if version > NEWEST_ENVIRONMENT {
                bail!("{}:{number}: the recorded environment has version {version}; use a newer cmmfuzz", self.name);
            }
            serde_json::from_str(json).with_context(|| {
                format!("{}:{number}: the recorded environment is damaged; delete the line", self.name)
            })
        };
        marked.map(parse).collect()
    }
}
