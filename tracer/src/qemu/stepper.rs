//! The engine that single-steps the real executable, through qemu's GDB server.

use super::code::Code;
use super::emulator::Emulator;
use super::engine::{Engine, Registers};
use super::gdb::Gdb;
use super::guest::Guest;
use super::instruction::Transfer;
use crate::arena::Arena;
use crate::cpu::Memory;
use crate::process_memory::{PATIENCE, ProcessMemory};
use crate::{Build, End, Error};
use nix::sys::signal::Signal;
use std::fs::{File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Where the guest's address 0 lies in qemu's process, whose memory is far quicker to reach than by the protocol.
const GUEST_SHIFT: u64 = 1 << 44;

type Resume = fn(&mut Gdb) -> io::Result<Option<Signal>>;

/// What it takes to call the runtime's helpers, at run-time addresses.
struct Helpers {
    argument: usize,
    link: usize,
    trap: u64,
    save_vectors: u64,
    load_vectors: u64,
    /// Memory for them to use.
    area: u64,
}

pub struct Stepper {
    build: Arc<Build>,
    emulator: Emulator,
    gdb: Gdb,
    memory: ProcessMemory,
    helpers: Helpers,
    thread_pointer: u64,
    /// As qemu last gave them, and as the recorder wants them.
    qemu_registers: Registers,
    registers: Registers,
    /// Likewise. `vectors` means nothing unless `has_vectors`.
    qemu_vectors: Vec<u8>,
    vectors: Vec<u8>,
    has_vectors: bool,
}

/// The socket lies in a folder that only this user can enter, and that is gone again before the program runs.
fn connect<G: Guest>(build: &Build) -> Result<(Emulator, Gdb), Error> {
    let folder = tempfile::Builder::new().prefix("cmmfuzz-").permissions(Permissions::from_mode(0o700)).tempdir()?;
    // The folder's own path may be too long for a socket's.
    let handle = File::open(folder.path())?;
    let socket = format!("/proc/{}/fd/{}/gdb", std::process::id(), handle.as_raw_fd());
    let program = std::path::absolute(&build.path)?;
    let mut emulator = Emulator::start::<G>(build, |command| {
        command.args(["-B", &GUEST_SHIFT.to_string(), "-E", "LD_BIND_NOW=1", "-g", &socket]).arg(program);
        command.stdin(Stdio::null()).stdout(Stdio::null());
    })?;
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Ok(stream) = UnixStream::connect(&socket) {
            return Ok((emulator, Gdb::new(stream)));
        }
        if emulator.has_ended() || Instant::now() >= deadline {
            return Err(emulator.failure_to_start());
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

impl Stepper {
    /// Starts the executable, and stops it when the loader is done: its entry point is the trap.
    pub fn start<G: Guest>(build: &Arc<Build>) -> Result<Self, Error> {
        let (mut emulator, mut gdb) = connect::<G>(build)?;
        gdb.set_patience(PATIENCE)?;
        let (Ok(Some(Signal::SIGTRAP)), Ok(registers)) = (gdb.run(), gdb.registers()) else {
            return Err(emulator.failure_to_start());
        };
        let base = registers.program_counter.wrapping_sub(build.trap);
        let helper = |name| build.runtime_symbol(name).map(|symbol| base + symbol.start);
        let helpers = Helpers {
            argument: G::FIRST_ARGUMENT,
            link: G::LINK_REGISTER,
            trap: registers.program_counter,
            save_vectors: helper("cmmfuzz_save_vectors")?,
            load_vectors: helper("cmmfuzz_load_vectors")?,
            area: Arena::new(&build.arena, base).thread_area.start,
        };
        let mut stepper = Self {
            memory: ProcessMemory::open(emulator.pid(), build, base, GUEST_SHIFT)?,
            build: Arc::clone(build),
            emulator,
            gdb,
            helpers,
            thread_pointer: 0,
            qemu_registers: registers,
            registers,
            qemu_vectors: Vec::new(),
            vectors: vec![0; G::VECTOR_BYTES],
            has_vectors: false,
        };
        let thread_pointer = helper("cmmfuzz_thread_pointer")?;
        stepper.meet_library::<G>(build, thread_pointer).map_err(|_| stepper.emulator.failure_to_start())?;
        Ok(stepper)
    }

    fn meet_library<G: Guest>(&mut self, build: &Build, thread_pointer: u64) -> Result<(), End> {
        self.thread_pointer = self.call_helper(thread_pointer)?;
        self.memory.thread_storage = G::thread_storage(&build.executable, self.thread_pointer);
        if let Some(errno_location) = self.memory.meet_library(build)? {
            self.memory.errno = Some(self.call_helper(errno_location)?);
        }
        Ok(())
    }

    /// Ends qemu, since the line to it is broken.
    fn lost(&mut self, error: &io::Error) -> End {
        let end = self.emulator.end();
        match error.kind() {
            io::ErrorKind::WouldBlock => End::Unsupported("a library call that does not return".into()),
            _ => end,
        }
    }

    fn lacking(&self, address: u64) -> End {
        let instruction = self.build.instruction(address.wrapping_sub(self.memory.base()) as u32);
        End::Unsupported(format!("the instruction `{instruction}`, which the installed qemu lacks"))
    }

    /// Waits for the next trap. Any other fault ends the run.
    fn resume(&mut self, request: Resume) -> Result<(), End> {
        loop {
            match request(&mut self.gdb).map_err(|error| self.lost(&error))? {
                None => {}
                Some(Signal::SIGTRAP) => return Ok(()),
                Some(signal) => {
                    let lacked = self.gdb.registers().ok().filter(|_| signal == Signal::SIGILL);
                    self.emulator.end();
                    return Err(lacked.map_or(End::from_signal(signal), |at| self.lacking(at.program_counter)));
                }
            }
        }
    }

    /// Resumes `count` times from `registers`, and returns the registers after that.
    fn run_from(&mut self, registers: Registers, request: Resume, count: u32) -> Result<Registers, End> {
        if registers != self.qemu_registers {
            self.gdb.set_registers(&registers).map_err(|error| self.lost(&error))?;
        }
        (0..count).try_for_each(|_| self.resume(request))?;
        self.qemu_registers = self.gdb.registers().map_err(|error| self.lost(&error))?;
        Ok(self.qemu_registers)
    }

    /// The program's general registers stay as they are.
    fn call_helper(&mut self, address: u64) -> Result<u64, End> {
        let Helpers { argument, link, trap, area, .. } = self.helpers;
        let mut registers = Registers { program_counter: address, ..self.registers };
        (registers.general[argument], registers.general[link]) = (area, trap);
        Ok(self.run_from(registers, Gdb::run, 1)?.general[argument])
    }

    fn run_program(&mut self, request: Resume, count: u32) -> Result<(), End> {
        if std::mem::take(&mut self.has_vectors) && self.vectors != self.qemu_vectors {
            self.memory.write(self.helpers.area, &self.vectors)?;
            self.call_helper(self.helpers.load_vectors)?;
        }
        self.qemu_vectors.clear();
        self.registers = self.run_from(self.registers, request, count)?;
        Ok(())
    }
}

impl Engine for Stepper {
    type Memory = ProcessMemory;

    fn memory(&mut self) -> &mut ProcessMemory {
        &mut self.memory
    }

    fn emulator(&self) -> &Emulator {
        &self.emulator
    }

    fn registers(&self) -> &Registers {
        &self.registers
    }

    fn registers_mut(&mut self) -> &mut Registers {
        &mut self.registers
    }

    fn thread_pointer(&self) -> u64 {
        self.thread_pointer
    }

    fn vectors(&mut self) -> Result<&mut [u8], End> {
        if !self.has_vectors {
            self.call_helper(self.helpers.save_vectors)?;
            self.memory.read(self.helpers.area, &mut self.vectors)?;
            self.qemu_vectors.clone_from(&self.vectors);
            self.has_vectors = true;
        }
        Ok(&mut self.vectors)
    }

    fn begin_run(&mut self) {
        self.vectors.fill(0);
        self.has_vectors = true;
    }

    /// Fetching the registers costs as much as a step, so it is put off while nobody would look at them.
    fn advance<G: Guest>(&mut self, code: &mut Code<G>) -> Result<u32, End> {
        let (mut address, mut count) = (self.registers.program_counter, 1);
        let mut last = code.at(address)?.instruction;
        while last.transfer == Transfer::Next && !code.watches_stack() {
            address += u64::from(last.length);
            match code.at(address) {
                Ok(next) if !next.is_watched => (last, count) = (next.instruction, count + 1),
                _ => break,
            }
        }
        self.run_program(Gdb::step, count)?;
        Ok(count)
    }

    fn run_to(&mut self, trap: u64, deadline: Option<Instant>) -> Result<(), End> {
        let left = deadline.map_or(PATIENCE, |deadline| deadline.saturating_duration_since(Instant::now()));
        self.gdb.set_patience(left.min(PATIENCE)).map_err(|error| self.lost(&error))?;
        let outcome = self.run_program(Gdb::run, 1);
        if outcome.is_err() && deadline.is_some_and(|deadline| Instant::now() >= deadline) {
            return Err(End::OutOfTime);
        }
        outcome?;
        self.gdb.set_patience(PATIENCE).map_err(|error| self.lost(&error))?;
        if self.registers.program_counter != trap {
            return Err(End::Crashed("SIGTRAP".into()));
        }
        Ok(())
    }
}
