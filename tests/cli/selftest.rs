//! Small runs of the measurements that check the tracers and the checker against something else.

use crate::{command, finish, has};

fn selftest(subject: &str, compilers: &[&str]) -> String {
    let compilers: Vec<_> = compilers.iter().filter(|cc| has(cc.split(' ').next().unwrap())).collect();
    let functions = (40 * compilers.len()).to_string();
    let output = finish(
        command()
            .args(["selftest", subject, "--functions", &functions])
            .args(compilers.iter().flat_map(|cc| ["--cc", cc])),
    );
    assert_eq!(output.status, 0, "{}{}", output.stdout, output.stderr);
    output.stdout
}

#[test]
fn both_tracers_give_identical_traces() {
    let summary = selftest("tracers", &["gcc -O3 -march=native", "gcc -Os -fno-pie", "clang-22 -O3 -march=native"]);
    assert!(summary.contains(" 0 handed to ptrace, 0 differences"), "{summary}");
}

#[test]
fn both_engines_give_identical_traces_of_aarch64() {
    if has("qemu-aarch64") && has("aarch64-linux-gnu-gcc") {
        let summary = selftest("tracers", &["aarch64-linux-gnu-gcc -O3 -march=armv8.4-a+sve"]);
        assert!(summary.contains(" 0 handed to ptrace, 0 differences"), "{summary}");
    }
}

#[test]
fn the_stepper_agrees_with_lackey() {
    if has("valgrind") {
        assert!(selftest("lackey", &["gcc -O0", "gcc -O3", "clang-14 -O3"]).contains(" 0 differences"));
    }
}

#[test]
fn sabotaged_builds_are_caught() {
    assert!(selftest("sensitivity", &["gcc -O2"]).contains("drop a store"));
}

#[test]
fn sabotaged_orders_are_caught_on_both_weak_processors() {
    for (cc, emulator) in [
        ("aarch64-linux-gnu-gcc -O2 -march=armv8.1-a", "qemu-aarch64"),
        ("clang-22 -O2 --target=riscv64-linux-gnu", "qemu-riscv64"),
    ] {
        if [cc.split(' ').next().unwrap(), emulator].into_iter().all(has) {
            let output = finish(command().args(["selftest", "sensitivity", "--functions", "12", "--cc", cc]));
            assert_eq!(output.status, 0, "{}{}", output.stdout, output.stderr);
            assert!(
                output.stdout.contains("drop an acquire") && !output.stdout.contains("caught 0 of"),
                "{}",
                output.stdout
            );
        }
    }
}
