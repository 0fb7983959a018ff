//! Turns run-time addresses into the layout's, and accesses into actions.

use super::Recorder;
use crate::End;
use crate::cpu::{Cpu, Memory, Nature, Touch};
use cmmfuzz_model::{Action, Address, Annotations, NOWHERE, Op, Order, Volatility};

/// An access counts as one more action for each cell that it covers beyond these.
const FREE_CELLS: usize = 64;

/// The part of an access that lies in one object.
#[derive(Clone, Copy)]
pub struct Part {
    pub pointer: u64,
    pub address: Address,
    pub size: u32,
}

impl<C: Cpu> Recorder<'_, C> {
    /// The first part of the range that lies in an object.
    #[inline]
    pub(super) fn first_part(&self, from: u64, to: u64) -> Option<Part> {
        if self.is_in_private_region(from) {
            return if self.published.is_empty() { None } else { self.published.first_part(from, to) };
        }
        let (range, start) = self.session.addresses.objects_from(from).first()?;
        let (pointer, end) = (from.max(range.start), to.min(range.end));
        (pointer < end).then(|| Part {
            pointer,
            address: start + (pointer - range.start) as u32,
            size: (end - pointer) as u32,
        })
    }

    /// Where an atomic access lies, if it is inside an object that another thread can reach.
    pub(super) fn shared_atomic(&self, pointer: u64, size: u64) -> Option<Part> {
        let part =
            self.first_part(pointer, pointer.saturating_add(size)).filter(|part| u64::from(part.size) == size)?;
        self.is_shared_object(part.address).then_some(part)
    }

    pub(super) fn is_shared_object(&self, address: Address) -> bool {
        let object = self.blocks.layout().object_index(address);
        self.blocks.layout().objects()[object].exported || self.job.shared_statics.contains(&object)
    }

    /// `None` if this build lacks the object, or this run has not published the block.
    pub(super) fn pointer_to(&self, address: Address) -> Option<u64> {
        let layout = self.blocks.layout();
        let object = layout.object_index(address);
        let start = layout.objects()[object].start;
        let offset = u64::from(address - start);
        match self.blocks.storage(object) {
            None => Some(self.session.base + self.build.object_address(object)? + offset),
            Some(_) => Some(self.published.start_of(start)? + offset),
        }
    }

    /// Notes what the locations of `part` hold, the first time that the run comes to them.
    #[inline]
    pub(super) fn remember_initial(&mut self, part: Part) -> Result<(), End> {
        let layout = self.blocks.layout();
        for index in layout.locations_of(part.address, part.size) {
            if self.session.ownership.is_first_visit(index) {
                let (cell, mut bytes) = (layout.cell(index), [0; 8]);
                let pointer = part.pointer + u64::from(cell.start) - u64::from(part.address);
                self.session.cpu.memory().read(pointer, &mut bytes[..cell.size.into()])?;
                self.run.trace.initial.push((cell.start, u64::from_le_bytes(bytes)));
            }
        }
        Ok(())
    }

    /// Sets a cell without leaving an action.
    pub(super) fn overwrite(&mut self, cell: Address, value: u64) -> Result<(), End> {
        let described = self.blocks.layout().cell_at(cell);
        let Some(pointer) = self.pointer_to(cell) else { return Ok(()) };
        self.session.overwrite(pointer, &(value & described.mask).to_le_bytes()[..described.size.into()])
    }

    /// Sets a cell as the other thread.
    pub(super) fn foreign_write(&mut self, cell: Address, value: u64) -> Result<(), End> {
        let size = self.blocks.layout().cell_at(cell).size.into();
        let Some(pointer) = self.pointer_to(cell) else { return Ok(()) };
        let part = Part { pointer, address: cell, size };
        self.remember_initial(part)?;
        let mut old = [0; 8];
        self.session.cpu.memory().read(pointer, &mut old[..size as usize])?;
        self.displaced.push((cell, u64::from_le_bytes(old)));
        self.overwrite(cell, value)?;
        self.push_from_memory(Action::new(Op::Foreign, Order::Plain, cell, size), pointer, &[])
    }

    /// Records an action whose value is `prefix` followed by what memory holds now.
    #[inline]
    pub(super) fn push_from_memory(&mut self, action: Action, pointer: u64, prefix: &[u8]) -> Result<(), End> {
        let mut bytes = std::mem::take(&mut self.bytes);
        bytes.clear();
        bytes.extend_from_slice(prefix);
        bytes.resize(prefix.len() + action.size as usize, 0);
        self.session.cpu.memory().read(pointer, &mut bytes[prefix.len()..])?;
        self.push(action, &bytes)?;
        self.bytes = bytes;
        Ok(())
    }

    /// Where the traced part of an access ends.
    #[inline]
    fn traced_end(&self, touch: Touch) -> u64 {
        let end = touch.address.saturating_add(touch.size);
        if touch.writes {
            return end;
        }
        // Compilers read a little past an object where that cannot fault. What lies there is the linker's
        // choice, so the code cannot be using it, and no other thread can tell that it was read.
        let own = self.first_part(touch.address, end).filter(|part| part.pointer == touch.address);
        let own_end = touch.address + own.map_or(0, |part| part.size.into());
        if own_end < end && self.is_of_merged_scalars(touch.address, end) { end } else { own_end }
    }

    /// Whether the range is a row of whole scalars. Compilers for processors on which an address is dear to make lay
    /// objects out in one block, and then read neighbours at once.
    #[cold]
    fn is_of_merged_scalars(&self, mut from: u64, end: u64) -> bool {
        let is_whole_scalar = |part: &Part| {
            let layout = self.blocks.layout();
            let object = &layout.objects()[layout.object_index(part.address)];
            (object.start, object.size) == (part.address, part.size) && matches!(part.size, 1 | 2 | 4 | 8)
        };
        while let Some(part) = self.first_part(from, end).filter(|part| part.pointer == from && is_whole_scalar(part)) {
            from += u64::from(part.size);
        }
        from == end && self.build.target().pairs_objects()
    }

    /// Appends the address of each action that the access is going to leave.
    pub(super) fn foresee(&self, touch: Touch, nature: Nature, addresses: &mut Vec<Address>) {
        if nature == Nature::Locked {
            return addresses.push(self.shared_atomic(touch.address, touch.size).map_or(NOWHERE, |part| part.address));
        }
        let (mut from, end) = (touch.address, self.traced_end(touch));
        while let Some(part) = self.first_part(from, end) {
            from = part.pointer + u64::from(part.size);
            addresses.extend(std::iter::repeat_n(part.address, usize::from(touch.reads) + usize::from(touch.writes)));
        }
    }

    /// Called before an instruction or library function makes an access. Reads are recorded at once, and
    /// writes by [`Self::settle`].
    pub(super) fn begin_access(&mut self, touch: Touch, nature: Nature) -> Result<(), End> {
        self.session.cpu.memory().permit(touch.address, touch.size, touch.writes)?;
        let end = self.traced_end(touch);
        let is_shared = self.first_part(touch.address, end).is_some();
        if !is_shared {
            self.note_private(touch);
        } else if touch.size > FREE_CELLS as u64 {
            self.charge_for_width(touch.address, end)?;
        }
        if touch.writes {
            self.session.prepare_write(touch.address, touch.size)?;
        }
        let may_be_echo = !touch.writes || (nature == Nature::Locked && touch.size == 16);
        if is_shared && self.echo.take() == Some((touch.address, touch.size)) && may_be_echo {
            return Ok(());
        }
        if nature == Nature::Locked {
            return self.begin_locked(touch);
        }
        if !is_shared {
            return Ok(());
        }
        let is_one_load = touch.size <= 8 && self.build.target().widens_loads() && !self.build.is_reference;
        let (mut from, mut annotations) = (touch.address, Annotations::empty());
        while let Some(part) = self.first_part(from, end) {
            from = part.pointer + u64::from(part.size);
            self.remember_initial(part)?;
            if touch.reads {
                self.record_plain(Op::Load, part, nature, annotations)?;
            }
            annotations.set(Annotations::CONTINUED, is_one_load);
        }
        if touch.writes {
            self.unsettled.push((touch, nature, [0; 16]));
            Ok(())
        } else {
            self.look_for_spin()
        }
    }

    /// Each cell costs memory here and in the matcher, however few the actions that cover it.
    fn charge_for_width(&mut self, mut from: u64, end: u64) -> Result<(), End> {
        while let Some(part) = self.first_part(from, end) {
            from = part.pointer + u64::from(part.size);
            self.surcharge += self.blocks.layout().cells_of(part.address, part.size).len().saturating_sub(FREE_CELLS);
        }
        if self.run.trace.actions().len() + self.surcharge >= self.job.limits.actions as usize {
            return Err(End::TooManyActions);
        }
        Ok(())
    }

    pub(super) fn note_private(&mut self, touch: Touch) {
        let (executable, address) = (&self.build.executable, touch.address.wrapping_sub(self.session.base));
        // The top of the stack is part of the state that the detector compares.
        let is_on_stack = self.session.arena.stack.contains(&touch.address)
            && (self.blocks.has_stack() || self.is_compared_for_spin(touch.address));
        if touch.writes && !is_on_stack {
            self.spin.reset();
        }
        if touch.writes {
            self.publisher.note_private_write(touch.address);
        }
        self.count_untraced(touch.address);
        if self.job.garbage.is_some() && self.session.arena.heap.contains(&touch.address) {
            self.run.strayed |= self.heap.block_at(touch.address).is_none_or(|block| touch.address == block.end);
        }
        if self.job.garbage.is_some()
            && executable.writable.contains(&address)
            && executable.object_at(address).is_none()
        {
            self.run.strayed |= executable.fixup_at(address).is_none();
        }
    }

    fn begin_locked(&mut self, touch: Touch) -> Result<(), End> {
        let Some(part) = self.shared_atomic(touch.address, touch.size) else {
            if let Some(expected) = touch.expected {
                self.settle_open_bits(touch.address, &expected[..touch.size as usize])?;
            }
            // It has not run yet, so the block that it works on must stay private until it has.
            return self.without_publishing(Self::private_locked_instruction);
        };
        if self.landings.is_none() {
            self.before_sync(part.address)?;
        }
        if let Some(expected) = touch.expected {
            self.settle_open_bits(touch.address, &expected[..part.size as usize])?;
        }
        self.remember_initial(part)?;
        let mut old = [0; 16];
        self.session.cpu.memory().read(part.pointer, &mut old[..part.size as usize])?;
        self.unsettled.push((touch, Nature::Locked, old));
        Ok(())
    }

    /// Records the writes of the instruction that has just run.
    pub(super) fn settle(&mut self) -> Result<(), End> {
        let mut unsettled = std::mem::take(&mut self.unsettled);
        for (touch, nature, old) in unsettled.drain(..) {
            let (mut from, end) = (touch.address, touch.address + touch.size);
            while let Some(part) = self.first_part(from, end) {
                from = part.pointer + u64::from(part.size);
                if nature != Nature::Locked {
                    self.spin.reset();
                    self.record_plain(Op::Store, part, nature, Annotations::empty())?;
                    continue;
                }
                let order = self.order_of_locked_instruction();
                let (op, old) =
                    if touch.expected.is_some_and(|it| it[..part.size as usize] != old[..part.size as usize]) {
                        (Op::FailedCas, &[][..])
                    } else {
                        (Op::Rmw, &old[..part.size as usize])
                    };
                self.record_atomic(Action::new(op, order, part.address, part.size), part, old)?;
            }
        }
        self.unsettled = unsettled;
        Ok(())
    }

    /// Records an atomic access that has just been made. `old` is what an RMW read.
    pub(super) fn record_atomic(&mut self, mut action: Action, part: Part, old: &[u8]) -> Result<(), End> {
        if self.build.is_reference && self.blocks.layout().cell_at(part.address).qualifiers.volatile {
            action.volatility = Volatility::Exact;
        }
        self.push_from_memory(action, part.pointer, old)?;
        let is_idle_rmw = action.op == Op::Rmw && self.bytes[..old.len()] == self.bytes[old.len()..];
        self.after_sync(&action)?;
        if action.writes() && !is_idle_rmw {
            self.spin.reset();
        }
        self.look_for_spin()
    }

    #[inline]
    fn record_plain(&mut self, op: Op, part: Part, nature: Nature, annotations: Annotations) -> Result<(), End> {
        let mut action = Action::new(op, Order::Plain, part.address, part.size).annotated(annotations);
        if nature == Nature::Streaming && op == Op::Store {
            action = action.streaming();
        } else if nature == Nature::Pair && part.size == 16 {
            action = action.annotated(Annotations::WHOLE);
        }
        if self.build.is_reference {
            action.volatility = self.volatility(part, op == Op::Store);
        }
        if self.build.is_reference && self.landings.is_none() {
            let cells = self.blocks.layout().locations_of(part.address, part.size);
            self.session.ownership.access(cells, op == Op::Store, self.acting)?;
            if op == Op::Store && action.volatility == Volatility::Exact && self.acting.is_none() {
                self.session.ownership.store_volatile();
            }
        }
        self.push_from_memory(action, part.pointer, &[])
    }

    /// Reads memory on behalf of a library function.
    pub(super) fn load(&mut self, address: u64, bytes: &mut [u8]) -> Result<(), End> {
        if bytes.is_empty() {
            return Ok(());
        }
        let touch = Touch { address, size: bytes.len() as u64, reads: true, writes: false, expected: None };
        self.watch(Nature::Ordinary, &[touch])?;
        self.follow_library_access(touch);
        self.session.cpu.memory().read(address, bytes)
    }

    /// Writes memory on behalf of a library function.
    pub(super) fn store(&mut self, address: u64, bytes: &[u8]) -> Result<(), End> {
        if bytes.is_empty() {
            return Ok(());
        }
        let touch = Touch { address, size: bytes.len() as u64, reads: false, writes: true, expected: None };
        self.watch(Nature::Ordinary, &[touch])?;
        self.follow_library_access(touch);
        self.session.write(address, bytes)?;
        self.settle()
    }
}
