//! Records the start and the end of a block's shared life.

use super::Recorder;
use super::memory::Part;
use crate::End;
use crate::blocks::Trigger;
use crate::cpu::Cpu;
use cmmfuzz_model::{Action, Address, Op, Order};
use std::ops::Range;

/// What memory holds that has never been written.
const POISON: u8 = 0xd7;

impl<C: Cpu> Recorder<'_, C> {
    fn poison_byte(&self) -> u8 {
        self.job.garbage.map_or(POISON, |byte| byte ^ 0x3c)
    }

    pub(super) fn poison(&mut self, range: Range<u64>) -> Result<(), End> {
        self.session.write(range.start, &vec![self.poison_byte(); (range.end - range.start) as usize])
    }

    /// Traces the memory at `start` as `object` from now on. Returns the object's addresses.
    pub(super) fn share(&mut self, object: usize, start: u64, trigger: Trigger) -> Result<Range<Address>, End> {
        let span = self.blocks.layout().objects()[object].span();
        let whole = Part { pointer: start, address: span.start, size: span.len() as u32 };
        self.published.bind(start..start + u64::from(whole.size), span.start);
        let bytes = self.session.copy_of(start..start + u64::from(whole.size))?;
        self.note_addresses(span.start, &bytes);
        if trigger == Trigger::Foreign {
            return Ok(span);
        }
        self.run.instructions += u64::from(whole.size) / 16;
        let is_fenced = self.publisher.has_fenced(start..start + u64::from(whole.size));
        let order = if is_fenced { Order::Release } else { Order::Plain };
        self.record_lifetime(Op::Publish, order, whole)?;
        if self.landings.is_none() {
            let (layout, poison) = (self.blocks.layout(), self.poison_byte());
            let is_unset = |cell: &cmmfuzz_model::Cell| {
                bytes[(cell.start - span.start) as usize..][..cell.size.into()].iter().all(|byte| *byte == poison)
            };
            let runs = layout.cells_touched(span.start, whole.size).chunk_by(|a, b| is_unset(a) == is_unset(b));
            let unset: Vec<_> =
                runs.filter(|run| is_unset(&run[0])).map(|run| run[0].start..run[run.len() - 1].end()).collect();
            for range in unset {
                let pointer = start + u64::from(range.start - span.start);
                self.record_lifetime(
                    Op::Unset,
                    order,
                    Part { pointer, address: range.start, size: range.len() as u32 },
                )?;
            }
        }
        Ok(span)
    }

    fn record_lifetime(&mut self, op: Op, order: Order, part: Part) -> Result<(), End> {
        self.surcharge += self.blocks.layout().cells_of(part.address, part.size).len() / 8;
        self.remember_initial(part)?;
        if self.build.is_reference && self.landings.is_none() {
            let cells = self.blocks.layout().cells_of(part.address, part.size);
            self.session.ownership.access(cells, true, self.acting)?;
        }
        let bytes = match op {
            Op::Publish => self.session.copy_of(part.pointer..part.pointer + u64::from(part.size))?,
            _ => vec![0; part.size as usize],
        };
        self.push(Action::new(op, order, part.address, part.size), &bytes)
    }

    /// Ends the life of the block at `pointer`, and says whether it was shared.
    pub(super) fn retire(&mut self, pointer: u64) -> Result<bool, End> {
        let Some(whole) = self.published.unbind(pointer) else { return Ok(false) };
        self.record_lifetime(Op::Retire, Order::Plain, whole).map(|()| true)
    }
}
