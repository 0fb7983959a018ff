//! The interestingness test, as a shell script that any reducer can run.

use super::Goal;
use crate::source::{File, Source, bundle};
use crate::witness::Proof;
use anyhow::{Context, Result};
use cmmfuzz_generator::Language;
use shell_words::{join, quote};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

const SCRIPT: &str = "interesting.sh";
/// Warnings about what is undefined or no longer C, which reducers love and a run need not show.
const C_WARNINGS: [&str; 4] =
    ["implicit-int", "implicit-function-declaration", "int-conversion", "incompatible-pointer-types"];
const WARNINGS: [&str; 2] = ["return-type", "uninitialized"];

pub struct Workshop {
    pub script: PathBuf,
    /// The copies of the program's files that a reducer is to work on.
    pub files: Vec<PathBuf>,
}

/// Writes the script, and the program under the names that it tests.
pub fn write(goal: &Goal, text: &str, folder: &Path) -> Result<Workshop> {
    let (names, texts): (Vec<_>, Vec<_>) = bundle::files("reduced", text, goal.language).into_iter().unzip();
    let workshop =
        Workshop { script: folder.join(SCRIPT), files: names.iter().map(|name| folder.join(name)).collect() };
    let script = script(goal, text, &names)?;
    (workshop.files.iter().zip(texts).try_for_each(|(file, text)| std::fs::write(file, text)))
        .and_then(|()| std::fs::write(&workshop.script, script))
        .and_then(|()| std::fs::set_permissions(&workshop.script, std::fs::Permissions::from_mode(0o755)))
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    Ok(workshop)
}

/// The reference's command with each warning that the file is free of made an error.
fn lint(goal: &Goal, source: &Source, file: &File) -> Result<Vec<String>> {
    let folder = crate::scratch::folder()?;
    let base = goal.reference().for_file(source, file).with_flags(["-S", "-o", "/dev/null"]);
    let accepts = |errors: &[String]| base.run(base.command().args(errors).arg(&file.path), &folder, source).is_ok();
    let warnings = WARNINGS.iter().chain(C_WARNINGS.iter().filter(|_| file.language == Language::C));
    let mut errors: Vec<_> = warnings.map(|warning| format!("-Werror={warning}")).collect();
    if !accepts(&errors) {
        errors.retain(|error| accepts(std::slice::from_ref(error)));
    }
    Ok([base.words(), &errors].concat())
}

fn script(goal: &Goal, text: &str, names: &[String]) -> Result<String> {
    let finding = &goal.finding;
    let tool = std::env::current_exe().context("cannot find the path of cmmfuzz")?;
    let mut test = vec!["reduce".into(), format!("--cc={}", goal.compiler.info.command)];
    test.extend(goal.named_reference.iter().map(|it| format!("--reference={}", it.info.command)));
    test.extend(goal.entries().iter().map(|entry| format!("--entry={entry}")));
    test.extend([format!("--model={}", finding.model), format!("--kind={}", finding.kind)]);
    test.extend(goal.options.hardware.map(|hardware| format!("--hardware={hardware}")));
    let expected = Expectation {
        verdict: finding.verdict,
        shape: finding.shape.clone(),
        replay: finding.environment.clone(),
        is_provable: goal.proof(text, finding) != Proof::NoneFound,
        allows_undefined: goal.compiler.linking.allows_undefined,
    };
    test.push(format!("--expect={}", serde_json::to_string(&expected)?));
    let source = Source::from_text("the program", text, goal.language)?;
    let (mut find, mut lints, mut files) = (String::new(), String::new(), String::new());
    for ((number, name), file) in (1..).zip(names).zip(&source.files) {
        find += &format!("file{number}=$(realpath -- \"${{{number}:-{name}}}\") || exit 2\n");
        lints += &format!("{} \"$file{number}\" 2>/dev/null || exit 1\n", join(lint(goal, &source, file)?));
        files += &format!(" \"$file{number}\"");
    }
    Ok(format!(
        "#!/bin/sh\n\
         # Exits 0 if {names} in the current folder, or the program given, is defined and still has this fault:\n\
         # {verdict}[{kind}]\n\
         {find}\
         # Paths in the compiler's command start here.\n\
         cd {home} || exit 2\n\
         {lints}\
         exec {tool} {test}{files}\n",
        verdict = finding.verdict,
        kind = finding.kind,
        home = path_word(&std::env::current_dir().context("cannot find the current folder")?),
        names = names.join(" with "),
        tool = path_word(&tool),
        test = join(test),
    ))
}

/// A shell word for the path, in UTF-8 even if the path is not.
fn path_word(path: &Path) -> String {
    if let Some(text) = path.to_str() {
        return quote(text).into_owned();
    }
    let escapes: String = path.as_os_str().as_encoded_bytes().iter().map(|byte| format!("\\{byte:03o}")).collect();
    format!("\"$(printf '{escapes}')\"")
}

/// What the script asks of a candidate, besides the kind. It is kept out of the file, where a reducer would maul it.
#[derive(Clone, serde::Serialize, serde::Deserialize)]
pub struct Expectation {
    pub verdict: cmmfuzz_model::Verdict,
    /// Counts only for a crash of the compiler.
    pub shape: String,
    /// A witness must stay in reach.
    pub is_provable: bool,
    #[serde(default)]
    pub allows_undefined: bool,
    pub replay: cmmfuzz_model::Environment<cmmfuzz_model::Place>,
}
