//! What can be told about a function, or about a static's address, without running anything.

use super::Build;
use super::elf::Fixup;
use crate::x86;
use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind};
use std::collections::BTreeSet;

/// Covers a function and all that it calls directly.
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
}

impl Survey {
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
    fn follow(&mut self, instruction: &Instruction, named: Option<usize>) {
        match instruction.mnemonic() {
            Mnemonic::Lea | Mnemonic::Mov
                if named.is_some()
                    && (instruction.mnemonic() == Mnemonic::Lea || instruction.op1_kind() != OpKind::Memory) =>
            {
                *self = Self { object: named, is_computed: false };
            }
            // The address may have been kept for later, or be one of several that a branch chooses among.
            _ => {
                self.is_computed |=
                    instruction.op0_kind() == OpKind::Memory || instruction.flow_control() != FlowControl::Next
            }
        }
    }
}

impl Build {
    /// Whether the address is read-only and in no object, or holds something of the loader's.
    pub(crate) fn is_constant(&self, address: u64) -> bool {
        let executable = &self.executable;
        if !executable.writable.contains(&address) {
            // A wide load may start in one constant and end in a volatile one, but it is traced only if it starts there.
            let objects = self.link_time_addresses.objects_from(address);
            return executable.span.contains(&address)
                && objects.first().is_none_or(|(range, _)| address < range.start);
        }
        executable.copies.contains(&address)
            || (executable.fixup_at(address).is_some() && executable.object_at(address).is_none())
    }

    /// The name of the library function, or of the runtime's stub, that a call to `address` reaches.
    pub(crate) fn routine_at(&self, address: u64) -> Option<&str> {
        let Some(function) = self.executable.function_at(address) else {
            return self.executable.import_behind(address);
        };
        let is_stub = function.name.starts_with("__tsan_") || function.name.starts_with("__atomic_");
        (is_stub && address > self.trap).then_some(&function.name)
    }

    /// The instructions that may touch shared memory, or call a library function that may, in the function and in all
    /// that it calls or jumps to directly. In address order.
    pub fn shared_sites(&self, function: usize) -> Vec<u32> {
        let (mut sites, mut classifier) = (Vec::new(), x86::Classifier::new(0));
        let mut pending: Vec<u64> = self.function_address(function).into_iter().collect();
        let mut seen: BTreeSet<u64> = pending.iter().copied().collect();
        while let Some(start) = pending.pop() {
            for instruction in x86::instructions_of(&self.executable, start) {
                if classifier.decode(self, instruction.ip()).is_site {
                    sites.push(instruction.ip() as u32);
                }
                let Some(callee) = self.executable.function_at(instruction.near_branch_target()) else { continue };
                if self.routine_at(callee.range.start).is_none() && seen.insert(callee.range.start) {
                    pending.push(callee.range.start);
                }
            }
        }
        sites.sort_unstable();
        sites
    }

    fn object_holding(&self, address: u64) -> Option<usize> {
        self.link_time_addresses.readings(address).next().map(|(start, _)| self.layout().object_index(start))
    }

    /// Adds the instruction's constants and the object that it names, and returns that object.
    fn note_operands(&self, instruction: &Instruction, survey: &mut Survey) -> Option<usize> {
        let is_absolute = !self.executable.is_relocatable;
        let mut named = None;
        for operand in 0..instruction.op_count() {
            if instruction.op_kind(operand) == OpKind::Memory && (instruction.is_ip_rel_memory_operand() || is_absolute)
            {
                named = named.or(self.object_holding(instruction.memory_displacement64()));
            } else if let Ok(value) = instruction.try_immediate(operand) {
                let object = is_absolute.then(|| self.object_holding(value)).flatten();
                survey.objects.extend(object);
                if object.is_none() && matches!(instruction.mnemonic(), Mnemonic::Cmp | Mnemonic::Mov | Mnemonic::And) {
                    survey.constants.insert(u32::try_from(value).map_or(value as i64, |low| (low as i32).into()));
                }
                named = named.or(object);
            }
        }
        survey.objects.extend(named);
        named
    }

    pub fn survey(&self, function: usize) -> Survey {
        let mut survey = Survey::default();
        let mut pending: Vec<u64> = self.function_address(function).into_iter().collect();
        let mut seen: BTreeSet<u64> = pending.iter().copied().collect();
        while let Some(start) = pending.pop() {
            let mut argument = Argument::default();
            for instruction in x86::instructions_of(&self.executable, start) {
                let named = self.note_operands(&instruction, &mut survey);
                if !matches!(instruction.flow_control(), FlowControl::Call | FlowControl::IndirectCall) {
                    argument.follow(&instruction, named);
                    continue;
                }
                let (target, Argument { object, is_computed }) =
                    (instruction.near_branch_target(), std::mem::take(&mut argument));
                match self.executable.function_at(target).map(|callee| callee.name.strip_prefix("__tsan_")) {
                    Some(None) => pending.extend(seen.insert(target).then_some(target)),
                    Some(Some(hook)) if hook.contains("volatile") || hook.contains("atomic") => {}
                    Some(Some(hook)) if !is_computed && object.is_some() && !hook.starts_with("mem") => {
                        survey.plain.extend(object)
                    }
                    None if self.executable.import_behind(target).is_some_and(|name| name.starts_with("pthread_")) => {}
                    _ => survey.has_blind_access = true,
                }
            }
        }
        survey
    }

    /// Whether any code in the build does floating-point arithmetic.
    pub fn uses_floating_point(&self) -> bool {
        use Mnemonic::*;
        let is_arithmetic = |mnemonic: Mnemonic| {
            matches!(mnemonic, Addss | Addsd | Subss | Subsd | Mulss | Mulsd | Divss | Divsd | Fmulp | Faddp | Fdivp)
                || matches!(mnemonic, Vaddss | Vaddsd | Vsubss | Vsubsd | Vmulss | Vmulsd | Vdivss | Vdivsd)
                || matches!(mnemonic, Vfmadd213ss | Vfmadd213sd | Vfmadd231ss | Vfmadd231sd | Vfmadd132ss | Vfmadd132sd)
        };
        let mut code =
            self.executable.functions.iter().flat_map(|it| x86::instructions_of(&self.executable, it.range.start));
        code.any(|instruction| is_arithmetic(instruction.mnemonic()))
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
                executable.object_at(at).is_some_and(|symbol| symbol.is_global)
                    || self.object_holding(at).is_some_and(|object| published.contains(&object))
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
