//! As much of the GDB remote protocol as stepping needs.

use super::engine::Registers;
use nix::sys::signal::Signal;
use std::fmt::Write as _;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// The general registers and the program counter. The status register follows, if there is one.
const WORDS: usize = 33;
/// Its bits that are condition flags.
const FLAGS: u32 = 0xf000_0000;

pub struct Gdb {
    line: BufReader<UnixStream>,
    reply: Vec<u8>,
    status: Option<u32>,
}

fn bytes_of(digits: &[u8]) -> io::Result<Vec<u8>> {
    let digit = |digit: u8| char::from(digit).to_digit(16);
    let bytes = digits.as_chunks().0.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8));
    bytes.collect::<Option<_>>().ok_or_else(|| io::ErrorKind::InvalidData.into())
}

impl Gdb {
    pub fn new(stream: UnixStream) -> Self {
        Self { line: BufReader::new(stream), reply: Vec::new(), status: None }
    }

    pub fn set_patience(&self, patience: Duration) -> io::Result<()> {
        self.line.get_ref().set_read_timeout(Some(patience.max(Duration::from_millis(1))))
    }

    /// A reply is acknowledged along with the next request, which saves a round trip. The socket loses nothing, so
    /// replies' checksums are not looked at.
    fn ask(&mut self, request: &str) -> io::Result<&[u8]> {
        let checksum = request.bytes().fold(0, u8::wrapping_add);
        self.line.get_mut().write_all(format!("+${request}#{checksum:02x}").as_bytes())?;
        self.reply.clear();
        self.line.skip_until(b'$')?;
        self.line.read_until(b'#', &mut self.reply)?;
        self.line.read_exact(&mut [0; 2])?;
        self.reply.pop();
        Ok(&self.reply)
    }

    /// Returns the signal that stopped the program. It is not delivered.
    fn resume(&mut self, request: &str) -> io::Result<Option<Signal>> {
        let [b'T' | b'S', high, low, ..] = *self.ask(request)? else { return Err(io::ErrorKind::UnexpectedEof.into()) };
        Ok(match bytes_of(&[high, low])?[0] {
            4 => Some(Signal::SIGILL),
            5 => Some(Signal::SIGTRAP),
            6 => Some(Signal::SIGABRT),
            8 => Some(Signal::SIGFPE),
            10 => Some(Signal::SIGBUS),
            11 => Some(Signal::SIGSEGV),
            _ => None,
        })
    }

    /// `None` if a signal from outside came before the instruction ran.
    pub fn step(&mut self) -> io::Result<Option<Signal>> {
        self.resume("s")
    }

    pub fn run(&mut self) -> io::Result<Option<Signal>> {
        self.resume("c")
    }

    pub fn registers(&mut self) -> io::Result<Registers> {
        let bytes = bytes_of(self.ask("g")?)?;
        let (words, rest) = bytes.split_at_checked(8 * WORDS).ok_or(io::ErrorKind::InvalidData)?;
        let [general @ .., program_counter]: [u64; WORDS] =
            std::array::from_fn(|at| u64::from_le_bytes(words.as_chunks().0[at]));
        self.status = rest.first_chunk().map(|status| u32::from_le_bytes(*status));
        Ok(Registers { general, program_counter, flags: (self.status.unwrap_or(0) & FLAGS).into() })
    }

    pub fn set_registers(&mut self, registers: &Registers) -> io::Result<()> {
        let mut request = String::from("G");
        for word in registers.general.iter().chain([&registers.program_counter]) {
            let _ = write!(request, "{:016x}", word.swap_bytes());
        }
        if let Some(status) = self.status {
            let _ = write!(request, "{:08x}", (status & !FLAGS | registers.flags as u32).swap_bytes());
        }
        if self.ask(&request)? == b"OK" { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }
}
