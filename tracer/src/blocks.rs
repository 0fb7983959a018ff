//! The memory that a function shares beyond the program's own objects: what its parameters lead to, and whatever it
//! publishes from the heap, the stack or thread-local storage.
//!
//! Compilers delete, merge and rename allocations, so a block is known by where it was published: as the `nth` to be
//! reached through some shared pointer. Each becomes one more object of the layout when a reference run first meets it.

use crate::Build;
use crate::binary::{Parameter, Pointee, TypeIndex, unqualified, with_flexible_member};
use cmmfuzz_model::{Address, Class, Layout, Member, Shape};
use serde::{Deserialize, Serialize};
use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Beyond these, memory stays untraced, and is counted as that.
const MOST_BLOCKS: usize = 8192;
pub(crate) const LARGEST_BLOCK: u64 = 1 << 20;
const MOST_BYTES: u32 = 8 << 20;
/// A longer name is cut in the middle.
const LONGEST_NAME: usize = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Storage {
    Heap,
    Stack,
    ThreadLocal,
    /// Holds the value of the entry point's parameter at this position. No instruction accesses it.
    Parameter(u32),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Key {
    pub storage: Storage,
    /// The shared pointer through which it was published, and how many were before it.
    pub holder: Address,
    pub nth: u32,
    /// Where in the block that points.
    pub offset: u32,
    pub size: u32,
    /// For a variable.
    pub declared: Option<TypeIndex>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Block {
    pub key: Key,
    /// Of a variable; other blocks are named after their holder.
    pub name: Option<String>,
    /// The types of the pointers that lead into it, by offset.
    pub parts: Vec<(u32, TypeIndex)>,
    /// The other words that held an address when it was first published.
    pub addresses: Vec<u32>,
}

/// The layout of one entry point's shared memory. It only grows, so an address keeps its meaning.
pub struct Blocks {
    /// Tells a tracer whether its child has seen the start of this list.
    pub(crate) id: u64,
    pub(crate) list: Vec<Block>,
    build: Arc<Build>,
    /// Without one, nothing is published, and only the program's own objects are traced.
    pub(crate) entry: Option<usize>,
    layout: Arc<Layout>,
    /// By block: its shape, and the parts of it whose type is known for sure.
    types: Vec<(Arc<Shape>, Vec<Range<u32>>)>,
    by_key: HashMap<Key, usize>,
    names: HashSet<String>,
    has_stack: bool,
}

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

impl Blocks {
    /// For the function with index `entry`. It starts with that function's parameters.
    pub fn new(build: &Arc<Build>, entry: usize) -> Self {
        let mut blocks = Self::empty(build, Some(entry));
        for (position, parameter) in (0..).zip(&build.functions()[entry].declared) {
            let (storage, size) = (Storage::Parameter(position), parameter.shape.size() as u32);
            let key = Key { storage, holder: 0, nth: 0, offset: 0, size, declared: None };
            blocks.add(Block { key, name: Some(parameter.name.clone()), parts: Vec::new(), addresses: Vec::new() });
        }
        blocks
    }

    pub(crate) fn empty(build: &Arc<Build>, entry: Option<usize>) -> Self {
        let (list, types, by_key, names) = Default::default();
        let (id, layout) = (NEXT_ID.fetch_add(1, Relaxed), Arc::clone(build.shared_layout()));
        Self { id, list, build: Arc::clone(build), entry, layout, types, by_key, names, has_stack: false }
    }

    /// The same blocks, for runs that may go on to find others.
    #[must_use]
    pub fn fork(&self) -> Self {
        let mut copy = Self::empty(&self.build, self.entry);
        copy.extend(self.list.iter().cloned());
        copy
    }

    /// Adds blocks that a copy of this list has found room for.
    pub(crate) fn extend(&mut self, blocks: impl IntoIterator<Item = Block>) {
        blocks.into_iter().for_each(|block| _ = self.add(block));
    }

    /// The program's objects, and then the blocks.
    pub fn layout(&self) -> &Arc<Layout> {
        &self.layout
    }

    fn parameters(&self) -> &[Parameter] {
        self.entry.map_or(&[], |entry| &self.build.functions()[entry].declared)
    }

    /// The index of the first block among the objects.
    pub fn first_object(&self) -> usize {
        self.build.layout().objects().len()
    }

    fn number(&self, object: usize) -> Option<usize> {
        object.checked_sub(self.first_object())
    }

    /// `None` for one of the program's own objects.
    pub fn storage(&self, object: usize) -> Option<Storage> {
        Some(self.list[self.number(object)?].key.storage)
    }

    /// The shared pointer through which the object was published.
    pub fn holder(&self, object: usize) -> Option<Address> {
        let key = self.list[self.number(object)?].key;
        (!matches!(key.storage, Storage::Parameter(_))).then_some(key.holder)
    }

    /// How far into the block its holder pointed.
    pub fn offset_of_pointer(&self, object: usize) -> u32 {
        self.number(object).map_or(0, |number| self.list[number].key.offset)
    }

    /// Whether it is known which bytes around `address` are padding, and which are one run of bit-fields.
    pub fn is_typed(&self, address: Address) -> bool {
        let object = self.layout.object_index(address);
        let offset = address - self.layout.objects()[object].start;
        self.number(object).is_none_or(|number| self.types[number].1.iter().any(|range| range.contains(&offset)))
    }

    /// The earlier parameters, by position, that the one at `position` may be the same pointer as. A parameter's object
    /// says so by holding one more than that position.
    pub fn aliases(&self, position: u32) -> Vec<u32> {
        let (declared, types) = (self.parameters(), self.build.types());
        let target = |at: u32| match types.pointee(&declared[at as usize].shape) {
            _ if declared[at as usize].is_restrict => None,
            Pointee::Data(index) => Some(Some(Arc::as_ptr(unqualified(types.shape(index))))),
            Pointee::Unknown
                if matches!(
                    **unqualified(&declared[at as usize].shape),
                    Shape::Scalar { class: Class::Pointer, .. }
                ) =>
            {
                Some(None)
            }
            _ => None,
        };
        (0..position).filter(|&other| target(position).is_some() && target(other) == target(position)).collect()
    }

    pub(crate) fn has_stack(&self) -> bool {
        self.has_stack
    }

    pub(crate) fn shape(&self, object: usize) -> &Arc<Shape> {
        self.number(object).map_or_else(|| &self.build.object_shapes()[object], |number| &self.types[number].0)
    }

    pub(crate) fn key(&self, object: usize) -> Key {
        self.list[object - self.first_object()].key
    }

    pub(crate) fn find(&self, key: &Key) -> Option<usize> {
        self.by_key.get(key).copied()
    }

    /// Returns its index among the objects, or `None` if there is no room.
    pub(crate) fn add(&mut self, block: Block) -> Option<usize> {
        let size = block.key.size;
        let is_too_large =
            u64::from(size) > LARGEST_BLOCK || self.layout.end() - self.build.layout().end() > MOST_BYTES;
        if self.list.len() == MOST_BLOCKS || is_too_large || size == 0 {
            return None;
        }
        let (name, (shape, typed)) = (self.name_for(&block), self.shape_for(&block));
        let object = Arc::make_mut(&mut self.layout).add(name.clone(), size.into(), Arc::clone(&shape), true)?;
        self.names.insert(name);
        self.types.push((shape, typed));
        self.by_key.insert(block.key, object);
        self.has_stack |= block.key.storage == Storage::Stack;
        self.list.push(block);
        Some(object)
    }

    /// `*top` for what `top` leads to, `*top->next` for the block after that, and `*top@2` for the second through `top`.
    fn name_for(&self, block: &Block) -> String {
        let mut name = block.name.clone().unwrap_or_else(|| {
            let (pointer, owner) = (self.layout.name(block.key.holder, 8), self.layout.object_at(block.key.holder));
            let member = pointer.strip_prefix(&owner.name).and_then(|path| path.strip_prefix('.'));
            match owner.name.strip_prefix('*').zip(member) {
                Some((owner, member)) => format!("*{owner}->{member}"),
                None => format!("*{pointer}"),
            }
        });
        // The trace format reads `+` as the start of an offset.
        name = name.replace('+', ":");
        if name.chars().count() > LONGEST_NAME {
            let characters: Vec<char> = name.chars().collect();
            let (head, tail) = (&characters[..LONGEST_NAME / 3], &characters[characters.len() - LONGEST_NAME / 3..]);
            name = format!("{}..{}..{}", String::from_iter(head), self.list.len(), String::from_iter(tail));
        }
        if block.key.nth > 0 {
            name = format!("{name}@{}", block.key.nth + 1);
        }
        let is_taken =
            |name: &str| self.names.contains(name) || self.build.layout().objects().iter().any(|it| it.name == name);
        if name.is_empty() || is_taken(&name) {
            name = (1..).map(|count| format!("{name}'{count}")).find(|name| !is_taken(name)).unwrap_or(name);
        }
        name
    }

    fn shape_for(&self, block: &Block) -> (Arc<Shape>, Vec<Range<u32>>) {
        let (types, size) = (self.build.types(), block.key.size);
        let whole = |shape: &Arc<Shape>| (Arc::clone(shape), Vec::from_iter(Some(0..size)));
        if let Storage::Parameter(position) = block.key.storage {
            return whole(unqualified(&self.parameters()[position as usize].shape));
        }
        if let Some(declared) = block.key.declared {
            return whole(types.shape(declared));
        }
        if let Some(&(0, first)) = block.parts.first() {
            let (element, stride) = (types.shape(first), types.shape(first).size() as u32);
            let flexible = with_flexible_member(element, size.into());
            if stride == size || (stride < size && flexible.size() == u64::from(size)) {
                return whole(&flexible);
            }
            // A pointer to a structure may also lead to the start of a larger one, and one to bytes to anything.
            let is_scalar = !matches!(**unqualified(element), Shape::Record { .. });
            let is_made_up =
                matches!(self.storage(self.layout.object_index(block.key.holder)), Some(Storage::Parameter(_)));
            let is_alone = block.parts.iter().all(|&(offset, other)| other == first && offset.is_multiple_of(stride));
            let has_own_addresses = block.addresses.iter().any(|&at| !holds_pointer(element, at % stride));
            if size.is_multiple_of(stride) && is_alone && !has_own_addresses {
                let array = Arc::new(Shape::Array { element: Arc::clone(element), count: size / stride });
                return (
                    array,
                    Vec::from_iter(Some(0..if stride > 1 && (is_scalar || is_made_up) { size } else { stride })),
                );
            }
        }
        let (mut members, mut typed, mut next) = (Vec::new(), Vec::new(), 0);
        for &(offset, index) in &block.parts {
            let (shape, end) = (types.shape(index), u64::from(offset) + types.shape(index).size());
            if offset >= next && end <= size.into() {
                members.extend(untyped(next..offset, &block.addresses));
                let path = if offset == 0 { String::new() } else { format!(":{offset}") };
                members.push(Member { path, offset, shape: Arc::clone(shape) });
                next = end as u32;
                typed.push(offset..next);
            }
        }
        members.extend(untyped(next..size, &block.addresses));
        (Arc::new(Shape::Record { size, union: false, members }), typed)
    }
}

fn holds_pointer(shape: &Arc<Shape>, offset: u32) -> bool {
    let mut holds = false;
    crate::binary::pointers_in(shape, 0, u32::MAX, &mut |at, _| holds |= at == offset);
    holds
}

/// Bytes of no known type are data, each a location of its own, except for the words that hold addresses.
fn untyped(range: Range<u32>, addresses: &[u32]) -> Vec<Member> {
    let member = |offset: u32, shape: Shape| Member { path: format!(":{offset}"), offset, shape: Arc::new(shape) };
    let bytes = |range: Range<u32>| {
        member(
            range.start,
            Shape::Array { element: Arc::new(Shape::scalar(Class::Opaque, 1)), count: range.len() as u32 },
        )
    };
    let (mut members, mut next) = (Vec::new(), range.start);
    for &word in addresses.iter().filter(|&&word| word >= range.start && word + 8 <= range.end) {
        members.extend([bytes(next..word), member(word, Shape::scalar(Class::Pointer, 8))]);
        next = word + 8;
    }
    members.push(bytes(next..range.end));
    members.retain(|member| member.shape.size() > 0);
    members
}

/// What a reference run published, and when, so that an optimised run can find the same blocks.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Publications(pub(crate) Vec<Publication>);

impl Publications {
    /// The blocks, by their index among the objects.
    pub fn objects(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|publication| publication.object as usize)
    }

    /// Those that the function did not publish itself.
    pub fn foreign_objects(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter(|it| it.trigger == Trigger::Foreign).map(|publication| publication.object as usize)
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Publication {
    pub trigger: Trigger,
    pub object: u32,
}

/// What made a block reachable for other threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Trigger {
    /// It was so before this thread came to it: at the start, or by the other thread's doing.
    Foreign,
    /// An atomic or volatile write, or an unlock, at this address, after at least so many other writes to it.
    Write(Address, u32),
    /// An RMW that changes nothing, which may leave no more than a barrier.
    Idle(Address),
    /// The return, or a call to unknown code.
    Handover,
}
