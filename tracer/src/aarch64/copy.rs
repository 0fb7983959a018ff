//! Writes a block for the monitor, which borrows x30 as `monitor.s` describes.

use super::decode::Detail;
use super::word::{Group, LENGTH, LINK_REGISTER as BORROWED, Word};
use crate::qemu::{ENTRY, Ending, Located, Places, SPARE};

/// In instructions.
const EXIT_LENGTH: u32 = 5;

/// The fields that may hold a general register's number.
fn register_fields(word: Word) -> [Option<u8>; 4] {
    let is_extraction = word.is(0x1f80_0000, 0x1380_0000);
    let has_offset = word.is(0x3b00_0000, 0x3900_0000);
    let count = match word.group() {
        Group::BranchOrSystem => 1,
        Group::Immediate if !is_extraction => 2,
        Group::Memory if has_offset => 2,
        _ => 4,
    };
    let fields = [word.rt(), word.rn(), word.rm(), word.rt2()];
    std::array::from_fn(|at| (at < count).then_some(fields[at]))
}

pub fn may_name_borrowed(word: Word) -> bool {
    register_fields(word).contains(&Some(BORROWED))
}

struct Writer {
    places: Places,
    words: Vec<u32>,
}

impl Writer {
    fn here(&self) -> u64 {
        self.places.block + LENGTH * self.words.len() as u64
    }

    /// `adrp`.
    fn page(&mut self, register: u8, address: u64) {
        let pages = (address >> 12).wrapping_sub(self.here() >> 12) as u32;
        self.words.push(0x9000_0000 | (pages & 3) << 29 | (pages >> 2 & 0x7ffff) << 5 | u32::from(register));
    }

    /// `adrp` and `add`.
    fn address(&mut self, register: u8, address: u64) {
        self.page(register, address);
        self.with_offset(0x9100_0000, register, register, address & 0xfff);
    }

    fn with_offset(&mut self, opcode: u32, register: u8, base: u8, offset: u64) {
        self.words.push(opcode | (offset as u32) << 10 | u32::from(base) << 5 | u32::from(register));
    }

    fn load(&mut self, register: u8, base: u8, offset: u64) {
        self.with_offset(0xf940_0000, register, base, offset / 8);
    }

    fn store(&mut self, register: u8, base: u8, offset: u64) {
        self.with_offset(0xf900_0000, register, base, offset / 8);
    }

    fn give_back_borrowed(&mut self) {
        self.page(BORROWED, self.places.control);
        self.load(BORROWED, BORROWED, SPARE);
    }

    /// After `word`, which is the block's only instruction. So any register that it does not name is as the log has it.
    fn borrow_again(&mut self, word: Word) {
        let other = (0..BORROWED).find(|number| !register_fields(word).contains(&Some(*number))).unwrap_or(0);
        self.page(other, self.places.control);
        self.store(BORROWED, other, SPARE);
        self.load(other, other, ENTRY);
        self.load(other, other, 8 * u64::from(other));
    }

    fn exit(&mut self, number: u32) {
        self.page(BORROWED, self.places.control);
        self.store(0, BORROWED, SPARE + 8);
        // `movz w0` and `movk w0`.
        self.words.extend([0x5280_0000 | (number & 0xffff) << 5, 0x72a0_0000 | number >> 16 << 5]);
        let distance = self.places.exit.wrapping_sub(self.here()) / LENGTH;
        self.words.push(0x1400_0000 | distance as u32 & 0x03ff_ffff);
    }

    fn literal_load(&mut self, word: Word, address: u64) {
        let opcode = match (word.bit(26), word.bits(31, 30)) {
            (false, 0b00) => 0xb940_0000,
            (false, 0b01) => 0xf940_0000,
            (false, 0b10) => 0xb980_0000,
            (true, 0b00) => 0xbd40_0000,
            (true, 0b01) => 0xfd40_0000,
            (true, 0b10) => 0x3dc0_0000,
            // A prefetch.
            _ => return,
        };
        self.address(BORROWED, address);
        self.with_offset(opcode, word.rt(), BORROWED, 0);
    }

    fn copy(&mut self, address: u64, word: Word) {
        // It would sign, check or strip x30.
        let authenticates = word.is(0xffff_ff1f, 0xd503_231f) || word.0 == 0xd503_20ff;
        if let Some(literal) = word.literal(address) {
            let is_for_borrowed = word.rt() == BORROWED && !word.bit(26);
            self.literal_load(word, literal);
            if is_for_borrowed {
                self.borrow_again(word);
            }
        } else if may_name_borrowed(word) {
            self.give_back_borrowed();
            self.relocate(address, word);
            self.borrow_again(word);
        } else if !authenticates {
            self.relocate(address, word);
        }
    }

    fn relocate(&mut self, address: u64, word: Word) {
        match word.address_made(address) {
            Some(page) if word.bit(31) => self.page(word.rt(), page),
            Some(made) => self.address(word.rt(), made),
            None => self.words.push(word.0),
        }
    }

    /// It jumps over the exit that follows it.
    fn branch(&mut self, word: Word) {
        let replaced = if word.is_branch_on_bit() {
            0x0007_ffe0
        } else if word.is_conditional_branch() {
            // With the bit that makes it a `bc`, which older emulators lack.
            0x00ff_fff0
        } else {
            0x00ff_ffe0
        };
        if may_name_borrowed(word) {
            self.give_back_borrowed();
        }
        self.words.push(word.0 & !replaced | (1 + EXIT_LENGTH) << 5);
    }
}

pub fn block(body: &[Located<Detail>], ending: Ending<Detail>, places: Places) -> Vec<u8> {
    let mut writer = Writer { places, words: Vec::with_capacity(body.len() + 16) };
    body.iter().for_each(|(address, it)| writer.copy(*address, it.detail.word));
    match ending {
        Ending::Exit(number) => writer.exit(number),
        Ending::Branch { branch, taken, not_taken } => {
            writer.branch(branch.detail.word);
            writer.exit(not_taken);
            writer.exit(taken);
        }
    }
    writer.words.into_iter().flat_map(u32::to_le_bytes).collect()
}
