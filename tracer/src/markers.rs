//! The instructions that show where a statement of inline assembly starts and ends in a reference build. They do nothing.

use crate::x86::MARKER;

/// The last byte of a marker is this, or the properties of the statement that starts.
const END: u8 = 0x10;
const CLOBBERS_MEMORY: u8 = 1;
const HAS_OPEN_OPERAND: u8 = 2;
/// How far a statement's end is looked for.
const LONGEST_STATEMENT: usize = 1 << 16;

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

    /// The assembler directives that go before and after its template.
    pub fn markers(self) -> [String; 2] {
        let start =
            u8::from(self.clobbers_memory) * CLOBBERS_MEMORY + u8::from(self.has_open_operand) * HAS_OPEN_OPERAND;
        [start, END].map(|last| format!(".byte {}{last}", MARKER.map(|byte| format!("{byte},")).concat()))
    }
}

/// `Some` if `code` starts with a marker, and then the statement if it is the one before it.
pub(crate) fn marker_at(code: &[u8]) -> Option<Option<Statement>> {
    match *code.strip_prefix(&MARKER)?.first()? {
        END => Some(None),
        last => Some(Some(Statement::new(last & CLOBBERS_MEMORY != 0, last & HAS_OPEN_OPERAND != 0))),
    }
}

/// How many bytes come before the end marker of the statement that `code` starts with.
pub(crate) fn length_of_statement(code: &[u8]) -> usize {
    (0..code.len().min(LONGEST_STATEMENT)).find(|&at| marker_at(&code[at..]) == Some(None)).unwrap_or(0)
}
