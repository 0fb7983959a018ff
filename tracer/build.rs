//! Assembles the runtime once, so that no check has to.

use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=src/x86/runtime.s");
    let target = ["CARGO_CFG_TARGET_ARCH", "CARGO_CFG_TARGET_OS"].map(|name| std::env::var(name).unwrap_or_default());
    assert!(target == ["x86_64", "linux"], "cmmfuzz runs on Linux on x86-64 only");
    let object = std::path::Path::new(&std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR")).join("runtime.o");
    let status = Command::new("cc").args(["-c", "src/x86/runtime.s", "-o"]).arg(object).status();
    assert!(status.is_ok_and(|status| status.success()), "`cc` could not assemble the runtime; install gcc");
}
