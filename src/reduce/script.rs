//! The interestingness test, as a shell script that any reducer can run.

use super::Goal;
use crate::source::{Source, extension_for};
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
    /// The copy of the program that a reducer is to work on.
    pub program: PathBuf,
}

/// Writes the script, and the program under the name that it tests.
pub fn write(goal: &Goal, text: &str, folder: &Path) -> Result<Workshop> {
    let name = format!("reduced.{}", extension_for(goal.language));
    let workshop = Workshop { script: folder.join(SCRIPT), program: folder.join(&name) };
    let script = script(goal, text, &name)?;
    std::fs::write(&workshop.program, text)
        .and_then(|()| std::fs::write(&workshop.script, script))
        .and_then(|()| std::fs::set_permissions(&workshop.script, std::fs::Permissions::from_mode(0o755)))
        .with_context(|| format!("cannot write in {}", folder.display()))?;
    Ok(workshop)
}

/// The reference's command with each warning that the program is free of made an error.
fn lint(goal: &Goal, text: &str) -> Result<Vec<String>> {
    let (source, folder) = (Source::from_text("the program", text, goal.language)?, crate::scratch::folder()?);
    let base = goal.reference().with_flags(["-S", "-o", "/dev/null"]);
    let accepts = |errors: &[String]| base.run(base.command().args(errors).arg(&source.path), &folder, &source).is_ok();
    let warnings = WARNINGS.iter().chain(C_WARNINGS.iter().filter(|_| goal.language == Language::C));
    let mut errors: Vec<_> = warnings.map(|warning| format!("-Werror={warning}")).collect();
    if !accepts(&errors) {
        errors.retain(|error| accepts(std::slice::from_ref(error)));
    }
    Ok([base.words(), &errors].concat())
}

fn script(goal: &Goal, text: &str, name: &str) -> Result<String> {
    let finding = &goal.finding;
    let tool = std::env::current_exe().context("cannot find the path of cmmfuzz")?;
    let mut test = vec!["reduce".into(), format!("--cc={}", goal.compiler.info.command)];
    test.extend(goal.named_reference.iter().map(|it| format!("--reference={}", it.info.command)));
    test.extend(goal.entries().iter().map(|entry| format!("--entry={entry}")));
    test.extend([format!("--model={}", finding.model), format!("--kind={}", finding.kind)]);
    let expected = Expectation {
        verdict: finding.verdict,
        shape: finding.shape.clone(),
        replay: finding.environment.clone(),
        is_provable: goal.is_provable(text, finding),
    };
    test.push(format!("--expect={}", serde_json::to_string(&expected)?));
    Ok(format!(
        "#!/bin/sh\n\
         # Exits 0 if {name} in the current folder, or the file given, is defined and still has this fault:\n\
         # {verdict}[{kind}]\n\
         file=$(realpath -- \"${{1:-{name}}}\") || exit 2\n\
         # Paths in the compiler's command start here.\n\
         cd {home} || exit 2\n\
         {lint} \"$file\" 2>/dev/null || exit 1\n\
         exec {tool} {test} \"$file\"\n",
        verdict = finding.verdict,
        kind = finding.kind,
        home = path_word(&std::env::current_dir().context("cannot find the current folder")?),
        lint = join(lint(goal, text)?),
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
    pub replay: cmmfuzz_model::Environment<cmmfuzz_model::Place>,
}
