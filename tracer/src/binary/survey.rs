//! What can be told about a function, or about a static's address, without running anything.

use super::Build;
use super::callbacks::is_thread_creation;
use super::elf::Fixup;
use crate::instruction_set::{Flow, Outline};
use crate::routines::Routine;
use std::collections::BTreeSet;
use std::sync::PoisonError;

/// Covers a function and all that it calls directly, takes the address of or may start a thread in.
#[derive(Default)]
pub struct Survey {
    /// The objects that the code names, by index.
    pub objects: BTreeSet<usize>,
    /// The constants that it compares with or loads: the values likeliest to change its path.
    pub constants: BTreeSet<i64>,
    /// In a reference build: the objects that its instrumentation shows to be accessed plainly on some path, and
    /// whether it makes a plain access, or a call, whose target cannot be told.
    plain: BTreeSet<usize>,
    has_blind_access: bool,
    has_sync: bool,
}

/// One function without its callees. The functions of a library reach much the same code, so each is decoded once.
pub struct Part {
    own: Survey,
    next: Vec<u64>,
}

impl Survey {
    /// In a reference build: whether it makes an atomic access or takes a lock on some path.
    pub fn may_synchronise(&self) -> bool {
        self.has_sync
    }

    pub fn may_access_plainly(&self, object: usize) -> bool {
        self.has_blind_access || self.plain.contains(&object)
    }
}

/// Follows an object's address from the instruction that makes it to the first argument of the next call.
#[derive(Default)]
struct Argument {
    object: Option<usize>,
    is_computed: bool,
}

impl Argument {
    fn follow(&mut self, instruction: &Outline, named: Option<usize>) {
        if instruction.takes_address && named.is_some() {
            *self = Self { object: named, is_computed: false };
        } else {
            // The address may have been kept for later, or be one of several that a branch chooses among.
            self.is_computed |= instruction.has_memory_destination || instruction.flow != Flow::Next;
        }
    }
}

impl Build {
    fn object_holding(&self, address: u64) -> Option<usize> {
        self.link_time_addresses.readings(address).next().map(|(start, _)| self.layout().object_index(start))
    }

    /// Adds the instruction's constants and the object that it names, and returns that object.
    fn note_operands(&self, instruction: &Outline, survey: &mut Survey) -> Option<usize> {
        let is_absolute = !self.executable.is_relocatable;
        let holding =
            |value: Option<u64>, is_address: bool| if is_address { self.object_holding(value?) } else { None };
        let by_memory = holding(instruction.displacement, instruction.is_pc_relative || is_absolute);
        let by_immediate = holding(instruction.immediate, is_absolute);
        if by_immediate.is_none() {
            survey.constants.extend(instruction.constant);
        }
        survey.objects.extend(by_memory.into_iter().chain(by_immediate));
        by_memory.or(by_immediate)
    }

    pub fn survey(&self, function: usize) -> Survey {
        self.survey_from(self.function_address(function).into_iter().collect())
    }

    /// The objects, by index, that the code of the program's `std::thread`s names.
    pub fn objects_of_threads(&self) -> BTreeSet<usize> {
        self.survey_from(self.executable.thread_bodies().collect()).objects
    }

    fn survey_from(&self, mut pending: Vec<u64>) -> Survey {
        let (mut survey, mut parts) =
            (Survey::default(), self.survey_parts.lock().unwrap_or_else(PoisonError::into_inner));
        let mut seen: BTreeSet<u64> = pending.iter().copied().collect();
        while let Some(start) = pending.pop() {
            let Part { own, next } = parts.entry(start).or_insert_with(|| self.survey_part(start));
            survey.objects.extend(&own.objects);
            survey.constants.extend(&own.constants);
            survey.plain.extend(&own.plain);
            survey.has_blind_access |= own.has_blind_access;
            survey.has_sync |= own.has_sync;
            pending.extend(next.iter().filter(|it| seen.insert(**it)));
        }
        survey
    }

    fn survey_part(&self, start: u64) -> Part {
        let (mut survey, mut next) = (Survey::default(), Vec::new());
        let mut argument = Argument::default();
        for instruction in self.executable.outlines(start) {
            let named = self.note_operands(&instruction, &mut survey);
            if instruction.flow != Flow::Call {
                argument.follow(&instruction, named);
                next.extend(self.executable.function_taken_by(&instruction));
                continue;
            }
            let (target, Argument { object, is_computed }) =
                (instruction.target.unwrap_or(0), std::mem::take(&mut argument));
            let callee = self
                .executable
                .function_at(target)
                .map(|it| it.name.as_str())
                .or_else(|| self.executable.import_behind(target));
            survey.has_sync |= callee.is_some_and(|name| {
                matches!(Routine::named(name), Routine::Atomic(_) | Routine::Lock(_) | Routine::Once(_))
            });
            if callee.is_some_and(is_thread_creation) {
                next.extend(self.executable.thread_bodies());
            }
            match self.executable.function_at(target).map(|callee| callee.name.strip_prefix("__tsan_")) {
                Some(None) => next.push(target),
                Some(Some(hook)) if hook.contains("volatile") || hook.contains("atomic") => {}
                Some(Some(hook)) if !is_computed && object.is_some() && !hook.starts_with("mem") => {
                    survey.plain.extend(object)
                }
                None if self.executable.import_behind(target).is_some_and(|name| name.starts_with("pthread_")) => {}
                _ => survey.has_blind_access = true,
            }
        }
        next.sort_unstable();
        next.dedup();
        Part { own: survey, next }
    }

    /// Whether any code in the build does floating-point arithmetic.
    pub fn uses_floating_point(&self) -> bool {
        let mut code = self.executable.functions.iter().flat_map(|it| self.executable.outlines(it.range.start));
        code.any(|instruction| instruction.is_float_arithmetic)
    }

    /// The objects, by index, that the initialisers of exported data point to, directly or through others.
    pub fn published_objects(&self) -> BTreeSet<usize> {
        let executable = &self.executable;
        let mut pointers: Vec<(u64, u64)> = Vec::new();
        if executable.is_relocatable {
            let relative =
                |(at, fixup): &(u64, Fixup)| if let Fixup::Relative(to) = fixup { Some((*at, *to)) } else { None };
            pointers.extend(executable.fixups.iter().filter_map(relative));
        } else {
            for symbol in &executable.objects {
                let words = executable.bytes_from(symbol.range.start).as_chunks().0;
                pointers
                    .extend(symbol.range.clone().step_by(8).zip(words.iter().map(|word| u64::from_le_bytes(*word))));
            }
        }
        let mut published = BTreeSet::new();
        loop {
            let is_public = |at: u64| {
                let holder = self.object_holding(at);
                let is_exported = match self.linkage.kept {
                    None => executable.object_at(at).is_some_and(|symbol| symbol.is_global),
                    Some(_) => holder.is_some_and(|object| self.layout().objects()[object].exported),
                };
                is_exported || holder.is_some_and(|object| published.contains(&object))
            };
            let reached: BTreeSet<usize> = pointers
                .iter()
                .filter(|(at, _)| is_public(*at))
                .filter_map(|(_, to)| self.object_holding(*to))
                .collect();
            if reached.len() == published.len() {
                return published;
            }
            published = reached;
        }
    }
}
