//! Decodes each instruction once, and says whether the recorder has to see it.

use super::frames::{FrameUse, instructions_of};
use super::guest::Guest;
use super::instruction::{Access, Destination, Instruction, Operand, Transfer};
use crate::cpu::Nature;
use crate::markers::marker_at;
use crate::routines::Routine;
use crate::{Build, End};
use std::sync::Arc;

/// Instructions start at multiples of this.
pub const ALIGNMENT: u64 = 2;

#[derive(Clone, Copy)]
pub struct Decoded<D> {
    pub instruction: Instruction<D>,
    /// Counts the instructions in the order in which they were first met.
    pub number: u32,
    /// It has an access that may be to shared memory.
    pub may_share: bool,
    /// It may touch an object, or calls a routine that may.
    pub is_site: bool,
    pub is_watched: bool,
}

/// Works out what an instruction's access and call mean, as far as that does not depend on registers.
#[derive(Default)]
struct Classifier {
    /// Of the function last asked about.
    frame: FrameUse,
    watches_stack: bool,
}

impl Classifier {
    /// Optimised code may use the frame pointer's register for anything, so there it is like any other.
    fn frame<G: Guest>(&mut self, build: &Build, address: u64) -> Option<&FrameUse> {
        if !build.is_reference {
            return None;
        }
        if !self.frame.function.contains(&address) {
            self.frame = FrameUse::of::<G>(&build.executable, build.executable.function_at(address)?.range.clone());
        }
        Some(&self.frame)
    }

    /// An index register could lead anywhere.
    fn is_on_stack<G: Guest>(&mut self, build: &Build, address: u64, operand: &Operand) -> bool {
        let base = operand.base.map(usize::from);
        let is_in_frame = base == Some(G::FRAME_POINTER)
            && self.frame::<G>(build, address).is_some_and(|frame| frame.has_frame_pointer_at(address));
        operand.index.is_none() && (base == Some(G::STACK_POINTER) || is_in_frame)
    }

    fn classify<G: Guest>(
        &mut self,
        build: &Build,
        address: u64,
        mut it: Instruction<G::Detail>,
    ) -> Decoded<G::Detail> {
        if build.is_reference
            && let Some(marker) = marker_at(build.target(), build.executable.bytes_from(address))
        {
            it.nature = Nature::Marker(marker);
        }
        let (may_share, may_touch_object) = match &it.access {
            Access::None => (false, false),
            _ if it.nature == Nature::Atomic => (true, true),
            // Saving a register is no access to a variable, and the recorder could not tell whose frame it is in.
            Access::Fixed(operand) if self.is_on_stack::<G>(build, address, operand) => {
                let watches = self.watches_stack;
                (
                    watches && !self.frame::<G>(build, address).is_some_and(|it| it.is_saving_or_restoring(address)),
                    false,
                )
            }
            Access::Fixed(operand) if operand.base.is_none() && build.is_constant(operand.displacement as u64) => {
                (false, false)
            }
            // The load of a PLT entry is in no function.
            _ => (true, build.executable.function_at(address).is_some()),
        };
        let callee = match it.transfer {
            Transfer::Jump { to: Destination::Direct(target), .. } => build.routine_at(target),
            _ => None,
        };
        let is_site = may_touch_object || callee.is_some_and(|name| Routine::named(name).may_share());
        let is_watched = may_share || is_site || it.compares || !matches!(it.nature, Nature::Ordinary | Nature::Pair);
        Decoded { instruction: it, number: 0, may_share, is_site, is_watched }
    }
}

/// For `InstructionSet::sites`.
pub fn sites<G: Guest>(build: &Build, address: u64) -> Vec<u32> {
    let mut classifier = Classifier::default();
    let all = instructions_of::<G>(&build.executable, address);
    all.filter(|(at, it)| classifier.classify::<G>(build, *at, *it).is_site).map(|(at, _)| at as u32).collect()
}

/// The code of one loaded executable. Addresses are run-time addresses.
pub struct Code<G: Guest> {
    build: Arc<Build>,
    base: u64,
    /// For each slot, one more than its index in `decoded`, or 0; without the stack watched, and with it.
    index: [Vec<u32>; 2],
    decoded: Vec<Decoded<G::Detail>>,
    classifier: Classifier,
}

impl<G: Guest> Code<G> {
    pub fn new(build: Arc<Build>, base: u64) -> Self {
        let text = &build.executable.text;
        let index = [(); 2].map(|()| vec![0; ((text.end - text.start) / ALIGNMENT) as usize]);
        Self { build, base, index, decoded: Vec::new(), classifier: Classifier::default() }
    }

    pub fn build(&self) -> &Arc<Build> {
        &self.build
    }

    /// Counts the places in the text at which an instruction may start.
    #[inline]
    pub fn slot(&self, address: u64) -> Option<usize> {
        let slot = (address.wrapping_sub(self.base + self.build.executable.text.start) / ALIGNMENT) as usize;
        (slot < self.index[0].len() && address.is_multiple_of(ALIGNMENT)).then_some(slot)
    }

    pub fn watches_stack(&self) -> bool {
        self.classifier.watches_stack
    }

    pub fn watch_stack(&mut self, watches: bool) {
        self.classifier.watches_stack = watches;
    }

    #[inline]
    pub fn at(&mut self, address: u64) -> Result<&Decoded<G::Detail>, End> {
        let slot = self.slot(address).ok_or_else(End::segfault)?;
        let index = &mut self.index[usize::from(self.classifier.watches_stack)][slot];
        if *index == 0 {
            let (at, number) = (address - self.base, self.decoded.len() as u32);
            let it = G::decode(&self.build.executable, at);
            self.decoded.push(Decoded { number, ..self.classifier.classify::<G>(&self.build, at, it) });
            *index = self.decoded.len() as u32;
        }
        Ok(&self.decoded[*index as usize - 1])
    }
}
