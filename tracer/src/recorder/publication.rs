//! Makes private memory shared once another thread can reach it.
//!
//! A plain store of an address publishes nothing yet: no other thread may read it before a release, and until then
//! the compiler may reorder or drop it. So such stores only make *candidates*. At a release the reference follows them,
//! in the order of their addresses, and each block that it reaches becomes an object. An optimised run is told what the
//! reference found, and looks through the same pointers at the same operations.

use super::Recorder;
use super::frames::Variable;
use super::rewrites::{count_writes, least_writes};
use crate::binary::Pointee;
use crate::blocks::{Block, Blocks, Key, Publication, Storage, Trigger};
use crate::cpu::{Cpu, Memory};
use crate::{End, Request};
use cmmfuzz_model::{ADDRESS_MASK, Action, Address, Op, Volatility};
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;

const MOST_UNFENCED: usize = 256;
/// How long a trace is searched for an earlier write like the one that publishes.
const LONGEST_SEARCHED: usize = 4096;

#[derive(Default)]
pub struct Publisher {
    /// The shared words that may hold the address of private memory.
    candidates: BTreeSet<Address>,
    /// Those that a release fence has covered, so that the next atomic or volatile write hands them over.
    fenced: BTreeSet<Address>,
    /// The private memory that has been written since the last release fence, unless that is too much to keep.
    unfenced: Option<Vec<u64>>,
    /// The write that is publishing is one that a release fence orders.
    is_behind_fence: bool,
    /// How many blocks have been published through each.
    counts: HashMap<Address, u32>,
    /// In a reference run, what it has published.
    pub made: Vec<Publication>,
    /// In any other, what the reference published and this run has yet to, by holder.
    awaited: Option<BTreeMap<Address, VecDeque<Publication>>>,
}

impl Publisher {
    pub fn new(blocks: &Blocks, request: &Request) -> Self {
        let mut awaited = BTreeMap::<_, VecDeque<_>>::new();
        for &publication in &request.awaited.0 {
            awaited.entry(blocks.key(publication.object as usize).holder).or_default().push_back(publication);
        }
        Self { awaited: request.landings.is_some().then_some(awaited), ..Self::default() }
    }

    /// Whether a release fence orders every store to this memory before the write that is publishing it.
    pub fn has_fenced(&self, range: Range<u64>) -> bool {
        self.is_behind_fence
            && self.unfenced.as_ref().is_some_and(|written| !written.iter().any(|at| range.contains(at)))
    }

    #[inline]
    pub fn note_private_write(&mut self, pointer: u64) {
        match &mut self.unfenced {
            Some(written) if written.len() < MOST_UNFENCED => written.push(pointer),
            unfenced => *unfenced = None,
        }
    }
}

/// Private memory that a shared pointer leads into.
struct Reached {
    range: Range<u64>,
    variable: Option<Variable>,
    /// Each holder, with the address in it.
    pointers: Vec<(Address, u64)>,
}

