//! Finding the compilers on `PATH`.

use crate::{cmmfuzz, command, finish, has, script, write};
use serde_json::json;

#[test]
fn aliases_are_folded_and_versions_ordered() {
    let (first, second) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let gcc = |version: &str| format!("echo 'gcc (GCC) {version}'; echo 'Free Software Foundation'");
    let ten = script(&first, "gcc-10", &gcc("10.1.0"));
    script(&first, "gcc-9", &gcc("9.5.0"));
    script(&first, "gcc-ar-10", &gcc("1.0.0"));
    script(&first, "clang", "echo 'clang version 15.0.7'");
    script(&first, "cc", &format!("exec '{}' \"$@\"", ten.display()));
    std::os::unix::fs::symlink(&ten, first.path().join("gcc")).unwrap();
    write(&first, "gcc-8", "not executable");
    let hidden = script(&second, "gcc", &gcc("14.2.0"));

    let path = std::env::join_paths([first.path(), second.path(), first.path()]).unwrap();
    let found = finish(command().args(["compilers", "--json"]).env("PATH", path)).json();
    let found = found["compilers"].as_array().unwrap().iter().map(|it| json!([it["command"], it["aliases"]]));
    let expected = json!([["clang", []], ["gcc-9", []], ["gcc-10", ["gcc", "cc"]], [hidden, []]]);
    assert_eq!(serde_json::Value::from_iter(found), expected);
}

#[test]
fn no_compiler_is_an_error() {
    for name in ["compilers", "regress"] {
        let output = finish(command().arg(name).env("PATH", "/nonexistent"));
        assert!(output.status == 2 && output.stderr.contains("no gcc or clang"), "{}", output.stderr);
    }
}

#[test]
fn cross_compilers_follow_the_hosts_if_their_code_can_be_run() {
    if !["riscv64-linux-gnu-gcc-12", "clang-19", "qemu-riscv64"].into_iter().all(has) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let link = |name: &str| std::os::unix::fs::symlink(format!("/usr/bin/{name}"), folder.path().join(name)).unwrap();
    let listed = || {
        let found = finish(command().args(["compilers", "--json"]).env("PATH", folder.path())).json();
        let found = found["compilers"].as_array().unwrap().iter().map(|it| json!([it["command"], it["target"]]));
        serde_json::Value::from_iter(found)
    };
    ["riscv64-linux-gnu-gcc-12", "clang-19"].into_iter().for_each(link);
    assert_eq!(listed(), json!([["clang-19", "x86-64"]]));
    link("qemu-riscv64");
    let cross = ["clang-19 --target=riscv64-linux-gnu", "riscv64-linux-gnu-gcc-12"];
    assert_eq!(listed(), json!([["clang-19", "x86-64"], [cross[0], "RISC-V"], [cross[1], "RISC-V"]]));
}

#[test]
fn what_a_cross_build_lacks_is_named_with_its_package() {
    if !has("riscv64-linux-gnu-gcc") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let source = write(&folder, "a.c", "int g; void test(void) { g = 1; }");
    let real = "PATH=/usr/bin exec riscv64-linux-gnu-gcc \"$@\"";
    script(&folder, "whole-cc", real);
    script(
        &folder,
        "bare-cc",
        &format!("case \"$*\" in *=libc.so) echo libc.so;; *-nostartfiles*) exit 1;; *) {real};; esac"),
    );
    for (cc, package) in [
        ("riscv64-linux-gnu-gcc-12", "gcc-12-riscv64-linux-gnu"),
        ("bare-cc", "libc6-dev-riscv64-cross"),
        ("whole-cc", "qemu-user"),
    ] {
        let output = finish(command().arg("check").arg(&source).args(["--cc", cc]).env("PATH", folder.path()));
        assert!(
            output.status == 2 && output.stderr.contains(&format!("install the package {package}")),
            "{}",
            output.stderr
        );
    }
    let output = cmmfuzz(&[&"check", &source, &"--cc", &"riscv64-linux-gnu-gcc", &"--reference", &"gcc"]);
    assert!(output.status == 2 && output.stderr.contains("`gcc` for x86-64"), "{}", output.stderr);
}
