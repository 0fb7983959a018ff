//! Copies straight stretches of instructions for the monitor to run, and describes them to it.

use super::layout::{Block, Entry, Exit, Kind, UNDONE};
use super::space::Space;
use crate::End;
use crate::cpu::Nature;
use crate::qemu::code::{Code, Decoded};
use crate::qemu::guest::{Ending, Guest, Places};
use crate::qemu::instruction::{Access, Destination, Instruction, Located, Operand, Transfer};
use crate::routines::Routine;
use std::ops::Range;

/// How many blocks are copied before they are needed, for each one that is.
const COPIED_AHEAD: usize = 512;

/// What a block has done when it leaves by some exit.
#[derive(Clone, Copy)]
pub struct Passage {
    /// 0 if it stood in for a stub.
    pub instructions: u32,
    /// Its store, if the monitor has logged what that overwrote.
    pub store: Option<Operand>,
}

pub struct Blocks {
    base: u64,
    /// The monitor's `cmmfuzz_monitor_exit` and `cmmfuzz_monitor_hook`.
    exit: u64,
    hook: u64,
    /// By the exit's number.
    pub passages: Vec<Passage>,
}

/// Takes bytes from the start of `free`.
fn allocate(free: &mut Range<u64>, size: usize) -> Result<u64, End> {
    if size as u64 > free.end - free.start {
        return Err(End::NeedsStepper);
    }
    free.start += size as u64;
    Ok(free.start - size as u64)
}

/// The access that the monitor has to check. With the stack watched that is every store, so that all can be undone.
fn checked_access<D>(decoded: &Decoded<D>, watches_stack: bool) -> Access {
    match decoded.instruction.access {
        Access::Fixed(operand) if !(decoded.may_share || watches_stack && operand.writes) => Access::None,
        access => access,
    }
}

impl Blocks {
    pub fn new<G: Guest>(space: &mut Space, base: u64, exit: u64, hook: u64) -> Result<Self, End> {
        let mut blocks = Self { base, exit, hook, passages: Vec::new() };
        let caller = Destination::Register { number: G::LINK_REGISTER as u8, offset: 0 };
        blocks.add_exit(space, caller, None, Passage { instructions: 0, store: None })?;
        Ok(blocks)
    }

    fn add_exit(
        &mut self,
        space: &mut Space,
        to: Destination,
        link: Option<(u8, u64)>,
        passage: Passage,
    ) -> Result<u32, End> {
        let (base, offset) = match to {
            Destination::Direct(target) => (None, self.base.wrapping_add(target)),
            Destination::Register { number, offset } => (Some(number), offset as u64),
        };
        let (link, link_value) = link.unzip();
        let address = allocate(&mut space.exits, size_of::<Exit>())?;
        let (base, link) = (Entry::source(base), Entry::destination(link));
        *space.at(address) = Exit { offset, link_value: link_value.unwrap_or(0), base, link };
        self.passages.push(passage);
        Ok(self.passages.len() as u32 - 1)
    }

    /// Where the table has the block that starts at `address`.
    fn table_entry<G: Guest>(space: &Space, code: &Code<G>, address: u64) -> Option<u64> {
        Some(space.tables[usize::from(code.watches_stack())] + (code.slot(address)? * size_of::<u32>()) as u64)
    }

    /// The address of the copy of the block that starts at `start`. Blocks that it leads to are copied along with it,
    /// since each that the monitor lacks costs a round trip.
    pub fn code_for<G: Guest>(&mut self, space: &mut Space, code: &mut Code<G>, start: u64) -> Result<u64, End> {
        let wanted = Self::table_entry(space, code, start).ok_or_else(End::segfault)?;
        if *space.at::<u32>(wanted) == 0 {
            let (mut pending, mut copied) = (vec![start], 0);
            while copied < COPIED_AHEAD
                && let Some(address) = pending.pop()
            {
                let Some(entry) = Self::table_entry(space, code, address) else { continue };
                if *space.at::<u32>(entry) == 0 {
                    let block = self.copy(space, code, address, &mut pending)?;
                    let record = allocate(&mut space.blocks, size_of::<Block>())?;
                    *space.at(record) = block;
                    *space.at(entry) = (record - space.control) as u32;
                    copied += 1;
                }
            }
        }
        let record = space.control + u64::from(*space.at::<u32>(wanted));
        Some(space.at::<Block>(record).code).filter(|code| *code != 0).ok_or(End::NeedsStepper)
    }

