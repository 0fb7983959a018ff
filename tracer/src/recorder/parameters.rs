//! Makes up an entry point's arguments, and the memory that its pointers lead to.
//!
//! Each parameter is an object, so that an environment can set it. A pointer leads to zeroed memory of its type, whose
//! own pointers are followed a few levels down. All of it is then published in the ordinary way, before the call.

use super::Recorder;
use crate::binary::{Pointee, TypeIndex, pointers_in, unqualified};
use crate::blocks::Storage;
use crate::cpu::{Cpu, Memory};
use crate::{End, ValueType};
use cmmfuzz_model::{Shape, little_endian};
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

/// How many elements a parameter leads to, since it may be an array.
const SCALARS: u64 = 64;
const RECORDS: u64 = 4;
/// A larger structure is hardly one of an array.
const LARGEST_ELEMENT: u64 = 256;
/// For `void`, and for a flexible array member.
const SPARE_BYTES: u64 = 256;
/// Down to this level each pointer gets memory of its own; below it, all of one type share.
const OWN_LEVELS: usize = 2;
/// How many nodes of one type a chain has before it ends in null.
const CHAIN: usize = 3;
const POINTERS_PER_ARRAY: u32 = 4;
const MOST_BLOCKS: usize = 160;
const MOST_BYTES: u64 = 512 << 10;
const ALIGNMENT: u64 = 64;

/// A pointer that has yet to be given its target.
struct Slot {
    at: u64,
    pointee: Pointee,
    /// The memory that it is reached through, outermost first. `restrict` memory has no address here.
    path: Vec<(TypeIndex, Option<u64>)>,
    is_restrict: bool,
}

