use crate::samples::*;
use cmmfuzz_model::{CompilerInfo, Finding, Kind, Verdict};
use cmmfuzz_reports::*;
use serde_json::{Value, json};

/// A letter for each cell: `p`ass, `f`ail, fail in an`o`ther way, `w`arn, `i`nconclusive or `n`ot run.
pub fn case(name: &str, letters: &str) -> Case {
    let cell = |letter| match letter {
        'p' => Cell::Checked(check(Verdict::Pass, vec![])),
        'f' => Cell::Checked(check(Verdict::Fail, vec![finding()])),
        'o' => Cell::Checked(check(Verdict::Fail, vec![Finding { kind: Kind::LostStore, ..finding() }])),
        'w' => Cell::Checked(check(Verdict::Warn, vec![Finding { verdict: Verdict::Warn, ..finding() }])),
        'i' => Cell::Checked(check(Verdict::Inconclusive, vec![])),
        _ => Cell::NotRun("the compiler rejects -mfoo".into()),
    };
    Case {
        name: name.into(),
        path: format!("cases/{name}"),
        flags: String::new(),
        source: "int a, b, g;\n\nvoid test(void) {\n\tif (a + b + a) g++;\n}\n".into(),
        is_known: false,
        cells: letters.chars().map(cell).collect(),
    }
}

pub fn gccs(versions: &[&str]) -> Vec<CompilerInfo> {
    versions.iter().map(|version| compiler("gcc", version)).collect()
}

pub fn hostile() -> Matrix {
    let text = || HOSTILE.to_owned();
    let mut inconclusive = check(Verdict::Inconclusive, vec![]);
    inconclusive.entries[0].cause = Some(text());
    let cells = vec![
        Cell::Checked(check(Verdict::Fail, vec![hostile_finding()])),
        Cell::NotRun(text()),
        Cell::Checked(inconclusive),
    ];
    let compiler = CompilerInfo { command: text(), family: text(), version: text(), banner: text() };
    Matrix::new(
        vec![compiler; 3],
        vec![Case { name: text(), path: text(), flags: text(), source: text(), is_known: false, cells }],
    )
}

fn json_of(matrix: &Matrix) -> Value {
    serde_json::from_str(&matrix_json(matrix)).unwrap()
}

fn changes(old: &Matrix, new: &mut Matrix) -> String {
    new.compare_with(&Baseline::parse(&matrix_json(old)).unwrap());
    let json = json_of(new);
    Vec::from_iter(json["results"].as_array().unwrap().iter().map(|result| result["change"].as_str().unwrap()))
        .join(" ")
}

#[test]
fn columns_follow_versions_and_each_case_has_its_history() {
    let mut compilers = gccs(&["10.1.0", "9.4.0", "12.2.0", "11.3.0"]);
    compilers.push(compiler("clang", "16.0.6"));
    let matrix = Matrix::new(compilers, vec![case("a.c", "fppnf"), case("b.c", "wpipp")]);
    let expected = "      clang   gcc    gcc     gcc      gcc
case  16.0.6  9.4.0  10.1.0  11.3.0   12.2.0
a.c   FAIL    pass   FAIL    not-run  pass
b.c   pass    pass   warn    pass     inconclusive

Failing versions
  a.c: clang: already in 16.0.6, not fixed; gcc: introduced in 10.1.0, fixed in 12.2.0

Not run
  a.c: gcc 11.3.0: the compiler rejects -mfoo

Inconclusive
  b.c: gcc 12.2.0: the reference crashed: SIGSEGV

2 cases by 5 compilers: 2 fail, 1 warn, 1 inconclusive, 1 not-run, 5 pass
";
    assert_eq!(matrix_text(&matrix, false), expected);
    assert!(matrix_markdown(&matrix).contains("| a.c | **FAIL** | pass | **FAIL** | not-run | pass |\n"));
    let json = json_of(&matrix);
    assert_eq!(["case", "compiler", "verdict"].map(|name| &json["results"][3][name]), ["a.c", "gcc-11 -O2", "not-run"]);
    assert!(matrix.has_new_failure() && !matrix.is_undecided());
}

#[test]
fn other_options_are_another_series() {
    let mut compilers = gccs(&["11.3.0", "12.2.0"]);
    compilers[1].command = "gcc-12 -O3".into();
    let text = matrix_text(&Matrix::new(compilers, vec![case("a.c", "pf")]), false);
    assert!(text.contains("gcc -O3: already in 12.2.0"), "{text}");
}

#[test]
fn a_missing_cell_is_no_pass() {
    assert!(Matrix::new(gccs(&["11", "12"]), vec![case("a.c", "i")]).is_undecided());
}

#[test]
fn only_new_failures_fail() {
    let matrix = |letters| Matrix::new(gccs(&["7", "8", "9", "10", "11", "12"]), vec![case("a.c", letters)]);
    let (old, mut worse, mut better) = (matrix("pfffnf"), matrix("ffpifo"), matrix("wfpnpf"));
    assert_eq!(changes(&old, &mut worse), "new unchanged fixed unverified new new");
    assert_eq!(changes(&old, &mut better), "unchanged unchanged fixed unverified unchanged unchanged");
    assert!(worse.has_new_failure() && !better.has_new_failure());
    assert!(matrix_junit(&worse).contains("<failure ") && !matrix_junit(&better).contains("<failure "));
    assert_eq!(matrix_junit(&better).matches("<skipped ").count(), 3);
}

