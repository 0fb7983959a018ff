//! The engine that single-steps the real executable under ptrace.

use super::decode::Code;
use super::engine::Engine;
use super::registers::{Registers, XSAVE_SIZE, reset_mxcsr, thread_storage};
use crate::cpu::Memory;
use crate::process_memory::{PATIENCE, ProcessMemory};
use crate::tracee::{Resume, Tracee, lost, spawn};
use crate::{Build, End, Error};
use nix::libc;
use nix::sys::ptrace::{self, Options};
use std::io;
use std::ops::Range;
use std::time::Instant;

const NT_X86_XSTATE: usize = 0x202;

pub struct Stepper {
    pub tracee: Tracee,
    memory: ProcessMemory,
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
    Registers { general, flags, rip, thread_pointer: regs.fs_base }
}

impl Stepper {
    /// Starts the executable, and stops it when the system's loader is done and none of its own code has run.
    pub fn start(build: &Build) -> Result<Self, Error> {
        let mut tracee = spawn(build)?;
        let failed = |end: End| Error::Process(io::Error::other(format!("it did not reach its entry point: {end:?}")));
        let forbidden = |error: nix::Error| Error::PtraceForbidden(error.into());
        tracee.wait(ptrace::cont, None).map_err(failed)?;
        let offspring = Options::PTRACE_O_TRACEFORK | Options::PTRACE_O_TRACEVFORK | Options::PTRACE_O_TRACECLONE;
        ptrace::setoptions(tracee.pid, Options::PTRACE_O_EXITKILL | Options::PTRACE_O_TRACEEXEC | offspring)
            .map_err(forbidden)?;

        let auxiliary = std::fs::read(format!("/proc/{}/auxv", tracee.pid))?;
        let words: Vec<u64> = auxiliary.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word)).collect();
        let entry = words.chunks_exact(2).find(|pair| pair[0] == libc::AT_ENTRY).map_or(0, |pair| pair[1]);
        let mut memory = ProcessMemory::open(tracee.pid, build, entry.wrapping_sub(build.executable.entry), 0)?;
        let mut first_byte = [0];
        memory.read(entry, &mut first_byte).and_then(|()| memory.write(entry, &[0xcc])).map_err(failed)?;
        ptrace::cont(tracee.pid, None).map_err(forbidden)?;
        tracee.wait(ptrace::cont, Some(Instant::now() + PATIENCE)).map_err(failed)?;
        memory.write(entry, &first_byte).map_err(failed)?;

        let kernel_registers = ptrace::getregs(tracee.pid).map_err(forbidden)?;
        let registers = from_kernel(kernel_registers);
        memory.thread_storage = thread_storage(&build.executable, registers.thread_pointer);
        let mut stepper = Self { vectors: Vec::new(), tracee, memory, kernel_registers, registers };
        if let Some(errno_location) = stepper.memory.meet_library(build).map_err(failed)? {
            stepper.registers.rip = errno_location;
            stepper.run_library(stepper.base() + build.trap, None).map_err(failed)?;
            stepper.memory.errno = Some(stepper.registers.general[Registers::RAX]);
        }
        Ok(stepper)
    }

    fn transfer_vectors(&mut self, request: libc::c_uint) -> Result<usize, End> {
        let mut vector = libc::iovec { iov_base: self.vectors.as_mut_ptr().cast(), iov_len: self.vectors.len() };
        // SAFETY: the kernel touches at most `iov_len` bytes at `iov_base`, which `self.vectors` owns.
        let result = unsafe { libc::ptrace(request, self.tracee.pid.as_raw(), NT_X86_XSTATE, &raw mut vector) };
        nix::Error::result(result).map(|_| vector.iov_len).map_err(lost)
    }

    fn resume(&mut self, request: Resume, deadline: Option<Instant>) -> Result<(), End> {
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
        self.tracee.wait(request, deadline)?;
        self.kernel_registers = ptrace::getregs(pid).map_err(lost)?;
        self.registers = from_kernel(self.kernel_registers);
        Ok(())
    }
}

impl Memory for Stepper {
    fn base(&self) -> u64 {
        self.memory.base()
    }

    fn import_at(&self, address: u64) -> Option<usize> {
        self.memory.import_at(address)
    }

    fn thread_storage(&self) -> Range<u64> {
        self.memory.thread_storage()
    }

    fn errno_address(&self) -> Option<u64> {
        self.memory.errno_address()
    }

    fn read(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        self.memory.read(address, bytes)
    }

    fn write(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        self.memory.write(address, bytes)
    }

    fn permit(&self, address: u64, size: u64, writes: bool) -> Result<(), End> {
        self.memory.permit(address, size, writes)
    }
}

impl Engine for Stepper {
    fn registers(&self) -> &Registers {
        &self.registers
    }

    fn registers_mut(&mut self) -> &mut Registers {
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

    fn reset_floating_point(&mut self) {
        // A process that is lost shows at its next step.
        let Ok(state) = self.vectors() else { return };
        reset_mxcsr(state);
        // The control word as `fninit` leaves it, then the status and the tags.
        state[..5].copy_from_slice(&[0x7f, 0x03, 0, 0, 0]);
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
