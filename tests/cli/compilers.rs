//! Finding the compilers on `PATH`.

use crate::{command, finish, script, write};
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
