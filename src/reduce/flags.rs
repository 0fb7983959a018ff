//! Drops the flags that the fault does not need.

use super::{Budget, Goal, Specimen};

/// Flags whose value is the next word.
const WITH_VALUE: [&str; 13] = [
    "-mllvm",
    "-Xclang",
    "-Xlinker",
    "-Xassembler",
    "--param",
    "-target",
    "-include",
    "-isystem",
    "-iquote",
    "-I",
    "-D",
    "-U",
    "-x",
];
/// Without these a program may be undefined in ways that no sanitizer sees.
const DEFINING: [&str; 3] = ["-fno-strict-aliasing", "-fno-delete-null-pointer-checks", "-fno-strict-enums"];

/// The flags after the program, each with its value.
pub fn split(words: &[String]) -> Vec<&[String]> {
    let (mut rest, mut flags) = (&words[1..], Vec::new());
    while let Some(first) = rest.first() {
        let length = if WITH_VALUE.contains(&first.as_str()) { rest.len().min(2) } else { 1 };
        flags.extend(rest.split_off(..length));
    }
    flags
}

pub fn drop_needless(goal: &mut Goal, specimen: &mut Specimen, budget: &Budget) {
    let words = goal.compiler.words().to_vec();
    let mut kept = split(&words);
    let last_level = kept.iter().rposition(|flag| flag[0].starts_with("-O"));
    for at in (0..kept.len()).rev().filter(|at| Some(*at) != last_level) {
        if budget.is_spent() || !kept[at][0].starts_with('-') || DEFINING.contains(&kept[at][0].as_str()) {
            continue;
        }
        let fewer = [&kept[..at], &kept[at + 1..]].concat();
        let shorter = goal.with_compiler(goal.compiler.with_words([&words[..1], &fewer.concat()].concat()));
        if let Some(still) = shorter.confirm(&specimen.text, &specimen.finding.environment) {
            (*goal, *specimen, kept) = (shorter, still, fewer);
        }
    }
}
