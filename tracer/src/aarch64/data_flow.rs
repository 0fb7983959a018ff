//! Which registers an instruction's results come from. They are read from its text, which names every one.

use super::atomics::{Atomic, Holder};
use super::comparisons::{condition_read, is_of_predicates, sets_flags, uses_carry};
use super::decode::Detail;
use super::mops::Mops;
use super::text::{Text, text_of};
use super::word::{Group, LINK_REGISTER, STACK_POINTER, Word, ZERO_REGISTER};
use crate::cpu::{AtomicOperation, DataFlow, Movement, RegisterRoles, RegisterSet, low_bytes};
use crate::qemu::{Destination, Instruction, Transfer};

/// The general registers have the bits of their numbers.
const FIRST_VECTOR: u32 = 32;
const FIRST_PREDICATE: u32 = 64;
const FLAGS: RegisterSet = 1 << 80;
const ISB: u32 = 0xd503_30df;

pub const ROLES: RegisterRoles = RegisterRoles {
    arguments: &[0, 1, 2, 3, 4, 5, 6, 7],
    results: &[0, 1, FIRST_VECTOR as usize],
    frame: 1 << STACK_POINTER | 1 << 29,
};

/// The starts of the mnemonics that have no destination, and of those that replace a vector or keep part of an integer.
const COMPARISONS: [&str; 9] = ["cmp", "cmn", "tst", "ccmp", "ccmn", "fcmp", "fccmp", "ptest", "msr"];
const REPLACING: [&str; 7] = ["mov", "fmov", "mvni", "dup", "scvtf", "ucvtf", "ptrue"];
const UPDATING: [&str; 8] = ["movk", "bf", "inc", "dec", "sqinc", "sqdec", "uqinc", "uqdec"];

fn register(token: &str) -> Option<RegisterSet> {
    let (letter, digits) = token.split_at_checked(1)?;
    match (letter, digits.parse::<u32>()) {
        _ if matches!(token, "sp" | "wsp") => Some(1 << STACK_POINTER),
        _ if matches!(token, "xzr" | "wzr") => Some(0),
        _ if token == "nzcv" => Some(FLAGS),
        ("x" | "w", Ok(number @ 0..31)) => Some(1 << number),
        ("b" | "h" | "s" | "d" | "q" | "v" | "z", Ok(number @ 0..32)) => Some(1 << (FIRST_VECTOR + number)),
        ("p", Ok(number @ 0..16)) => Some(1 << (FIRST_PREDICATE + number)),
        _ => None,
    }
}

fn registers_in(operands: &str) -> impl Iterator<Item = RegisterSet> {
    operands.split(|it: char| !it.is_ascii_alphanumeric()).filter_map(register)
}

fn union(sets: impl Iterator<Item = RegisterSet>) -> RegisterSet {
    sets.fold(0, |all, set| all | set)
}

fn of_atomic(atomic: Atomic) -> DataFlow {
    let set = |holder: Option<Holder>| {
        let numbers = holder.into_iter().flat_map(|(low, high)| [Some(low), high]).flatten();
        union(numbers.filter(|number| *number != ZERO_REGISTER).map(|number| 1 << number))
    };
    let (base, operand, result) = (1 << atomic.base, set(atomic.operand), set(atomic.result));
    let updated = if atomic.writeback == 0 { 0 } else { base };
    let flow = DataFlow { address: base, stored: operand, inputs: updated, outputs: updated, ..DataFlow::default() };
    match atomic.operation {
        AtomicOperation::ClearExclusive => DataFlow::default(),
        AtomicOperation::StoreExclusive => DataFlow { outputs: result, ..flow },
        AtomicOperation::CompareExchange { .. } => DataFlow { stored: operand | result, loaded: result, ..flow },
        _ => DataFlow { loaded: result, ..flow },
    }
}

fn of_access(Text { mnemonic, operands, .. }: &Text) -> DataFlow {
    let (data, memory) = operands.split_once(", [").unwrap_or((operands, ""));
    let (within, after) = memory.split_once(']').unwrap_or((memory, ""));
    // A list of vectors is followed by the lane, or by the predicate that governs it.
    let (data, rest) = data.split_once('}').unwrap_or((data, ""));
    let mut flow = DataFlow { address: union(registers_in(within).chain(registers_in(rest))), ..DataFlow::default() };
    if mnemonic.starts_with("st") {
        flow.stored = union(registers_in(data));
    } else {
        flow.loaded = union(registers_in(data));
    }
    if !after.is_empty() {
        flow.outputs = registers_in(within).next().unwrap_or(0);
        flow.inputs = flow.outputs | union(registers_in(after));
    }
    if rest.starts_with('[') {
        flow.inputs |= flow.loaded;
        flow.outputs |= flow.loaded;
        flow.doubtful = flow.loaded;
    }
    flow
}

fn movement(word: Word) -> Option<Movement> {
    let (size, rotation, last) = (if word.bit(31) { 64 } else { 32 }, word.bits(21, 16), word.bits(15, 10));
    // `and` with a mask of the low bits.
    if word.is(0x7f80_0000, 0x1200_0000) && rotation == 0 && word.bit(22) == word.bit(31) && last < size as u32 {
        return Movement::shifting(u64::from(last) / 8 + 1, 0);
    }
    // `and` or `orr`, which `mov` is too, of a constant or of a register that is not shifted.
    if word.is(0x5f80_0000, 0x1200_0000) || word.is(0x5f20_fc00, 0x0a00_0000) {
        return Movement::shifting(size / 8, 0);
    }
    // Shifts and extensions are bit-field moves.
    if !word.is(0x1f80_0000, 0x1300_0000) || rotation % 8 != 0 || last % 8 != 7 {
        return None;
    }
    let bytes = if last >= rotation { -(rotation as i8) } else { size as i8 - rotation as i8 } / 8;
    let moved = Movement { taken: low_bytes(u64::from(last + 1) / 8), shift: bytes, kept: 0 };
    let is_insertion = word.bits(30, 29) == 1;
    Some(Movement { kept: if is_insertion { !moved.of(u8::MAX) } else { 0 }, ..moved })
}

