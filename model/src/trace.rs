//! The actions of one run, and where the build that made it keeps its objects.

use crate::{Action, Address, Dependency, Hardware, Layout, Link, Op};
use serde::{Deserialize, Serialize};
use std::ops::Range;
use std::sync::Arc;

/// Where one running build keeps the objects of a layout. Gives pointer values their meaning.
#[derive(Debug, Default)]
pub struct AddressMap {
    /// Run-time range and layout address, in run-time order.
    objects: Vec<(Range<u64>, Address)>,
    /// Code, constants, stack and heap.
    image: Range<u64>,
    /// The same for one run's published blocks. Those on the stack may overlap, since they live at different times.
    blocks: Vec<(Range<u64>, Address)>,
    longest_block: u64,
}

impl AddressMap {
    pub fn new(mut objects: Vec<(Range<u64>, Address)>, image: Range<u64>) -> Self {
        objects.sort_by_key(|(range, _)| range.start);
        Self { objects, image, ..Self::default() }
    }

    /// This map, and where one run kept the blocks that it published.
    #[must_use]
    pub fn with_blocks(&self, mut blocks: Vec<(Range<u64>, Address)>) -> Self {
        blocks.sort_by_key(|(range, _)| range.start);
        let longest_block = blocks.iter().map(|(range, _)| range.end - range.start).max().unwrap_or(0);
        Self { objects: self.objects.clone(), image: self.image.clone(), blocks, longest_block }
    }

    /// The objects that end after `pointer`, in run-time order.
    #[inline]
    pub fn objects_from(&self, pointer: u64) -> &[(Range<u64>, Address)] {
        &self.objects[self.objects.partition_point(|(range, _)| range.end <= pointer)..]
    }

    /// What a pointer may mean, as an object's start and an offset: a byte of one object, then
    /// one past the end of another. Where two objects touch, it is both.
    pub fn readings(&self, pointer: u64) -> impl Iterator<Item = (Address, u32)> {
        let after = self.objects.partition_point(|(range, _)| range.start <= pointer);
        let near = self.objects[after.saturating_sub(2)..after].iter().rev();
        let blocks = self.blocks[..self.blocks.partition_point(|(range, _)| range.start <= pointer)].iter().rev();
        near.chain(blocks.take_while(move |(range, _)| pointer - range.start <= self.longest_block))
            .filter(move |(range, _)| pointer <= range.end)
            .map(move |(range, start)| (*start, (pointer - range.start) as u32))
    }

    /// Whether the pointer leads into an object or a published block.
    pub(crate) fn is_shared(&self, pointer: u64) -> bool {
        self.readings(pointer.wrapping_add(1)).any(|(_, offset)| offset > 0)
    }

    pub fn in_image(&self, pointer: u64) -> bool {
        self.image.contains(&pointer)
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Trace {
    actions: Vec<Action>,
    bytes: Vec<u8>,
    /// What each cell that the run touched held on entry, by the cell's start.
    pub initial: Vec<(Address, u64)>,
    #[serde(skip)]
    pub addresses: Arc<AddressMap>,
    hardware: Hardware,
    /// Sorted.
    dependencies: Option<Vec<Dependency>>,
    /// They are the source's, and say nothing of what a processor does.
    #[serde(default)]
    are_of_source: bool,
}

impl Trace {
    /// `bytes` is the value, or for an RMW the value read and then the value written.
    #[inline]
    pub fn push(&mut self, mut action: Action, bytes: &[u8]) {
        debug_assert_eq!(bytes.len(), action.size as usize * if action.op == Op::Rmw { 2 } else { 1 });
        action.data = self.bytes.len() as u32;
        self.bytes.extend_from_slice(bytes);
        self.actions.push(action);
    }

    #[inline]
    pub fn actions(&self) -> &[Action] {
        &self.actions
    }

    /// The memory model of the target that the code was compiled for.
    pub fn hardware(&self) -> Hardware {
        self.hardware
    }

    pub fn set_hardware(&mut self, hardware: Hardware) {
        self.hardware = hardware;
    }

    /// Those of the machine code, in the order of the dependent actions. `None` if they were not recorded, so that there
    /// may be any.
    pub fn dependencies(&self) -> Option<&[Dependency]> {
        self.dependencies.as_deref().filter(|_| !self.are_of_source)
    }

    /// Likewise those of the source, which only a reference has.
    pub fn source_dependencies(&self) -> Option<&[Dependency]> {
        self.dependencies.as_deref().filter(|_| self.are_of_source)
    }

    pub fn set_dependencies(&mut self, mut dependencies: Vec<Dependency>) {
        dependencies.sort_unstable();
        dependencies.dedup();
        (self.dependencies, self.are_of_source) = (Some(dependencies), false);
    }

    pub fn set_source_dependencies(&mut self, dependencies: Vec<Dependency>) {
        self.set_dependencies(dependencies);
        self.are_of_source = true;
    }

    /// Makes the action at `index` a weak compare-exchange.
    pub fn mark_weak(&mut self, index: usize) {
        self.actions[index] = self.actions[index].weak();
    }

    pub fn value_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Keeps only the first actions.
    pub fn truncate(&mut self, length: usize) {
        if let Some(first_dropped) = self.actions.get(length) {
            self.bytes.truncate(first_dropped.data as usize);
            self.actions.truncate(length);
            self.dependencies.iter_mut().for_each(|all| all.retain(|it| it.to as usize <= length));
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Action) -> bool) {
        let Some(dependencies) = &mut self.dependencies else { return self.actions.retain(keep) };
        let mut kept_before = vec![0];
        self.actions.retain(|action| {
            let is_kept = keep(action);
            kept_before.push(kept_before[kept_before.len() - 1] + u32::from(is_kept));
            is_kept
        });
        let is_kept = |index: u32| kept_before.get(index as usize + 1) != Some(&kept_before[index as usize]);
        dependencies.retain_mut(|it| {
            // An address that the processor has to know holds back the later writes too.
            let is_bare_address = it.link == Link::Address && !is_kept(it.to) && !self.are_of_source;
            let link = if is_bare_address { Link::Control } else { it.link };
            let stays = is_kept(it.from) && (is_kept(it.to) || link.is_lasting());
            *it = Dependency::new(kept_before[it.from as usize], kept_before[it.to as usize], link);
            stays
        });
    }

    /// What a load or RMW read, or what a store wrote.
    #[inline]
    pub fn value(&self, action: &Action) -> &[u8] {
        &self.bytes[action.data as usize..][..action.size as usize]
    }

    /// What the location holds once the action is done.
    #[inline]
    pub fn value_after(&self, action: &Action) -> &[u8] {
        let skip = if action.op == Op::Rmw { action.size } else { 0 };
        &self.bytes[(action.data + skip) as usize..][..action.size as usize]
    }

    /// Whether the action is an RMW that wrote back what it read.
    #[inline]
    pub fn is_idle_rmw(&self, action: &Action) -> bool {
        action.op == Op::Rmw && self.value(action) == self.value_after(action)
    }

    /// Whether the action touches the memory location of the cell that starts at `address`.
    pub fn touches(layout: &Layout, action: &Action, address: Address) -> bool {
        action.is_access() && layout.locations_of(action.address, action.size).contains(&layout.cell_index(address))
    }
}
