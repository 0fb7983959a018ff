use crate::samples::{HOSTILE, assert_no_controls, compiler, finding, hostile_finding, outside_fences};
use cmmfuzz_model::Model;
use cmmfuzz_reports::{BugDetails, BugReport, Culprit, PassDump, Version, Witness, WitnessRun};

fn report() -> BugReport {
    let version = |number, has_fault| Version { compiler: compiler("gcc", number), has_fault };
    let run = WitnessRun { command: "./a.out".into(), output: "forbidden: g changed".into(), status: 1 };
    BugReport {
        compiler: compiler("gcc", "12.2.0"),
        reference: "gcc-12 -O0".into(),
        extension: "c",
        program: "int g;\n".into(),
        finding: finding(),
        culprit: Ok(Culprit {
            name: "-fno-x".into(),
            evidence: "The fault is gone with:".into(),
            options: "-fno-x".into(),
        }),
        versions: vec![version("11.3.0", Some(false)), version("12.2.0", Some(true)), version("13.1.0", None)],
        witness: Ok(Witness {
            source: "int main(void);\n".into(),
            argument: "Only one thread writes `g`.".into(),
            runs: vec![run],
            doubt: None,
            is_of_original: false,
        }),
    }
}

#[test]
fn a_report_has_all_that_a_tracker_asks_for() {
    let text = report().markdown();
    assert!(text.starts_with("# gcc 12.2.0 at -O2: a store is invented"), "{text}");
    let parts =
        ["gcc-12 -O2 -S reduced.c", "```c\nint g;\n```", ">>     mov [g], eax", "[VIOLATION]", "C11 5.1.2.4", "-fno-x"];
    let rest = ["11.3.0 | no", "12.2.0 | **yes**", "13.1.0 | not known", "Confirmed.", "g changed\n(exit status 1)"];
    parts.iter().chain(&rest).for_each(|part| assert!(text.contains(part), "{part} in:\n{text}"));
}

#[test]
fn details_are_shown_and_stay_text() {
    let mut details = BugDetails::default();
    details.version_remarks = vec![None, None, Some("fails in another way: lost-store".into())];
    details.pass_dump = Some(PassDump::new(HOSTILE.into(), "load ```".into(), "ret".into()));
    details.known_bug = Some(("a-bug".into(), Some(HOSTILE.into())));
    let text = report().markdown_with(&details);
    for part in ["13.1.0 | fails in another way: lost-store", "llvm\nload ```\n", "```llvm\nret\n", "the bug `a-bug`"] {
        assert!(text.contains(part), "{part} in:\n{text}");
    }
    assert_no_controls(&text);
}

#[test]
fn what_is_missing_or_no_bug_is_said_to_be() {
    let mut report = BugReport { culprit: Err("stopped".into()), witness: Err("it would race".into()), ..report() };
    report.finding.model = Model::Sc;
    let text = report.markdown();
    for part in
        ["Not found: stopped.", "There is none: it would race.", "incompatible with model sc", "need not be a bug"]
    {
        assert!(text.contains(part), "{part} in:\n{text}");
    }
}

#[test]
fn users_text_stays_text() {
    let mut report = BugReport { finding: hostile_finding(), program: format!("```\n{HOSTILE}"), ..report() };
    (report.compiler.banner, report.witness) = (HOSTILE.into(), Err(HOSTILE.into()));
    let text = report.markdown();
    assert_no_controls(&text);
    let prose = outside_fences(&text);
    assert!(prose.contains("img src=x") && !prose.contains("<img"), "{prose}");
}
