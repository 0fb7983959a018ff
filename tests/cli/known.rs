//! Every row of `corpus/known/expected.tsv`.

use crate::{command, finish, has, known};

#[test]
fn known_programs_get_their_verdicts() {
    let table = std::fs::read_to_string(known("expected.tsv")).unwrap();
    let mut wrong = Vec::new();
    for row in table.lines().filter(|row| !row.starts_with('#')) {
        let [file, cc, further, expected, ..] = row.split('\t').collect::<Vec<_>>()[..] else { panic!("{row}") };
        let compilers = [cc.split(' ').next(), further.strip_prefix("--reference ")];
        let lacks_feature = (cc.contains("avx512") && !is_x86_feature_detected!("avx512f"))
            || (cc.contains("avx2") && !is_x86_feature_detected!("avx2"));
        if lacks_feature || !compilers.into_iter().flatten().all(has) {
            continue;
        }
        let output = finish(
            command().arg("check").arg(known(file)).args(["--cc", cc, "--json"]).args(further.split_whitespace()),
        );
        if output.json()["verdict"] != expected || output.status != i32::from(expected == "fail") {
            wrong.push(format!("{file} with {cc}: expected {expected}, got {}", output.json()["verdict"]));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
