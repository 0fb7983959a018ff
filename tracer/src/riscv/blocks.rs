//! Copies of instructions for the monitor to run.
//!
//! The monitor borrows `tp`, which no program changes, to enter and leave a block. So a block that may read it sets it
//! first. Each instruction is copied in its 32-bit form.

use super::data_flow::{data_flow, general};
use super::decode::Detail;
use super::word::opcode::{AUIPC, JALR, LOAD, LUI, OP_IMM, STORE};
use super::word::{A0, TP, Word, ZERO, funct3, split};
use crate::qemu::{Ending, Located, Places, SPARE, THREAD_POINTER};

/// How many bytes [`Block::leave`] writes.
const EXIT_LENGTH: i32 = 6 * 4;

struct Block {
    places: Places,
    words: Vec<Word>,
}

impl Block {
    /// Adds an `auipc` that brings `register` near `address`. Returns what the next instruction has to add.
    fn approach(&mut self, register: u8, address: u64) -> Option<i32> {
        let here = self.places.block + 4 * self.words.len() as u64;
        let (upper, lower) = split(address.wrapping_sub(here) as i64)?;
        self.words.push(Word::u_type(AUIPC, register, upper));
        Some(lower)
    }

    fn copy(&mut self, address: u64, word: Word) -> Option<()> {
        if word.opcode() == AUIPC {
            let rest = self.approach(word.rd(), address.wrapping_add_signed(word.immediate()))?;
            self.words.push(Word::i_type(OP_IMM, funct3::ADD, word.rd(), word.rd(), rest));
        } else {
            self.words.push(word);
        }
        Some(())
    }

    /// The monitor expects the exit's number in `a0`, and the program's `a0` in its spare word.
    fn leave(&mut self, exit: u32) -> Option<()> {
        let (rest, (upper, lower)) = (self.approach(TP, self.places.control + SPARE)?, split(exit.into())?);
        self.words.extend([
            Word::s_type(STORE, funct3::DOUBLE, TP, A0, rest),
            Word::u_type(LUI, A0, upper),
            Word::i_type(OP_IMM, funct3::ADD, A0, A0, lower),
        ]);
        let rest = self.approach(TP, self.places.exit)?;
        self.words.push(Word::i_type(JALR, 0, ZERO, TP, rest));
        Some(())
    }
}

pub fn copy_block(body: &[Located<Detail>], ending: Ending<Detail>, places: Places) -> Option<Vec<u8>> {
    let mut block = Block { places, words: Vec::new() };
    let branch = if let Ending::Branch { branch, .. } = ending { Some(branch) } else { None };
    let (mut read, mut written) = (0, 0);
    for flow in body.iter().map(|(_, it)| it).chain(branch).map(|it| data_flow(it.detail.word)) {
        read |= flow.inputs | flow.address | flow.stored | flow.decides;
        written |= flow.outputs | flow.loaded;
    }
    if written & general(TP) != 0 {
        return None;
    }
    if read & general(TP) != 0 {
        let rest = block.approach(TP, places.control + THREAD_POINTER)?;
        block.words.push(Word::i_type(LOAD, funct3::DOUBLE, TP, TP, rest));
    }
    body.iter().try_for_each(|(address, it)| block.copy(*address, it.detail.word))?;
    match ending {
        Ending::Exit(exit) => block.leave(exit)?,
        Ending::Branch { branch, taken, not_taken } => {
            let word = branch.detail.word;
            block.words.push(Word::branch(word.funct3(), word.rs1(), word.rs2(), 4 + EXIT_LENGTH));
            block.leave(not_taken)?;
            block.leave(taken)?;
        }
    }
    Some(block.words.iter().flat_map(|word| word.0.to_le_bytes()).collect())
}
