use crate::samples::{HOSTILE, assert_no_controls, check, finding, hostile_finding};
use cmmfuzz_model::{Model, Verdict};
use cmmfuzz_reports::{assembly_text, check_json, check_text};

#[test]
fn a_failure_shows_place_rule_evidence_and_next_step() {
    let expected = "\
fail[invented-store]: `g` in `test`
 --> my case.c:4
  |
4 | if (a + b + a) g++;
  | ^^^^^^^^^^^^^^^^^^^
  = rule: the optimised code stores to `g`, which the source does not write on this path
  = instruction: mov [g], eax
  = other thread: writes 7 to `g` on entry

    reference (6 actions)              | optimised (7 actions)
       ... 2 actions left out          |    ... 2 actions left out
     = #2 load a = 0 [see #3]          |
     = #3 load b = 0                   |  = #2 load b = 0
     - #4 load a = 0 [eliminated: RaR] |
                                       |  = #3 load a = 0 [see #2]
                                       | >> #4 store g = 7 [VIOLATION]
     = #5 unlock m                     |  = #5 unlock m
                                       |    ... 1 action left out

help: to shrink the program and write a bug report, run
    cmmfuzz reduce 'my case.c' --cc 'gcc-12 -O2' --out reduced

fail: my case.c with gcc-12 -O2 (gcc 12.2.0): 1 function, 4 environments, 1 finding
";
    assert_eq!(check_text(&check(Verdict::Fail, vec![finding()]), false), expected);
}

#[test]
fn a_pass_is_one_line_unless_explained() {
    let mut result = check(Verdict::Pass, vec![]);
    assert_eq!(check_text(&result, false).lines().count(), 1);
    result.entries[0].derivation = Some(finding().traces);
    assert!(check_text(&result, false).contains("[eliminated: RaR]"));
}

#[test]
fn an_inconclusive_entry_gives_its_cause() {
    let text = check_text(&check(Verdict::Inconclusive, vec![]), false);
    assert!(text.starts_with("inconclusive: `test`: the reference crashed: SIGSEGV\n"), "{text}");
}

#[test]
fn another_model_speaks_of_no_bug() {
    let mut result = check(Verdict::Fail, vec![finding()]);
    (result.model, result.findings[0].model) = (Model::Sc, Model::Sc);
    let text = check_text(&result, false);
    assert!(text.contains("incompatible with model sc") && !text.contains("bug"), "{text}");
}

#[test]
fn the_offending_instruction_is_marked() {
    let expected =
        "   test:\n       mov eax, [g]  # line 4\n>>     mov [g], eax  # line 4\n       ret           # line 5\n";
    assert_eq!(assembly_text(&finding().assembly, false), expected);
}

#[test]
fn control_characters_are_spelt_out_and_survive_in_json() {
    let mut result = check(Verdict::Inconclusive, vec![hostile_finding()]);
    result.file = HOSTILE.into();
    result.entries[0].cause = Some(HOSTILE.into());
    assert_no_controls(&check_text(&result, false));
    assert_no_controls(&assembly_text(&result.findings[0].assembly, false));
    assert_no_controls(&check_json(&result));
    let json: serde_json::Value = serde_json::from_str(&check_json(&result)).unwrap();
    assert_eq!((&json["format"], &json["verdict"]), (&1.into(), &"inconclusive".into()));
    assert_eq!(json["findings"][0]["kind"], "invented-store");
    assert_eq!(json["findings"][0]["location"], HOSTILE);
}