#[test]
fn an_upgrade_is_compared_with_its_predecessor() {
    let old = Matrix::new(gccs(&["11.3.0", "12.2.0"]), vec![case("a.c", "pf"), case("b.c", "fp")]);
    let mut new =
        Matrix::new(gccs(&["12.3.0", "13.1.0"]), vec![case("b.c", "pf"), case("a.c", "ff"), case("c.c", "pf")]);
    assert_eq!(changes(&old, &mut new), "unchanged new unchanged unchanged unchanged new");
    assert_eq!(json_of(&new)["baseline"]["absent"], 1);
    assert_eq!(changes(&old, &mut Matrix::new(vec![compiler("clang", "19.1.7")], vec![case("a.c", "f")])), "new");
}

#[test]
fn a_case_is_its_name_and_flags_and_only_among_namesakes_its_path() {
    let at = |path: &str, letters| Case { path: path.into(), ..case("a.c", letters) };
    let matrix = |cases| Matrix::new(gccs(&["12"]), cases);
    let old = matrix(vec![at("x/a.c", "f")]);
    assert_eq!(changes(&old, &mut matrix(vec![at("moved/a.c", "f")])), "unchanged");
    assert_eq!(changes(&old, &mut matrix(vec![at("x/a.c", "f"), at("y/a.c", "f")])), "unchanged new");
    assert_eq!(changes(&old, &mut matrix(vec![Case { flags: "-O3".into(), ..at("x/a.c", "f") }])), "new");
}

#[test]
fn a_baseline_of_format_1_needs_only_the_promised_fields() {
    let baseline = json!({ "format": 1, "results": [{ "case": "a.c", "compiler": "gcc-12 -O2", "verdict": "fail" }] });
    let mut matrix = Matrix::new(gccs(&["12"]), vec![case("a.c", "f")]);
    matrix.compare_with(&Baseline::parse(&format!("\u{feff}{baseline}")).unwrap());
    assert!(!matrix.has_new_failure());
}

#[test]
fn a_quoted_option_keeps_compilers_in_separate_series() {
    let mut compilers = gccs(&["11", "12"]);
    compilers[1].command = "gcc-12 '-march=native' -O2".into();
    let json = json_of(&Matrix::new(compilers, vec![case("a.c", "pf")]));
    let span = &json["cases"][0]["history"][0];
    assert_eq!((&span["options"], &span["introduced"]), (&json!("'-march=native' -O2"), &Value::Null));
}

#[test]
fn a_stored_baseline_of_format_1_is_understood() {
    let mut matrix = Matrix::new(gccs(&["11.3.0", "13.1.0"]), vec![case("a.c", "ff")]);
    matrix.compare_with(&Baseline::parse(include_str!("../baseline-format-1.json")).unwrap());
    assert!(matrix_text(&matrix, false).ends_with("1 new, 0 fixed, 1 unchanged (1 still failing)\n"));
}

#[test]
fn a_bad_baseline_names_the_cause() {
    let odd_verdict = r#"{"format": 1, "results": [{"case": "", "compiler": "", "verdict": "ok"}]}"#;
    for (json, cause) in
        [("", "EOF"), (r#"{"format": 2}"#, "format 2"), (r#"{"format": 1}"#, "`results`"), (odd_verdict, "no verdict")]
    {
        let error = Baseline::parse(json).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn hostile_text_is_escaped_in_every_format() {
    let matrix = hostile();
    let (html, junit, markdown) = (matrix_html(&matrix), matrix_junit(&matrix), matrix_markdown(&matrix));
    [&html, &junit, &outside_fences(&markdown)].into_iter().for_each(|text| assert_no_markup(text));
    let prose = outside_fences(&markdown);
    assert!(prose.lines().filter(|line| line.starts_with('|')).all(|row| row.matches('|').count() == 5), "{prose}");
    [html, junit, markdown, matrix_text(&matrix, false), matrix_json(&matrix)]
        .iter()
        .for_each(|text| assert_no_controls(text));
    assert_eq!(json_of(&matrix)["results"][1]["reason"], HOSTILE);
}

#[test]
fn each_target_is_a_series_and_a_table_of_its_own() {
    let columns = [("13", "RISC-V"), ("12", "x86-64"), ("12", "RISC-V")];
    let columns = columns.map(|(version, target)| (compiler("gcc", version), target.to_owned()));
    let mut only_risc_v = case("risc-v.c", "ppp");
    only_risc_v.cells[1] = Cell::ForOtherTarget("the case is for RISC-V".into());
    let mut matrix = Matrix::with_targets(columns.into(), vec![case("all.c", "pff"), only_risc_v]);
    let text = matrix_text(&matrix, false);
    let (host, cross) = text.split_once("\nRISC-V").expect(&text);
    assert!(host.starts_with("x86-64") && !host.contains("risc-v.c") && cross.contains("risc-v.c"), "{text}");
    assert!(
        text.contains("gcc for x86-64: already in 12, not fixed; gcc for RISC-V: already in 12, fixed in 13"),
        "{text}"
    );
    assert!(!text.contains("not-run") && !text.contains("Not run"), "{text}");

    // A failure on x86-64 excuses none on another target.
    let earlier = Matrix::new(gccs(&["11"]), vec![case("all.c", "f")]);
    matrix.compare_with(&Baseline::parse(&matrix_json(&earlier)).unwrap());
    let changes = Vec::from_iter((0..2).map(|column| json_of(&matrix)["results"][column]["change"].clone()));
    assert_eq!(changes, ["unchanged", "new"]);
}