fn of_computation(word: Word, Text { mnemonic, operands, .. }: &Text) -> DataFlow {
    let is_among = |starts: &[&str]| starts.iter().any(|start| mnemonic.starts_with(start));
    let (mut named, mut flow) = (registers_in(operands), DataFlow { movement: movement(word), ..DataFlow::default() });
    // SVE's comparisons and `msr nzcv` do have one.
    if !is_among(&COMPARISONS) || operands.contains("/z") || operands.starts_with("nzcv") {
        flow.outputs = named.next().unwrap_or(0);
    }
    flow.inputs = union(named);
    let is_merged = operands.contains("/m") || operands.split(',').next().is_some_and(|first| first.ends_with(']'));
    let is_vector = operands.starts_with(['v', 'z', 'p']);
    if is_merged || is_among(&UPDATING) || (is_vector && !is_among(&REPLACING)) {
        flow.doubtful = if is_vector { flow.outputs & !flow.inputs } else { 0 };
        flow.inputs |= flow.outputs;
    }
    if sets_flags(word) || is_of_predicates(word) {
        flow.outputs |= FLAGS;
    }
    if uses_carry(word) || is_of_predicates(word) {
        flow.inputs |= FLAGS;
    } else if condition_read(word).is_some() {
        flow.selectors = FLAGS;
    }
    flow
}

pub fn of(it: &Instruction<Detail>) -> DataFlow {
    let (word, none) = (it.detail.word, DataFlow::default());
    match it.transfer {
        Transfer::Branch(_) if word.is_conditional_branch() => DataFlow { decides: FLAGS, ..none },
        Transfer::Branch(_) => DataFlow { decides: union(registers_in(&text_of(word, 0).operands)), ..none },
        Transfer::Jump { to, link } => DataFlow {
            decides: if let Destination::Register { number, .. } = to { 1 << number } else { 0 },
            outputs: if link.is_some() { 1 << LINK_REGISTER } else { 0 },
            ..none
        },
        Transfer::Next if word.is(0xffff_f0ff, ISB) => DataFlow { ends_speculation: true, ..none },
        Transfer::Next if let Some(atomic) = Atomic::of(word) => of_atomic(atomic),
        Transfer::Next if let Some(Mops { destination, count, source, .. }) = Mops::of(word) => {
            let all = 1 << destination | 1 << count | 1 << source;
            DataFlow { address: all, inputs: all, outputs: 1 << destination | 1 << count, ..none }
        }
        Transfer::Next if word.group() == Group::Memory || (word.group() == Group::Sve && word.bit(31)) => {
            of_access(&text_of(word, 0))
        }
        Transfer::Next => of_computation(word, &text_of(word, 0)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flow(word: u32) -> DataFlow {
        let word = Word(word);
        let detail = Detail { word, conditions: 0, vector_bytes: 0 };
        of(&Instruction { transfer: word.transfer(0), ..Instruction::plain(4, detail) })
    }

    #[test]
    fn values_are_followed_through_each_kind_of_instruction() {
        let (none, [x0, x1, x2, v0]) = (DataFlow::default(), [0, 1, 2, FIRST_VECTOR].map(|bit| 1 << bit));
        let high_half = Some(Movement { taken: 0x0f, shift: 4, kept: 0x0f });
        for (word, text, expected) in [
            (0x8b02_0020, "add x0, x1, x2", DataFlow { inputs: x1 | x2, outputs: x0, ..none }),
            (0xf280_0020, "movk x0, #1", DataFlow { inputs: x0, outputs: x0, ..none }),
            (
                0xb360_7c20,
                "bfi x0, x1, #0x20, #0x20",
                DataFlow { inputs: x0 | x1, outputs: x0, movement: high_half, ..none },
            ),
            (0xeb02_003f, "cmp x1, x2", DataFlow { inputs: x1 | x2, outputs: FLAGS, ..none }),
            (0x9a82_0020, "csel x0, x1, x2, eq", DataFlow { inputs: x1 | x2, selectors: FLAGS, outputs: x0, ..none }),
            (0x4e0c_1c20, "mov v0.s[1], w1", DataFlow { inputs: v0 | x1, outputs: v0, doubtful: v0, ..none }),
            (0xf862_6820, "ldr x0, [x1, x2]", DataFlow { address: x1 | x2, loaded: x0, ..none }),
            (0xf800_8420, "str x0, [x1], #8", DataFlow { address: x1, stored: x0, inputs: x1, outputs: x1, ..none }),
            (0xc802_7c20, "stxr w2, x0, [x1]", DataFlow { address: x1, stored: x0, outputs: x2, ..none }),
            (0xf822_803f, "swp x2, xzr, [x1]", DataFlow { address: x1, stored: x2, ..none }),
            (0xb400_0001, "cbz x1, #0", DataFlow { decides: x1, ..none }),
        ] {
            let Text { mnemonic, operands, .. } = text_of(Word(word), 0);
            assert_eq!((format!("{mnemonic} {operands}").as_str(), flow(word)), (text, expected));
        }
    }
}
