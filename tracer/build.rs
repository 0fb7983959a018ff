//! Assembles the runtime for x86-64 once, so that no check has to.

use std::process::Command;

fn main() {
    let parts = ["src/x86/runtime.s", "src/runtime.s"];
    parts.iter().for_each(|part| println!("cargo::rerun-if-changed={part}"));
    let target = ["CARGO_CFG_TARGET_ARCH", "CARGO_CFG_TARGET_OS"].map(|name| std::env::var(name).unwrap_or_default());
    assert!(target == ["x86_64", "linux"], "cmmfuzz runs on Linux on x86-64 only");
    let object = std::path::Path::new(&std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("runtime.o");
    let source = object.with_extension("s");
    std::fs::write(&source, parts.map(|part| format!(".include \"{part}\"\n")).concat()).expect("OUT_DIR is writable");
    let status = Command::new("cc").arg("-c").arg(source).arg("-o").arg(object).status();
    assert!(status.is_ok_and(|status| status.success()), "`cc` could not assemble the runtime; install gcc");
}
