//! One translation unit.

use super::{extension_for, language_of, read_text};
use anyhow::{Context, Result};
use cmmfuzz_generator::Language;
use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use tempfile::TempDir;

const LARGEST_SOURCE: u64 = 64 << 20;

pub struct File {
    /// What to call it in messages.
    pub name: String,
    pub text: String,
    pub language: Language,
    /// What the compiler is given, which is a copy if the file had to be converted.
    pub path: PathBuf,
    /// Where the original of a copy lies, for its `#include "..."` lines.
    home: Option<PathBuf>,
    /// By compiler command.
    preprocessed: Mutex<HashMap<String, Arc<[u8]>>>,
    _folder: Option<TempDir>,
}

impl File {
    pub(super) fn open(path: &Path) -> Result<Self> {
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
        Self { name, text, language, path, home: None, preprocessed, _folder: None }
    }

    pub(super) fn write(name: String, bytes: &[u8], language: Language) -> Result<Self> {
        let folder = crate::scratch::folder()?;
        let path = folder.path().join("program").with_extension(extension_for(language));
        std::fs::write(&path, bytes).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(Self { _folder: Some(folder), ..Self::new(name, bytes, language, path) })
    }

    /// Where its `#include "..."` lines are looked up first.
    pub fn folder(&self) -> &Path {
        self.home.as_deref().or(self.path.parent()).unwrap_or(Path::new("."))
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
}
