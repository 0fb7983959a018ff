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
        let emulator = ["aarch64", "riscv64"].into_iter().find(|it| cc.contains(it)).map(|it| format!("qemu-{it}"));
        if lacks_feature || !emulator.as_deref().is_none_or(has) || !compilers.into_iter().flatten().all(has) {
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

/// A campaign groups findings by shape, so faults of one kind with different causes must not share one.
#[test]
fn stale_loads_of_different_causes_have_different_shapes() {
    for (file, cc, shape) in [
        ("load_reused_across_sync_call.c", "clang-22", "reused access of a static"),
        ("load_reused_across_sync_by_pointer.c", "clang-22", "reused access across a call"),
        ("memset_forwarded_across_sync.c", "clang-14", "reused access of an aggregate"),
    ] {
        if has(cc) {
            let output = finish(command().arg("check").arg(known(file)).args(["--cc", cc, "--json"]));
            assert_eq!(output.json()["findings"][0]["shape"], shape, "{file}");
        }
    }
}
