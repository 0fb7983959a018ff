//! The `cmmfuzz` program, run as its users run it.

mod aarch64;
mod assembly;
mod builds;
mod campaign;
mod campaign_faults;
mod check;
mod compilers;
mod dependencies;
mod emulation;
mod faults;
mod help;
mod known;
mod library;
mod memory;
mod programs;
mod reduce;
mod regress;
mod riscv;
mod selftest;
mod tracing;
mod triage;
mod verdicts;
mod weak;
mod witness;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

/// For faults made on purpose: `BAD(a, b)` is `a` in the reference and `b` in the optimised build.
const FAULT_MACROS: &str = r#"
#include <pthread.h>
#ifdef __OPTIMIZE__
#define BAD(reference, optimised) optimised
#else
#define BAD(reference, optimised) reference
#endif
#define ONCE(v) (*(volatile int *)&(v))
#define LOCK pthread_mutex_lock(&m)
#define UNLOCK pthread_mutex_unlock(&m)
"#;

struct Output {
    status: i32,
    stdout: String,
    stderr: String,
}

impl Output {
    fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON (exit {}): {}", self.status, self.stderr))
    }
}

fn command() -> Command {
    Command::new(env!("CARGO_BIN_EXE_cmmfuzz"))
}

fn finish(command: &mut Command) -> Output {
    let output = command.output().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let stderr = text(&output.stderr);
    assert!(!stderr.contains("panicked"), "{stderr}");
    Output { status: output.status.code().expect("killed by a signal"), stdout: text(&output.stdout), stderr }
}

fn cmmfuzz(arguments: &[&dyn AsRef<OsStr>]) -> Output {
    finish(command().args(arguments))
}

/// Whether a program that a test needs is installed. If not, the test says that it skipped; in CI it fails.
fn has(program: &str) -> bool {
    let is_there =
        std::env::split_paths(&std::env::var_os("PATH").unwrap()).any(|folder| folder.join(program).exists());
    is_present(program, is_there)
}

fn is_present(name: &str, is_there: bool) -> bool {
    if !is_there {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "`{name}` is not installed");
        // Written past the test harness, which hides what a passing test prints.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("skipped: `{name}` is not installed\n").as_bytes(),
        );
    }
    is_there
}

fn known(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/known").join(name)
}

fn write(folder: &tempfile::TempDir, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
    let path = folder.path().join(name);
    std::fs::write(&path, contents).unwrap();
    path
}

/// Writes an executable shell script.
fn script(folder: &tempfile::TempDir, name: &str, body: &str) -> PathBuf {
    let text = write(folder, &format!("{name}.txt"), format!("#!/bin/sh\n{body}\n"));
    // A file written by this process could still be open in another test's forked child, and so be busy.
    let path = folder.path().join(name);
    assert!(Command::new("install").arg(text).arg(&path).status().unwrap().success());
    path
}