impl<C: Cpu> Recorder<'_, C> {
    /// The objects that hold the parameters, each with its position.
    fn parameter_objects(&self) -> Vec<(usize, usize)> {
        let first = self.blocks.first_object();
        let objects = (first..self.blocks.layout().objects().len()).map(|object| (object, self.blocks.storage(object)));
        objects
            .map_while(
                |(object, it)| if let Some(Storage::Parameter(at)) = it { Some((object, at as usize)) } else { None },
            )
            .collect()
    }

    pub(super) fn make_parameters(&mut self) -> Result<(), End> {
        let (function, types) = (&self.build.functions()[self.job.function], self.build.types());
        let (mut slots, mut holders) = (VecDeque::new(), Vec::new());
        for (object, position) in self.parameter_objects() {
            let (declared, span) = (&function.declared[position], self.blocks.layout().objects()[object].span());
            let at = self.allocate(span.len().next_multiple_of(8) as u64, 16, true)?;
            self.published.bind(at..at + span.len() as u64, span.start);
            let word = super::calls::word_for(function.parameters[position], self.job.argument);
            self.session.write(at, &word.to_le_bytes())?;
            pointers_in(&declared.shape, 0, POINTERS_PER_ARRAY, &mut |offset, pointer| {
                let (at, is_restrict) = (at + u64::from(offset), declared.is_restrict);
                slots.push_back(Slot { at, pointee: types.pointee(pointer), path: Vec::new(), is_restrict });
            });
            holders.push((at, span));
        }
        self.give_targets(slots)?;
        for (at, span) in holders {
            let bytes = self.session.copy_of(at..at + span.len() as u64)?;
            self.note_addresses(span.start, &bytes);
        }
        Ok(())
    }

    fn give_targets(&mut self, mut slots: VecDeque<Slot>) -> Result<(), End> {
        let types = self.build.types();
        let callback = self.runtime_address("__tsan_callback").unwrap_or(0);
        let (mut shared, mut blocks, mut bytes) = (HashMap::<Option<TypeIndex>, u64>::new(), 0, 0);
        while let Some(Slot { at, pointee, path, is_restrict }) = slots.pop_front() {
            let index = if let Pointee::Data(index) = pointee { Some(index) } else { None };
            let is_link = index.is_some() && path.last().map(|(last, _)| *last) == index;
            let ancestor = path.iter().rfind(|(other, _)| Some(*other) == index).map(|(_, address)| *address);
            let target = if self.session.cpu.memory().read_word(at)? != 0 && !path.is_empty() {
                // Another member of a union has it.
                continue;
            } else if pointee == Pointee::Function {
                callback
            } else if is_link && path.iter().filter(|(other, _)| Some(*other) == index).count() >= CHAIN {
                0
            } else if let (false, Some(address)) = (is_link, ancestor) {
                // A pointer back to an owner.
                address.unwrap_or(0)
            } else if let Some(&address) = shared.get(&index).filter(|_| path.len() >= OWN_LEVELS && !is_link) {
                address
            } else if blocks >= MOST_BLOCKS || bytes >= MOST_BYTES || (is_link && path.len() > CHAIN) {
                0
            } else {
                let (size, count) = index.map_or((SPARE_BYTES, 0), |index| extent(types.shape(index), path.is_empty()));
                let address = self.allocate(size, ALIGNMENT, true)?;
                (blocks, bytes) = (blocks + 1, bytes + size);
                if path.len() >= OWN_LEVELS {
                    shared.entry(index).or_insert(address);
                }
                for (element, index) in (0..count.min(POINTERS_PER_ARRAY.into())).filter_map(|at| Some((at, index?))) {
                    let start = address + element * types.shape(index).size();
                    let path = [&path[..], &[(index, (!is_restrict).then_some(start))]].concat();
                    pointers_in(types.shape(index), 0, POINTERS_PER_ARRAY, &mut |offset, pointer| {
                        let (at, pointee) = (start + u64::from(offset), types.pointee(pointer));
                        slots.push_back(Slot { at, pointee, path: path.clone(), is_restrict: false });
                    });
                }
                address
            };
            self.session.write(at, &target.to_le_bytes())?;
        }
        Ok(())
    }

    /// What each parameter's object holds, once the environment has set it.
    pub(super) fn entry_arguments(&mut self) -> Result<Vec<Vec<u8>>, End> {
        let function = &self.build.functions()[self.job.function];
        let mut arguments = vec![Vec::new(); function.parameters.len()];
        for (object, position) in self.parameter_objects() {
            let span = self.blocks.layout().objects()[object].span();
            let Some(at) = self.pointer_to(span.start) else { continue };
            let mut bytes = self.session.copy_of(at..at + span.len() as u64)?;
            let word = little_endian(&bytes[..bytes.len().min(8)]);
            match function.parameters[position] {
                ValueType::Pointer { .. } if (1..=position as u64).contains(&word) => {
                    bytes.clone_from(&arguments[word as usize - 1]);
                }
                integer @ ValueType::Integer { .. } => {
                    bytes = super::calls::word_for(integer, word as i64).to_le_bytes().into();
                }
                _ => {}
            }
            arguments[position] = bytes;
        }
        Ok(arguments)
    }
}

/// How many bytes and elements a pointer to `shape` leads to.
fn extent(shape: &Arc<Shape>, is_parameter: bool) -> (u64, u64) {
    let count = match &**unqualified(shape) {
        Shape::Record { members, .. }
            if members.last().is_some_and(|it| matches!(*it.shape, Shape::Array { count: 0, .. })) =>
        {
            let stride = members.last().map_or(0, |last| flexible_stride(&last.shape));
            return (shape.size() + stride * (SPARE_BYTES / stride.max(1)).clamp(RECORDS, SCALARS), 1);
        }
        Shape::Record { .. } | Shape::Array { .. } if is_parameter && shape.size() <= LARGEST_ELEMENT => RECORDS,
        Shape::Record { .. } | Shape::Array { .. } => 1,
        _ => SCALARS,
    };
    (count * shape.size(), count)
}

fn flexible_stride(array: &Shape) -> u64 {
    if let Shape::Array { element, .. } = array { element.size() } else { 0 }
}
