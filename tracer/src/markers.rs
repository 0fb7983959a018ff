//! The instructions that show where a statement of inline assembly starts and ends in a reference build. They do nothing.

use crate::Target;

/// One byte of a marker is this, or the properties of the statement that starts.
const END: u8 = 0x10;
const CLOBBERS_MEMORY: u8 = 1;
const HAS_OPEN_OPERAND: u8 = 2;
/// How far a statement's end is looked for.
const LONGEST_STATEMENT: usize = 1 << 16;

/// The bytes of a marker before and after that one.
fn frame(target: Target) -> [&'static [u8]; 2] {
    match target {
        // A `nopl` with a displacement that no assembler pads with.
        Target::X86_64 => [&[0x0f, 0x1f, 0x84, 0x00, b'a', b's', b'm'], &[]],
        // `movz xzr, #constant`.
        Target::Aarch64 => [&[0xff], &[0x8c, 0xd2]],
        // `slti zero, zero, constant`, a hint that is set aside for custom use.
        Target::Riscv64 => [&[0x13, 0x20, 0xa0], &[]],
    }
}

/// An `asm` statement that the compiler may neither drop nor repeat.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statement {
    pub clobbers_memory: bool,
    /// The compiler chooses whether some operand is in memory, so that builds may differ in what the statement accesses.
    pub has_open_operand: bool,
}

impl Statement {
    pub fn new(clobbers_memory: bool, has_open_operand: bool) -> Self {
        Self { clobbers_memory, has_open_operand }
    }

    /// [`Self::markers_for`] x86-64.
    pub fn markers(self) -> [String; 2] {
        self.markers_for(Target::X86_64)
    }

    /// The assembler directives that go before and after its template.
    pub fn markers_for(self, target: Target) -> [String; 2] {
        let start =
            u8::from(self.clobbers_memory) * CLOBBERS_MEMORY + u8::from(self.has_open_operand) * HAS_OPEN_OPERAND;
        let [before, after] = frame(target);
        [start, END].map(|meaning| {
            let bytes: Vec<_> = [before, &[meaning], after].concat().iter().map(u8::to_string).collect();
            format!(".byte {}", bytes.join(","))
        })
    }
}

/// `Some` if `code` starts with a marker, and then the statement if it is the one before it.
pub(crate) fn marker_at(target: Target, code: &[u8]) -> Option<Option<Statement>> {
    let [before, after] = frame(target);
    match *code.strip_prefix(before)?.split_first().filter(|(_, rest)| rest.starts_with(after))?.0 {
        END => Some(None),
        start => Some(Some(Statement::new(start & CLOBBERS_MEMORY != 0, start & HAS_OPEN_OPERAND != 0))),
    }
}

/// How many bytes come before the end marker of the statement that `code` starts with.
pub(crate) fn length_of_statement(target: Target, code: &[u8]) -> usize {
    (0..code.len().min(LONGEST_STATEMENT)).find(|&at| marker_at(target, &code[at..]) == Some(None)).unwrap_or(0)
}