impl<C: Cpu> Recorder<'_, C> {
    #[inline]
    pub(super) fn is_in_private_region(&self, pointer: u64) -> bool {
        self.session.arena.whole.contains(&pointer) || self.session.thread_storage.contains(&pointer)
    }

    /// Notes the words of `bytes`, which lie at `address`, that lead to the heap, a stack or thread-local storage.
    #[inline]
    pub(super) fn note_addresses(&mut self, address: Address, bytes: &[u8]) {
        if let Some(awaited) = &self.publisher.awaited {
            // Optimised code may write an address in pieces.
            let holders = awaited.range(address.saturating_sub(7)..address + bytes.len() as u32);
            return self.publisher.candidates.extend(holders.map(|(holder, _)| holder));
        }
        let holders: Vec<_> = self.holders_in(address, bytes).filter(|&holder| self.can_publish(holder)).collect();
        for holder in holders {
            if self.retractions.offer(holder) {
                self.publisher.candidates.insert(holder);
            } else {
                self.publisher.candidates.remove(&holder);
                self.publisher.fenced.remove(&holder);
            }
        }
    }

    fn holders_in(&self, address: Address, bytes: &[u8]) -> impl Iterator<Item = Address> {
        let words = (address..).step_by(8).zip(bytes.as_chunks().0);
        let leading = words.filter(|(_, word)| self.is_in_private_region(u64::from_le_bytes(**word) & ADDRESS_MASK));
        leading.map(|(holder, _)| holder)
    }

    fn can_publish(&self, holder: Address) -> bool {
        self.blocks.entry.is_some() && self.is_shared_object(holder)
    }

    /// The words of the program's objects that lead to private memory once constructors have run.
    pub(super) fn roots(&mut self) -> Result<Vec<Address>, End> {
        let mut roots = Vec::new();
        if self.build.executable.constructors.is_empty() {
            return Ok(roots);
        }
        for object in self.build.layout().objects() {
            let Some(start) = self.pointer_to(object.start) else { continue };
            let bytes = self.session.copy_of(start..start + u64::from(object.size))?;
            roots.extend(self.holders_in(object.start, &bytes));
        }
        Ok(roots)
    }

    /// Shares what is reachable before the call.
    pub(super) fn publish_roots(&mut self, mut roots: Vec<Address>) -> Result<(), End> {
        roots.retain(|&holder| self.can_publish(holder));
        self.publisher.candidates.extend(roots);
        self.publish_all(Trigger::Foreign)
    }

    pub(super) fn without_publishing(&mut self, record: impl FnOnce(&mut Self) -> Result<(), End>) -> Result<(), End> {
        let candidates = std::mem::take(&mut self.publisher.candidates);
        record(self)?;
        self.publisher.candidates = candidates;
        Ok(())
    }

    /// Whether shared memory leads to a block that is not published yet, as after a plain store and a compiler barrier.
    pub(super) fn has_unpublished(&mut self) -> Result<bool, End> {
        for holder in self.publisher.candidates.clone() {
            let Some(pointer) = self.address_in(holder)? else { continue };
            if self.private_memory_at(pointer)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Shares what the other thread's call made reachable. What this thread has stored but not released stays private.
    pub(super) fn publishing_apart<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T, End>) -> Result<T, End> {
        let own = (std::mem::take(&mut self.publisher.candidates), std::mem::take(&mut self.publisher.fenced));
        let result = call(self)?;
        self.publish_all(Trigger::Foreign)?;
        (self.publisher.candidates, self.publisher.fenced) = own;
        Ok(result)
    }

    /// Called before an action of this thread is recorded, once memory has its effect.
    #[inline]
    pub(super) fn publish_before(&mut self, action: &Action, bytes: &[u8]) -> Result<(), End> {
        let is_own = self.acting.is_none();
        if is_own && action.writes() {
            self.note_retractions(action)?;
        }
        self.publish_for(action, bytes)?;
        if is_own {
            self.retractions.note_order(action);
        }
        Ok(())
    }

    #[inline]
    fn publish_for(&mut self, action: &Action, bytes: &[u8]) -> Result<(), End> {
        if action.writes() {
            self.note_addresses(action.address, &bytes[bytes.len() - action.size as usize..]);
        }
        if action.size == 0 && action.op != Op::Unlock && action.releases() && self.acting.is_none() {
            self.publisher.unfenced = Some(Vec::new());
        }
        if self.publisher.candidates.is_empty() || self.acting.is_some() || action.is_about_lifetime() {
            return Ok(());
        }
        if self.publisher.awaited.is_some() {
            return match action.op {
                Op::Call => self.find_awaited(|it| it == Trigger::Handover),
                Op::Barrier => self.find_awaited(|it| matches!(it, Trigger::Idle(_))),
                _ if action.is_access() && action.size > 16 => Ok(()),
                Op::Load => self.find_awaited(|it| it == Trigger::Idle(action.address)),
                Op::Store | Op::Rmw | Op::Unlock => {
                    let made = count_writes(&self.run.trace, action.address);
                    // RISC-V changes an atomic byte through its word.
                    let reach = if action.op == Op::Rmw && action.size <= 4 { action.size } else { 1 };
                    let is_there = |address: Address| address.wrapping_sub(action.address) < reach;
                    self.find_awaited(|it| match it {
                        Trigger::Write(address, earlier) => is_there(address) && made >= earlier,
                        Trigger::Idle(address) => is_there(address),
                        _ => false,
                    })
                }
                _ => Ok(()),
            };
        }
        let is_ordered_write = action.writes() && (action.is_sync() || action.volatility == Volatility::Exact);
        let is_idle = action.op == Op::Rmw && bytes[..action.size as usize] == bytes[action.size as usize..];
        if is_idle && self.retractions.has_refused {
            // Such RMWs cannot be counted in an optimised run, which would find the retracted block at an earlier one.
            return Ok(());
        }
        let earlier = match is_ordered_write {
            // At an earlier write the optimised run would find the block that was retracted.
            true if self.retractions.has_refused => count_writes(&self.run.trace, action.address),
            true => least_writes(&self.run.trace, action),
            false => 0,
        };
        let trigger = if is_idle { Trigger::Idle(action.address) } else { Trigger::Write(action.address, earlier) };
        if action.op == Op::Call {
            self.publish_all(Trigger::Handover)
        } else if action.releases() && (is_ordered_write || action.op == Op::Unlock) {
            self.publish_all(trigger)
        } else if action.releases() {
            self.publisher.fenced.clone_from(&self.publisher.candidates);
            Ok(())
        } else if is_ordered_write {
            let mut holders = std::mem::take(&mut self.publisher.fenced);
            // An optimised run might take an earlier write to the same place for this one, and rightly store later.
            let earlier = self.run.trace.actions();
            let is_first =
                || earlier.len() <= LONGEST_SEARCHED && !earlier.iter().any(|it| it.writes() && it.overlaps(action));
            self.publisher.is_behind_fence = !is_idle && (holders.is_empty() || is_first());
            holders.extend(self.publisher.candidates.range(action.address..action.address + action.size));
            let published = self.publish(holders, trigger);
            self.publisher.is_behind_fence = false;
            published
        } else {
            Ok(())
        }
    }

    pub(super) fn publish_all(&mut self, trigger: Trigger) -> Result<(), End> {
        if self.publisher.awaited.is_some() {
            // By the return everything is due, so that a store which came late is seen as that.
            return self.find_awaited(|it| it == trigger || (trigger == Trigger::Handover && it != Trigger::Foreign));
        }
        self.publisher.fenced.clear();
        self.publish(self.publisher.candidates.clone(), trigger)
    }

    pub(super) fn address_in(&mut self, holder: Address) -> Result<Option<u64>, End> {
        let Some(at) = self.pointer_to(holder) else { return Ok(None) };
        let pointer = self.session.cpu.memory().read_word(at)? & ADDRESS_MASK;
        Ok(self.is_in_private_region(pointer).then_some(pointer))
    }

    /// The reference follows the holders, and then the addresses in what they lead to.
    fn publish(&mut self, mut holders: BTreeSet<Address>, trigger: Trigger) -> Result<(), End> {
        while !holders.is_empty() {
            let (mut reached, mut by_start) = (Vec::<Reached>::new(), BTreeMap::new());
            for holder in std::mem::take(&mut holders) {
                self.publisher.candidates.remove(&holder);
                let Some(pointer) = self.address_in(holder)? else { continue };
                let Some(memory) = self.private_memory_at(pointer)? else { continue };
                let at = *by_start.entry(memory.range.start).or_insert(reached.len());
                if at == reached.len() {
                    reached.push(memory);
                }
                reached[at].pointers.push((holder, pointer));
            }
            for reached in reached {
                let Some(object) = self.object_for(&reached)? else {
                    self.untraced.published += 1;
                    continue;
                };
                self.publisher.made.push(Publication { trigger, object: object as u32 });
                for &(holder, pointer) in reached.pointers.iter().filter(|_| trigger != Trigger::Foreign) {
                    self.retractions.note_publication(holder, pointer);
                }
                let span = self.share(object, reached.range.start, trigger)?;
                holders.extend(self.publisher.candidates.range(span));
                self.frames.watch(reached.variable, reached.range.start);
            }
        }
        Ok(())
    }

    /// The heap block or the variable that `pointer` leads into, unless it is shared already.
    fn private_memory_at(&mut self, pointer: u64) -> Result<Option<Reached>, End> {
        let found = if self.session.arena.heap.contains(&pointer) {
            self.heap.block_at(pointer).map(|range| (range, None))
        } else if self.published.first_part(pointer, pointer + 1).is_some() {
            None
        } else {
            let variable = self.variable_at(pointer)?;
            self.untraced.published += u64::from(variable.is_none() && pointer >= self.session.cpu.stack_pointer());
            variable.map(|(range, variable)| (range, Some(variable)))
        };
        let is_private =
            |range: &Range<u64>| !range.is_empty() && self.published.first_part(range.start, range.end).is_none();
        Ok(found.filter(|(range, _)| is_private(range)).map(|(range, variable)| Reached {
            range,
            variable,
            pointers: Vec::new(),
        }))
    }

    fn object_for(&mut self, reached: &Reached) -> Result<Option<usize>, End> {
        let (Reached { range, variable, pointers }, types) = (reached, self.build.types());
        let (holder, pointer) = pointers[0];
        let count = self.publisher.counts.entry(holder).or_default();
        let key = Key {
            storage: variable.as_ref().map_or(Storage::Heap, |variable| variable.storage),
            holder,
            nth: std::mem::replace(count, *count + 1),
            offset: (pointer - range.start) as u32,
            size: (range.end - range.start) as u32,
            declared: variable.as_ref().map(|variable| variable.type_index),
        };
        if let Some(object) = self.blocks.find(&key) {
            return Ok(Some(object));
        }
        if range.end - range.start > crate::blocks::LARGEST_BLOCK {
            return Ok(None);
        }
        let mut parts = Vec::new();
        for &(holder, pointer) in pointers {
            let layout = self.blocks.layout();
            let (shape, offset) =
                (self.blocks.shape(layout.object_index(holder)), holder - layout.object_at(holder).start);
            if let Pointee::Data(index) = types.pointee_at(shape, offset) {
                parts.push(((pointer - range.start) as u32, index));
            }
        }
        parts.sort_by_key(|&(offset, index)| (offset, std::cmp::Reverse(types.shape(index).size())));
        let bytes = self.session.copy_of(range.clone())?;
        let is_address = |word: &[u8; 8]| self.session.addresses.in_image(u64::from_le_bytes(*word) & ADDRESS_MASK);
        let addresses =
            (0..).step_by(8).zip(bytes.as_chunks().0).filter(|(_, word)| is_address(word)).map(|(at, _)| at);
        let name = variable.as_ref().map(|variable| variable.name.clone());
        let had_stack = self.blocks.has_stack();
        let object = self.blocks.add(Block { key, name, parts, addresses: addresses.collect() });
        // The stack has not been watched so far.
        if self.blocks.has_stack() != had_stack { Err(End::Again) } else { Ok(object) }
    }

    /// An optimised run finds the blocks that the reference published on an occasion that `is_due`.
    fn find_awaited(&mut self, is_due: impl Fn(Trigger) -> bool) -> Result<(), End> {
        let mut holders: VecDeque<Address> = self.publisher.candidates.iter().copied().collect();
        while let Some(holder) = holders.pop_front() {
            let next = self.publisher.awaited.as_ref().and_then(|awaited| awaited.get(&holder)?.front().copied());
            let Some(Publication { trigger, object }) = next else {
                self.publisher.candidates.remove(&holder);
                continue;
            };
            if !is_due(trigger) {
                continue;
            }
            self.publisher.candidates.remove(&holder);
            let (object, Some(pointer)) = (object as usize, self.address_in(holder)?) else { continue };
            let key = self.blocks.key(object);
            let start = pointer - u64::from(key.offset);
            let fits = match key.storage {
                Storage::Heap => {
                    self.heap.block_at(pointer).is_some_and(|block| block.start == start)
                        && self.published.first_part(start, start + 1).is_none()
                }
                Storage::Stack => self.session.arena.stack.contains(&start),
                _ => self.session.thread_storage.contains(&start),
            };
            if fits {
                self.publisher
                    .awaited
                    .iter_mut()
                    .flat_map(|awaited| awaited.get_mut(&holder))
                    .for_each(|it| _ = it.pop_front());
                self.publisher.made.push(Publication { trigger, object: object as u32 });
                let span = self.share(object, start, trigger)?;
                holders.extend(self.publisher.candidates.range(span));
            }
        }
        Ok(())
    }
}
