//! Results for the reports to show.

use cmmfuzz_model::{
    AssemblyLine, CheckResult, Comparison, CompilerInfo, EntryResult, Finding, Kind, Model, Row, RowStatus, SourceLine,
    Verdict,
};

/// Tries to break out of a terminal, HTML, a script, XML and Markdown.
pub const HOSTILE: &str =
    "\x1b[2J\u{9b}\u{202e}\0\r</script><img src=x onerror=\"document.title='owned'\">]]>&|``` [a](b)\n# h";

pub fn compiler(family: &str, version: &str) -> CompilerInfo {
    let major = version.split('.').next().unwrap();
    CompilerInfo {
        command: format!("{family}-{major} -O2"),
        family: family.into(),
        version: version.into(),
        banner: format!("{family} version {version}"),
    }
}

pub fn row(index: usize, text: &str, status: RowStatus, rule: &str, partner: Option<usize>) -> Row {
    Row { index, text: text.into(), line: None, status, rule: rule.into(), partner }
}

pub fn finding() -> Finding {
    use RowStatus::{Eliminated, Matched, Violation};
    let instruction = |text: &str, line, offending| AssemblyLine { text: text.into(), line, offending };
    Finding {
        kind: Kind::InventedStore,
        verdict: Verdict::Fail,
        model: Model::C11,
        entry: "test".into(),
        location: "g".into(),
        message: "the optimised code stores to `g`, which the source does not write on this path".into(),
        shape: "load store".into(),
        instruction: Some("mov [g], eax".into()),
        source_line: Some(SourceLine { number: 4, text: "\tif (a + b + a) g++;".into() }),
        environment: Default::default(),
        other_thread: vec!["writes 7 to `g` on entry".into()],
        traces: Comparison {
            reference: vec![
                row(2, "load a = 0", Matched, "", Some(3)),
                row(3, "load b = 0", Matched, "", Some(2)),
                row(4, "load a = 0", Eliminated, "RaR", None),
                row(5, "unlock m", Matched, "", Some(5)),
            ],
            optimised: vec![
                row(2, "load b = 0", Matched, "", Some(3)),
                row(3, "load a = 0", Matched, "", Some(2)),
                row(4, "store g = 7", Violation, "", None),
                row(5, "unlock m", Matched, "", Some(5)),
            ],
            reference_length: 6,
            optimised_length: 7,
        },
        assembly: vec![
            instruction("test:", None, false),
            instruction("mov eax, [g]", Some(4), false),
            instruction("mov [g], eax", Some(4), true),
            instruction("ret", Some(5), false),
        ],
    }
}

pub fn hostile_finding() -> Finding {
    let mut finding = finding();
    for text in [&mut finding.entry, &mut finding.location, &mut finding.message, &mut finding.shape] {
        *text = HOSTILE.into();
    }
    finding.instruction = Some(HOSTILE.into());
    finding.source_line = Some(SourceLine { number: 1, text: HOSTILE.into() });
    finding.other_thread = vec![HOSTILE.into()];
    finding.traces.reference[2] = row(4, HOSTILE, RowStatus::Eliminated, HOSTILE, None);
    finding.assembly[2].text = HOSTILE.into();
    finding
}

pub fn check(verdict: Verdict, findings: Vec<Finding>) -> CheckResult {
    let cause = (verdict == Verdict::Inconclusive).then(|| "the reference crashed: SIGSEGV".to_owned());
    CheckResult {
        file: "my case.c".into(),
        compiler: Some(compiler("gcc", "12.2.0")),
        model: Model::C11,
        verdict,
        entries: vec![EntryResult { entry: "test".into(), verdict, cause, environments: 4, derivation: None }],
        findings,
    }
}

pub fn assert_no_controls(text: &str) {
    let raw = text.chars().find(|&c| c != '\n' && (c.is_control() || c == '\u{202e}'));
    assert_eq!(raw, None, "in:\n{text}");
}

/// Fails if [`HOSTILE`] is missing, or got through as HTML or XML, or as Markdown whose backslashes are resolved.
pub fn assert_no_markup(text: &str) {
    assert!(text.contains("img src=x"));
    for markup in ["<img", "]]>", "</script><", "onerror=\"document.title='owned'\">"] {
        assert!(!text.contains(markup), "{markup} in:\n{text}");
    }
}

/// The part of `markdown` that a renderer interprets: no code blocks and no escaped characters.
pub fn outside_fences(markdown: &str) -> String {
    let mut fence = None;
    let mut out = String::new();
    for line in markdown.lines() {
        let ticks = line.len() - line.trim_start_matches('`').len();
        match fence {
            Some(opening) if ticks >= opening => fence = None,
            Some(_) => {}
            None if ticks >= 3 => fence = Some(ticks),
            None => {
                let mut escaped = false;
                out.extend(line.chars().filter(|&c| {
                    let was_escaped = escaped;
                    escaped = !was_escaped && c == '\\';
                    !was_escaped
                }));
                out.push('\n');
            }
        }
    }
    assert!(fence.is_none() && !out.contains("[a](b)") && !out.contains("\n# h"), "{out}");
    out
}
