//! The processor that single-steps the real executable under ptrace.

use crate::binary::elf::Fixup;
use crate::cpu::Cpu;
use crate::x86::{Code, Registers, XSAVE_SIZE};
use crate::{Build, End, Error};
use nix::libc;
use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::ptrace::{self, Options};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

/// How long the loader or one library call may take.
const PATIENCE: Duration = Duration::from_secs(10);
const NT_X86_XSTATE: usize = 0x202;
const THIS_THREAD: Pid = Pid::from_raw(0);

/// Kills and reaps its process when dropped.
struct Tracee {
    pid: Pid,
    is_alive: bool,
}

impl Tracee {
    fn end(&mut self) {
        if std::mem::take(&mut self.is_alive) {
            let _ = kill(self.pid, Signal::SIGKILL);
            while matches!(
                waitpid(self.pid, Some(WaitPidFlag::__WALL)),
                Ok(WaitStatus::Stopped(..) | WaitStatus::PtraceEvent(..))
            ) {}
        }
    }

    /// Waits for the next trap. Anything else ends the run.
    fn wait(&mut self, deadline: Option<Instant>) -> Result<(), End> {
        let mut pause = Duration::from_micros(20);
        let end = loop {
            match waitpid(self.pid, deadline.map(|_| WaitPidFlag::WNOHANG)) {
                Ok(WaitStatus::Stopped(_, Signal::SIGTRAP)) => return Ok(()),
                Ok(WaitStatus::Stopped(_, signal)) => break End::from_signal(signal),
                Ok(WaitStatus::StillAlive) if deadline.is_some_and(|deadline| Instant::now() < deadline) => {
                    std::thread::sleep(pause);
                    pause = (pause * 2).min(Duration::from_millis(5));
                }
                Ok(WaitStatus::StillAlive) => break End::Unsupported("a library call that does not return".into()),
                Ok(WaitStatus::PtraceEvent(_, _, event)) => {
                    if let (true, Ok(child)) = (event != libc::PTRACE_EVENT_EXEC, ptrace::getevent(self.pid)) {
                        drop(Self { pid: Pid::from_raw(child as i32), is_alive: true });
                    }
                    break End::Unsupported("a call that starts a process or thread".into());
                }
                Err(nix::Error::EINTR) => {}
                _ => {
                    self.is_alive = false;
                    break End::Unsupported("a library call that ends the process".into());
                }
            }
        };
        self.end();
        Err(end)
    }
}

impl Drop for Tracee {
    fn drop(&mut self) {
        self.end();
    }
}

/// Gives this thread its cores back when dropped.
pub struct Pinned(CpuSet);

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}

pub struct Stepper {
    tracee: Tracee,
    memory: File,
    base: u64,
    imports: HashMap<u64, usize>,
    /// As the kernel last gave them, and as the recorder wants them.
    kernel_registers: libc::user_regs_struct,
    registers: Registers,
    /// Empty until asked for; then sent back before the next step.
    vectors: Vec<u8>,
}

fn fields(regs: &mut libc::user_regs_struct) -> [&mut u64; 18] {
    let libc::user_regs_struct {
        rax,
        rcx,
        rdx,
        rbx,
        rsp,
        rbp,
        rsi,
        rdi,
        r8,
        r9,
        r10,
        r11,
        r12,
        r13,
        r14,
        r15,
        eflags,
        rip,
        ..
    } = regs;
    [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, eflags, rip]
}

fn from_kernel(mut regs: libc::user_regs_struct) -> Registers {
    let [general @ .., flags, rip] = fields(&mut regs).map(|field| *field);
    Registers { general, flags, rip }
}

fn lost(error: impl std::fmt::Display) -> End {
    End::Unsupported(format!("a failure of ptrace ({error})"))
}

fn spawn(build: &Build) -> Result<Tracee, Error> {
    let mut command = Command::new(&build.path);
    command.env("LD_BIND_NOW", "1").stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
    // SAFETY: between fork and exec the closure makes only system calls.
    unsafe {
        command.pre_exec(|| {
            nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?;
            setrlimit(Resource::RLIMIT_CORE, 0, 0)?;
            // No exec fails with this number, so it tells a refusal of ptrace from one to run the file.
            ptrace::traceme().map_err(|_| io::Error::from_raw_os_error(libc::ENOTRECOVERABLE))
        });
    }
    match command.spawn() {
        Ok(child) => Ok(Tracee { pid: Pid::from_raw(child.id() as i32), is_alive: true }),
        Err(error) if error.raw_os_error() == Some(libc::ENOTRECOVERABLE) => {
            Err(Error::PtraceForbidden(io::Error::other("PTRACE_TRACEME was refused")))
        }
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(io::Error::other(format!("{error}; set TMPDIR to a folder that allows programs to run")).into())
        }
        Err(error) => Err(error.into()),
    }
}

