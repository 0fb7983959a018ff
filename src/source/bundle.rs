//! A program of several files as one text, for whatever shrinks, stores or shows programs.

use super::{extension_for, language_of};
use cmmfuzz_generator::Language;
use std::path::Path;

/// Starts the line before each file. The file's name follows.
const FILE_MARK: &str = "// cmmfuzz-file ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub language: Language,
    pub text: String,
}

/// The text of one file stays as it is.
pub fn join(parts: &[Part]) -> String {
    if let [only] = parts {
        return only.text.clone();
    }
    let marked = |(name, part): (String, &Part)| {
        let end = if part.text.is_empty() || part.text.ends_with('\n') { "" } else { "\n" };
        format!("{FILE_MARK}{name}\n{}{end}", part.text)
    };
    names("program", parts).into_iter().zip(parts).map(marked).collect()
}

/// The files of a text that [`join`] made. Any other text is one file in `language`.
pub fn split(text: &str, language: Language) -> Vec<Part> {
    let mut parts = Vec::<Part>::new();
    for line in text.split_inclusive('\n') {
        let marked = line.strip_prefix(FILE_MARK).and_then(|name| language_of(Path::new(name.trim_end())));
        match (marked, parts.last_mut()) {
            (Some(language), _) => parts.push(Part { language, text: String::new() }),
            (None, Some(part)) => part.text += line,
            (None, None) => break,
        }
    }
    if parts.len() < 2 { vec![Part { language, text: text.into() }] } else { parts }
}

/// What to call the files: `stem.c` if there is one, else `stem-1.c`, `stem-2.cpp` and so on.
pub fn names(stem: &str, parts: &[Part]) -> Vec<String> {
    let name = |(number, part): (usize, &Part)| match parts.len() {
        1 => format!("{stem}.{}", extension_for(part.language)),
        _ => format!("{stem}-{number}.{}", extension_for(part.language)),
    };
    (1..).zip(parts).map(name).collect()
}

/// The name and the text of each file of a program.
pub fn files(stem: &str, text: &str, language: Language) -> Vec<(String, String)> {
    let parts = split(text, language);
    names(stem, &parts).into_iter().zip(parts.into_iter().map(|part| part.text)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_come_back_with_their_languages() {
        let part = |language, text: &str| Part { language, text: text.into() };
        let parts = [part(Language::C, "int x;\n"), part(Language::Cpp, ""), part(Language::C, "\nint y;\n")];
        assert_eq!(split(&join(&parts), Language::Cpp), parts);
        assert_eq!(split(&join(&parts[..1]), Language::C), parts[..1]);
        assert_eq!(names("a", &parts), ["a-1.c", "a-2.cpp", "a-3.c"]);
    }
}