    /// Adds to `pending` where the program may go on.
    fn copy<G: Guest>(
        &mut self,
        space: &mut Space,
        code: &mut Code<G>,
        start: u64,
        pending: &mut Vec<u64>,
    ) -> Result<Block, End> {
        let stop = Block { kind: Kind::Stop as u8, ..Block::default() };
        let build = code.build();
        if let Some(stub) = build.executable.function_at(start - self.base).filter(|it| build.is_stub(it)) {
            let is_hook = !build.is_undefined(stub) && Routine::named(&stub.name).only_returns_zero();
            return Ok(if is_hook { Block { code: self.hook, ..Block::default() } } else { stop });
        }
        let first = *code.at(start)?;
        let Instruction { nature, access, length, .. } = first.instruction;
        // The tracer does its work, or ends the run at it.
        if matches!(nature, Nature::Atomic | Nature::SystemCall) || access == Access::Performed {
            pending.push(start + u64::from(length));
            return Ok(stop);
        } else if matches!(nature, Nature::Trap | Nature::Unaccountable) {
            return Ok(stop);
        }
        let (kind, operand) = match checked_access(&first, code.watches_stack()) {
            Access::None if !first.instruction.compares_floats => (Kind::Free, None),
            Access::Fixed(operand) if !operand.writes => (Kind::Load, Some(operand)),
            Access::Fixed(operand) if operand.size as usize <= UNDONE => (Kind::Store, Some(operand)),
            _ => (Kind::Stop, None),
        };
        let Some(copy) = self.copy_code(space, code, start, operand.filter(|it| it.writes), pending)? else {
            return Ok(stop);
        };
        let mut block = Block { code: copy, kind: kind as u8, ..stop };
        if let Some(Operand { base, index, displacement, .. }) = operand {
            block.displacement = if base.is_some() { 0 } else { self.base }.wrapping_add_signed(displacement);
            (block.base, block.index) = (Entry::source(base), Entry::source(index.map(|index| index.register)));
            (block.extension, block.shift) = index.map_or((0, 0), |index| (index.extension as u8, index.shift));
        }
        Ok(block)
    }

    /// Only a block's first instruction may be watched: the log has the registers before that one.
    fn copy_code<G: Guest>(
        &mut self,
        space: &mut Space,
        code: &mut Code<G>,
        start: u64,
        store: Option<Operand>,
        pending: &mut Vec<u64>,
    ) -> Result<Option<u64>, End> {
        let (mut body, mut next, watches_stack) = (Vec::<Located<G::Detail>>::new(), start, code.watches_stack());
        let last = loop {
            let Ok(decoded) = code.at(next) else { break None };
            let it = decoded.instruction;
            let is_apart = decoded.is_watched || checked_access(decoded, watches_stack) != Access::None;
            if body.last().is_some_and(|(_, before)| is_apart || it.stands_alone || before.stands_alone) {
                break None;
            }
            let address = next;
            next += u64::from(it.length);
            if it.transfer != Transfer::Next {
                break Some(it);
            }
            body.push((address, it));
        };
        let passage = Passage { instructions: body.len() as u32 + u32::from(last.is_some()), store };
        let onward = Destination::Direct(next - self.base);
        let ending = match last.as_ref().map(|it| (it, it.transfer)) {
            Some((_, Transfer::Jump { to, link })) => {
                if let Destination::Direct(target) = to {
                    pending.push(self.base.wrapping_add(target));
                }
                pending.extend(link.map(|_| next));
                Ending::Exit(self.add_exit(space, to, link.map(|register| (register, next)), passage)?)
            }
            Some((branch, Transfer::Branch(target))) => {
                pending.extend([self.base.wrapping_add(target), next]);
                let taken = self.add_exit(space, Destination::Direct(target), None, passage)?;
                Ending::Branch { branch, taken, not_taken: self.add_exit(space, onward, None, passage)? }
            }
            _ => {
                pending.push(next);
                Ending::Exit(self.add_exit(space, onward, None, passage)?)
            }
        };
        let places = Places { block: space.code.start, control: space.control, exit: self.exit };
        let Some(bytes) = G::copy_block(&body, ending, places) else { return Ok(None) };
        let address = allocate(&mut space.code, bytes.len())?;
        space.bytes(address, bytes.len()).copy_from_slice(&bytes);
        Ok(Some(address))
    }
}
