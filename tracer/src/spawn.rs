//! Starts a program whose limits hold from its first instruction, and so for all its children.
//!
//! `std::process` can do that only with a `fork`, which costs time in proportion to this process's memory.

use nix::errno::Errno;
use nix::libc;
use nix::sched::{CloneFlags, clone};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, SigmaskHow};
use nix::sys::wait::waitpid;
use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// `execvpe` keeps a path on the stack, and for a script the arguments too.
const STACK: usize = 64 << 10;
const LAST_SIGNAL: i32 = 64;

fn c_string(text: &OsStr) -> io::Result<CString> {
    Ok(CString::new(text.as_bytes())?)
}

fn pointers(strings: &[CString]) -> Vec<*const libc::c_char> {
    strings.iter().map(|string| string.as_ptr()).chain([null()]).collect()
}

fn environment(command: &Command) -> io::Result<Vec<CString>> {
    let mut variables: BTreeMap<OsString, OsString> = std::env::vars_os().collect();
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => variables.insert(name.into(), value.into()),
            None => variables.remove(name),
        };
    }
    variables.into_iter().map(|(name, value)| c_string(&[name, value].join(OsStr::new("=")))).collect()
}

/// No handler of the parent may run in a child that shares its memory, and Rust's programs ignore `SIGPIPE`.
fn reset_signals() {
    for signal in 1..=LAST_SIGNAL {
        // SAFETY: a zeroed `sigaction` is valid, and the default action runs no code.
        unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(signal, null(), &mut action);
            if action.sa_sigaction > libc::SIG_IGN || signal == libc::SIGPIPE {
                libc::sigaction(signal, &std::mem::zeroed(), null_mut());
            }
        }
    }
}

/// Starts `command`'s program, with its arguments, variables and folder, in a process group of its own. It reads
/// nothing and writes to `output`. Returns its id; the caller must wait for it.
pub fn spawn_limited(command: &Command, output: &File, limits: &[(Resource, u64)]) -> io::Result<i32> {
    let words = std::iter::once(command.get_program()).chain(command.get_args());
    let (words, variables) = (words.map(c_string).collect::<io::Result<Vec<_>>>()?, environment(command)?);
    let (arguments, variables) = (pointers(&words), pointers(&variables));
    let folder = command.get_current_dir().map(|folder| c_string(folder.as_os_str())).transpose()?;
    let input = File::open("/dev/null")?;

    let prepare = || -> nix::Result<()> {
        for &(resource, most) in limits {
            let most = most.min(getrlimit(resource)?.0);
            setrlimit(resource, most, most)?;
        }
        // SAFETY: system calls on open files and a terminated string.
        unsafe {
            Errno::result(libc::setpgid(0, 0))?;
            for (file, stream) in [(&input, 0), (output, 1), (output, 2)] {
                Errno::result(libc::dup2(file.as_raw_fd(), stream))?;
            }
            if let Some(folder) = &folder {
                Errno::result(libc::chdir(folder.as_ptr()))?;
            }
        }
        reset_signals();
        SigSet::empty().thread_set_mask()
    };
    let failure = AtomicI32::new(0);
    let child = Box::new(|| {
        if prepare().is_ok() {
            // SAFETY: both lists end with a null pointer, and their strings outlive the call.
            unsafe { libc::execvpe(arguments[0], arguments.as_ptr(), variables.as_ptr()) };
        }
        failure.store(Errno::last_raw(), SeqCst);
        127
    });

    let mut stack = vec![0; STACK + size_of_val(&arguments[..])];
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    // SAFETY: this thread sleeps until the child has called `exec` or ended. Till then the child has a stack of its own,
    // and makes system calls only: it neither allocates nor locks.
    let started =
        unsafe { clone(child, &mut stack, CloneFlags::CLONE_VM | CloneFlags::CLONE_VFORK, Some(libc::SIGCHLD)) };
    mask.thread_set_mask()?;
    let pid = started?;
    match failure.load(SeqCst) {
        0 => Ok(pid.as_raw()),
        error => {
            let _ = waitpid(pid, None);
            Err(io::Error::from_raw_os_error(error))
        }
    }
}