impl Stepper {
    /// Starts the executable, and stops it when the system's loader is done and none of its own code has run.
    pub fn start(build: &Build) -> Result<Self, Error> {
        let mut tracee = spawn(build)?;
        let failed = |end: End| Error::Process(io::Error::other(format!("it did not reach its entry point: {end:?}")));
        let forbidden = |error: nix::Error| Error::PtraceForbidden(error.into());
        tracee.wait(None).map_err(failed)?;
        let offspring = Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK | Options::PTRACE_O_TRACECLONE;
        ptrace::setoptions(tracee.pid, Options::PTRACE_O_EXITKILL | Options::PTRACE_O_TRACEEXEC | offspring)
            .map_err(forbidden)?;
        let memory = File::options()
            .read(true)
            .write(true)
            .open(format!("/proc/{}/mem", tracee.pid))
            .map_err(Error::PtraceForbidden)?;

        let auxiliary = std::fs::read(format!("/proc/{}/auxv", tracee.pid))?;
        let words: Vec<u64> = auxiliary.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        let entry = words.chunks_exact(2).find(|pair| pair[0] == libc::AT_ENTRY).map_or(0, |pair| pair[1]);
        let mut first_byte = [0];
        memory.read_exact_at(&mut first_byte, entry)?;
        memory.write_all_at(&[0xcc], entry)?;
        ptrace::cont(tracee.pid, None).map_err(forbidden)?;
        tracee.wait(Some(Instant::now() + PATIENCE)).map_err(failed)?;
        memory.write_all_at(&first_byte, entry)?;

        let kernel_registers = ptrace::getregs(tracee.pid).map_err(forbidden)?;
        let (base, registers) = (entry - build.executable.entry, from_kernel(kernel_registers));
        let mut stepper =
            Self { tracee, memory, base, imports: HashMap::new(), kernel_registers, registers, vectors: Vec::new() };
        for (slot, fixup) in &build.executable.fixups {
            if let Fixup::Import(import) | Fixup::Optional(import) = fixup {
                let address = stepper.read_word(base + slot).map_err(failed)?;
                stepper.imports.extend((address != 0).then_some((address, *import)));
            }
        }
        Ok(stepper)
    }

    pub fn is_alive(&self) -> bool {
        self.tracee.is_alive
    }

    /// Keeps tracer and tracee on one core, where a step costs less than half as much.
    pub fn share_core(&self) -> Option<Pinned> {
        let (before, mut one) = (sched_getaffinity(THIS_THREAD).ok()?, CpuSet::new());
        one.set(sched_getcpu().ok()?).ok()?;
        sched_setaffinity(self.tracee.pid, &one).and(sched_setaffinity(THIS_THREAD, &one)).ok()?;
        Some(Pinned(before))
    }

    fn transfer_vectors(&mut self, request: libc::c_uint) -> Result<usize, End> {
        let mut vector = libc::iovec { iov_base: self.vectors.as_mut_ptr().cast(), iov_len: self.vectors.len() };
        // SAFETY: the kernel touches at most `iov_len` bytes at `iov_base`, which `self.vectors` owns.
        let result = unsafe { libc::ptrace(request, self.tracee.pid.as_raw(), NT_X86_XSTATE, &raw mut vector) };
        nix::Error::result(result).map(|_| vector.iov_len).map_err(lost)
    }

    fn resume(
        &mut self,
        request: fn(Pid, Option<Signal>) -> nix::Result<()>,
        deadline: Option<Instant>,
    ) -> Result<(), End> {
        let pid = self.tracee.pid;
        if self.registers != from_kernel(self.kernel_registers) {
            let wanted = self.registers.general.into_iter().chain([self.registers.flags, self.registers.rip]);
            fields(&mut self.kernel_registers).into_iter().zip(wanted).for_each(|(field, value)| *field = value);
            ptrace::setregs(pid, self.kernel_registers).map_err(lost)?;
        }
        if !self.vectors.is_empty() {
            self.transfer_vectors(libc::PTRACE_SETREGSET)?;
            self.vectors.clear();
        }
        request(pid, None).map_err(lost)?;
        self.tracee.wait(deadline)?;
        self.kernel_registers = ptrace::getregs(pid).map_err(lost)?;
        self.registers = from_kernel(self.kernel_registers);
        Ok(())
    }
}

impl Cpu for Stepper {
    fn base(&self) -> u64 {
        self.base
    }

    fn import_at(&self, address: u64) -> Option<usize> {
        self.imports.get(&address).copied()
    }

    fn registers(&mut self) -> &mut Registers {
        &mut self.registers
    }

    fn vectors(&mut self) -> Result<&mut [u8], End> {
        if self.vectors.is_empty() {
            self.vectors.resize(XSAVE_SIZE, 0);
            let length = self.transfer_vectors(libc::PTRACE_GETREGSET)?;
            self.vectors.truncate(length);
        }
        Ok(&mut self.vectors)
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        self.memory.read_exact_at(bytes, address).map_err(|_| End::segfault())
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.memory.write_all_at(bytes, address).map_err(|_| End::segfault())
    }

    fn permit(&self, _: u64, _: u64, _: bool) -> Result<(), End> {
        Ok(())
    }

    fn advance(&mut self, code: &mut Code) -> Result<u32, End> {
        let start = self.registers.rip;
        let instruction = code.at(start)?.instruction;
        self.resume(ptrace::step, None)?;
        // A step ends after each round of a string instruction, and may end partway through a gather.
        while self.registers.rip == start && (instruction.is_string_instruction() || instruction.is_vsib()) {
            self.resume(ptrace::step, None)?;
        }
        Ok(1)
    }

    fn run_library(&mut self, trap: u64, deadline: Option<Instant>) -> Result<(), End> {
        let slot = self.registers.stack_pointer();
        let caller = self.read_word(slot)?;
        self.write(slot, &trap.to_le_bytes())?;
        let patience = Instant::now() + PATIENCE;
        let outcome = self.resume(ptrace::cont, Some(deadline.map_or(patience, |deadline| deadline.min(patience))));
        if outcome.is_err() && deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(End::OutOfTime);
        }
        outcome?;
        if self.registers.rip != trap + 1 {
            return Err(End::Crashed("SIGTRAP".into()));
        }
        self.registers.rip = caller;
        Ok(())
    }
}
