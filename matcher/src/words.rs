//! RISC-V changes an atomic byte or half-word through its whole word. That is atomic, so it invents no store, and no
//! other thread can tell it from an access to those bytes alone. The other rules get a trace in which it is one.
//!
//! An RMW that changes nothing, or a failed compare-exchange, is the same code whichever bytes of the word are meant.
//! It is taken for the next operation of the reference on that word which has its values.

use cmmfuzz_model::{Action, Address, Annotations, Hardware, Op, Order, Pairs, Trace};
use std::collections::{BTreeMap, HashMap};

const WORD: u32 = 4;
/// How many operations of the reference on one word may have been eliminated in a row.
const LOOKAHEAD: usize = 16;

/// The actions of one instruction: one for each object in its word.
struct Word<'a> {
    trace: &'a Trace,
    parts: &'a [Action],
}

impl Word<'_> {
    /// What the bytes of `source` held before and after, if they are in the word and nothing else has changed.
    fn values(&self, source: &Action) -> Option<(usize, [&[u8]; 2])> {
        let holds =
            |part: &Action| part.address <= source.address && source.address + source.size <= part.address + part.size;
        let at = self.parts.iter().position(holds)?;
        let from = (source.address - self.parts[at].address) as usize;
        let own = from..from + source.size as usize;
        for (nth, part) in self.parts.iter().enumerate() {
            let mut bytes = self.trace.value(part).iter().zip(self.trace.value_after(part)).enumerate();
            if bytes.any(|(offset, (old, new))| old != new && !(nth == at && own.contains(&offset))) {
                return None;
            }
        }
        let part = &self.parts[at];
        Some((at, [&self.trace.value(part)[own.clone()], &self.trace.value_after(part)[own]]))
    }

    fn fits(&self, reference: &Trace, source: &Action) -> bool {
        self.values(source).is_some_and(|(_, [old, new])| {
            let writes = self.parts[0].writes();
            (!source.reads() || reference.value(source) == old) && (!writes || reference.value_after(source) == new)
        })
    }
}

/// The reference's atomic operations that need an atomic instruction, and how many of them have been played.
struct Sources<'a> {
    reference: &'a Trace,
    by_address: BTreeMap<Address, Vec<u32>>,
    /// By the address of a word's first action: the last source that it has played.
    played: HashMap<Address, u32>,
    /// By a source's own address: the last that an instruction or a call of the library has played.
    reached: HashMap<Address, u32>,
}

impl<'a> Sources<'a> {
    /// The first operation at `address` that comes after `last`, has not been played, and fits.
    fn next_at(&self, address: Address, last: Option<u32>, word: &Word) -> Option<u32> {
        let (list, last) = (self.by_address.get(&address)?, last.max(self.reached.get(&address).copied()));
        let mut later = list[list.partition_point(|&source| Some(source) <= last)..].iter().take(LOOKAHEAD).copied();
        later.find(|&source| word.fits(self.reference, &self.reference.actions()[source as usize]))
    }

    /// A call of the library names its own bytes. No instruction on their word plays that operation again.
    fn note_call(&mut self, call: &Word) {
        let address = call.parts[0].address;
        if let Some(source) = self.next_at(address, None, call) {
            self.reached.insert(address, source);
        }
    }

    fn take(&mut self, word: &Word) -> Option<&'a Action> {
        let (reference, key) = (self.reference, word.parts[0].address);
        let action = |source: u32| &reference.actions()[source as usize];
        let lists = || word.parts.iter().flat_map(|part| self.by_address.range(part.address..part.address + part.size));
        let last = self.played.get(&key).copied();
        let next = lists().flat_map(|(&address, _)| self.next_at(address, last, word));
        let Some(source) = next.min() else {
            // A wait goes on where it was, and a wrong value is still that of some object.
            let any = last.into_iter().chain(lists().map(|(_, list)| list[0]));
            return any.map(action).find(|source| word.values(source).is_some());
        };
        // A load-exclusive whose store-exclusive has failed is followed by another round.
        if word.parts[0].writes() || !action(source).writes() {
            self.played.insert(key, source);
            self.reached.insert(action(source).address, source);
        }
        Some(action(source))
    }
}

/// `optimised` with the same indices; `None` if it has no such access. What is left over of a word orders nothing.
pub fn narrowed(reference: &Trace, optimised: &Trace) -> Option<Trace> {
    if !matches!(optimised.hardware(), Hardware::Rvwmo | Hardware::Ztso) {
        return None;
    }
    let mut sources =
        Sources { reference, by_address: BTreeMap::new(), played: HashMap::new(), reached: HashMap::new() };
    let (mut has_narrow, is_continued) = (false, |it: &Action| it.annotations().contains(Annotations::CONTINUED));
    for (source, action) in (0..).zip(reference.actions()) {
        if action.is_atomic_access() && action.size <= WORD && matches!(action.op, Op::Rmw | Op::FailedCas) {
            sources.by_address.entry(action.address).or_default().push(source);
            has_narrow |= action.size < WORD;
        }
    }
    let is_atomic = |it: &Action| {
        let is_instruction =
            matches!(it.op, Op::Rmw | Op::FailedCas) || it.annotations().contains(Annotations::EXCLUSIVE);
        is_instruction && it.size <= WORD && it.order == Order::Plain
    };
    if !has_narrow && !optimised.actions().iter().any(|it| is_atomic(it) && it.size < WORD) {
        return None;
    }

    let mut narrow = optimised.clone();
    narrow.truncate(0);
    for parts in optimised.actions().chunk_by(|_, next| is_continued(next)) {
        let word = Word { trace: optimised, parts };
        if matches!(parts[0].op, Op::Rmw | Op::FailedCas) && parts[0].order != Order::Plain {
            sources.note_call(&word);
        }
        let chosen = if is_atomic(&parts[0]) { sources.take(&word) } else { None };
        let chosen = chosen.and_then(|source| Some((source, word.values(source)?)));
        for (nth, part) in parts.iter().enumerate() {
            let (mut action, mut values) = (*part, [optimised.value(part), optimised.value_after(part)]);
            let is_beside = match chosen {
                Some((source, (at, own))) if at == nth => {
                    (action.address, action.size, values) = (source.address, source.size, own);
                    false
                }
                Some(_) => true,
                // The operation is on an object that no other thread can reach, or has changed its neighbours.
                None => is_atomic(part) && part.size < WORD && values[0] == values[1],
            };
            if is_beside {
                narrow.push(Action::barrier(Pairs::empty()).at_site(part.site), &[]);
            } else {
                narrow.push(action, &values[usize::from(action.op != Op::Rmw)..].concat());
            }
        }
    }
    optimised.dependencies().into_iter().for_each(|all| narrow.set_dependencies(all.to_vec()));
    Some(narrow)
}
