//! The life of qemu's processes.

use crate::campaign_faults::assert_no_process_under;
use crate::{command, finish, has, script, write};
use std::process::{Command, Stdio};
use std::time::Duration;
use tempfile::{TempDir, tempdir};

const GCC: &str = "aarch64-linux-gnu-gcc";
const QEMU: &str = "qemu-aarch64";

/// A check of `program` that finds a script with this body in qemu's place. Its temporary files are in `folder`.
fn check(folder: &TempDir, program: &str, emulator: &str) -> Command {
    let (path, mut command) = (std::env::var("PATH").unwrap(), command());
    script(folder, QEMU, &format!("PATH='{path}'\n{emulator}"));
    command.env("PATH", format!("{}:{path}", folder.path().display())).env("TMPDIR", folder.path());
    command.arg("check").arg(write(folder, "program.c", program)).args(["--cc", GCC]);
    command
}

#[test]
fn qemu_ends_with_a_check_that_is_killed() {
    if !has(GCC) || !has(QEMU) {
        return;
    }
    for tracer in ["native", "ptrace"] {
        let folder = tempdir().unwrap();
        let started = folder.path().join("started");
        // The program's name marks the process as this test's.
        let emulator = format!("touch '{0}'; exec {QEMU} -0 '{0}' \"$@\"", started.display());
        let mut check = check(&folder, "volatile long x; void test(void) { for (;;) x++; }", &emulator);
        let mut child = check.args(["--tracer", tracer]).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        while !started.exists() {
            assert_eq!(child.try_wait().unwrap(), None);
            std::thread::sleep(Duration::from_millis(1));
        }
        child.kill().unwrap();
        child.wait().unwrap();
        assert_no_process_under(folder.path());
    }
}

#[test]
fn an_emulator_that_does_not_start_is_quoted() {
    if !has(GCC) {
        return;
    }
    for tracer in ["native", "ptrace"] {
        let folder = tempdir().unwrap();
        let mut check = check(&folder, "int x; void test(void) { x++; }", "echo 'no such processor' >&2; exit 1");
        let output = finish(check.args(["--tracer", tracer]));
        assert!(output.stderr.contains("`qemu-aarch64` did not start the compiled program: no such processor"));
    }
}
