//! The ways to break a function. Each picks an instruction that runs when the program runs as written.

use super::Victim;
use super::assembly::{Assembly, copy, copy_through, displaced, may_redirect, memory_operand, save_address};
use cmmfuzz_model::{Action, Hardware, Kind, Op, Volatility};
use rand::seq::{IndexedRandom, SliceRandom};
use rand_chacha::ChaCha8Rng;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sabotage {
    AddStore,
    WidenStore,
    DropStore,
    HoistLoad,
    SinkStore,
    DropLock,
    DropBarrier,
    TearAtomic,
    DropVolatile,
    RepeatVolatile,
    WeakenBarrier,
    DropAnnotation,
    WeakenAcquire,
    ReadIntoZero,
    DropRetry,
    SplitPair,
}
use Sabotage::*;

/// What was done, for the judge.
pub struct Edit {
    pub line: u32,
    /// The optimised action that was tampered with, and its reference action, by index.
    pub target: usize,
    pub source: Option<usize>,
    /// The reference's acquire or release that an access was moved across.
    pub crossed: Option<usize>,
}

impl Victim<'_> {
    fn source_of(&self, target: usize) -> Option<usize> {
        self.outcome.optimised[target].partner.map(|source| source as usize)
    }

    pub(super) fn is_on_block(&self, target: usize) -> bool {
        let action = &self.optimised.actions()[target];
        action.is_access() && self.blocks.storage(self.layout.object_index(action.address)).is_some()
    }

    fn line_of(&self, target: usize) -> Option<u32> {
        let site = self.optimised.actions()[target].site;
        // The compiler's own library has lines too.
        self.build.file(site).and(self.build.line(site))
    }

    /// The optimised actions among `targets` whose reference action is wanted, each with that action and its line.
    fn syncs(
        &self,
        targets: impl Iterator<Item = usize>,
        wanted: fn(&Action) -> bool,
    ) -> impl Iterator<Item = (usize, u32)> {
        targets.filter_map(move |at| {
            Some((self.source_of(at).filter(|&source| wanted(&self.reference.actions()[source]))?, self.line_of(at)?))
        })
    }
}

impl Sabotage {
    const OF_X86: [Self; 10] = [
        AddStore,
        WidenStore,
        DropStore,
        HoistLoad,
        SinkStore,
        DropLock,
        DropBarrier,
        TearAtomic,
        DropVolatile,
        RepeatVolatile,
    ];

    /// Those that are tried on code for this processor.
    pub fn of(hardware: Hardware) -> &'static [Self] {
        match hardware {
            Hardware::Tso => &Self::OF_X86,
            _ => &[DropBarrier, WeakenBarrier, DropAnnotation, WeakenAcquire, ReadIntoZero, DropRetry, SplitPair],
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            AddStore => "add a store",
            WidenStore => "widen a store onto a neighbour",
            DropStore => "drop a store",
            HoistLoad => "hoist a load over an acquire",
            SinkStore => "sink a store past a release",
            DropLock => "drop a `lock`",
            DropBarrier => "drop a barrier",
            TearAtomic => "tear an atomic",
            DropVolatile => "drop a volatile access",
            RepeatVolatile => "repeat a volatile access",
            WeakenBarrier => "weaken a barrier",
            DropAnnotation => "drop an acquire or release annotation",
            WeakenAcquire => "turn `ldar` into `ldapr`",
            ReadIntoZero => "read into the zero register",
            DropRetry => "drop a retry",
            SplitPair => "split a pair",
        }
    }

    /// The kinds of finding that describe it.
    pub fn kinds(self) -> &'static [Kind] {
        match self {
            AddStore | WidenStore => &[Kind::InventedStore, Kind::RewrittenStore, Kind::VolatileMismatch],
            DropStore => &[Kind::LostStore, Kind::LostAtomic, Kind::VolatileMismatch, Kind::WrongValue],
            HoistLoad => &[Kind::MovedAccess, Kind::StaleLoad],
            SinkStore => &[Kind::MovedAccess, Kind::LostStore, Kind::InventedStore],
            DropLock => &[Kind::LostAtomic, Kind::VolatileMismatch],
            DropBarrier | WeakenBarrier | DropAnnotation | WeakenAcquire | ReadIntoZero => &[Kind::MissingBarrier],
            DropRetry => &[Kind::LostAtomic, Kind::VolatileMismatch],
            TearAtomic | SplitPair => &[Kind::TornAtomic],
            DropVolatile => &[Kind::VolatileMismatch, Kind::LostStore],
            RepeatVolatile => &[Kind::VolatileMismatch],
        }
    }

    /// Edits one instruction of the victim, if it has one that suits.
    pub(super) fn apply(self, victim: &Victim, assembly: &mut Assembly, rng: &mut ChaCha8Rng) -> Option<Edit> {
        let mut targets: Vec<usize> = (0..victim.optimised.actions().len()).collect();
        targets.shuffle(rng);
        // Few actions are on blocks, and their share of the sample is measured on its own.
        targets.sort_by_key(|&target| !victim.is_on_block(target));
        targets.into_iter().find_map(|target| self.apply_at(victim, target, assembly, rng))
    }

    fn apply_at(self, victim: &Victim, target: usize, assembly: &mut Assembly, rng: &mut ChaCha8Rng) -> Option<Edit> {
        let (action, number) = (victim.optimised.actions()[target], victim.line_of(target)?);
        let mut edit = Edit { line: number, target, source: victim.source_of(target), crossed: None };
        if victim.build.hardware() != Hardware::Tso {
            let (line, text) = super::weak::edited(self, &action, number, assembly, rng)?;
            assembly.replace(line, text);
            return Some(Edit { line, ..edit });
        }
        let source = edit.source.map(|source| victim.reference.actions()[source]);
        let line = assembly.line(number).to_string();
        let is_plain = source.is_some_and(|it| !it.is_sync() && it.volatility == Volatility::None);
        let is_volatile = source.is_some_and(|it| !it.is_sync() && it.volatility == Volatility::Exact);
        let is_move = line.starts_with("mov") && action.size <= 8;
        let operand = || memory_operand(&line).filter(|_| action.is_access());
        match (self, action.op) {
            (AddStore, _) if victim.is_on_block(target) => {
                let block = victim.layout.object_at(action.address);
                let cell = victim.layout.cells_touched(block.start, block.size).choose(rng)?;
                let place = displaced(operand()?, i64::from(cell.start) - i64::from(action.address));
                assembly.insert_before(number, &copy(&place, Some(&place), cell.size.into())?);
            }
            (AddStore, _) if !line.starts_with(['j', 'r']) => {
                // Any location of an object that the function uses, or of one beside it.
                let near = victim
                    .layout
                    .object_index(victim.optimised.actions().choose(rng).filter(|it| it.size > 0)?.address);
                let suffix = victim.name.rsplit('_').next()?;
                let object = victim.layout.objects().get(near.saturating_sub(2)..)?.get(..5)?.choose(rng)?;
                let cell = victim.layout.cells_touched(object.start, object.size).choose(rng)?;
                let place = format!("{}+{}(%rip)", object.name, cell.start - object.start);
                let is_global = victim.blocks.storage(victim.layout.object_index(object.start)).is_none();
                (is_global && object.exported && object.name.rsplit('_').next() == Some(suffix)).then_some(())?;
                assembly.insert_before(number, &copy(&place, Some(&place), cell.size.into())?);
            }
            (WidenStore, Op::Store) if is_plain => {
                assembly.insert_after(number, &copy(operand()?, operand(), 2 * action.size)?)
            }
            (DropStore, Op::Store) if line.contains("mov") && !line.starts_with("rep") => {
                assembly.replace(number, "nop".into())
            }
            (HoistLoad, Op::Load)
                if is_plain && !victim.optimised.actions().iter().any(|it| it.writes() && it.overlaps(&action)) =>
            {
                let (acquire, at) = victim.syncs((0..target).rev(), Action::acquires).next()?;
                copy(operand()?, None, action.size)?;
                let (slot, start) = (assembly.private_slot(), assembly.start_of(&victim.name)?);
                let (early, whole) = (copy(operand()?, Some(&slot), action.size)?, operand()?);
                if whole.ends_with("(%rip)") {
                    // It serves the paths that skip the acquire.
                    assembly.insert_before(start, &early);
                } else if at >= number
                    || (at..number).any(|between| may_redirect(assembly.line(between), whole))
                    || !assembly.is_entered_only_at(at, number)
                {
                    return None;
                }
                assembly.replace(number, line.replace(whole, &slot));
                assembly.insert_before(at, &early);
                edit.crossed = Some(acquire);
            }
            (SinkStore, Op::Store) if is_plain && is_move => {
                let (release, at) =
                    victim.syncs(target + 1..victim.optimised.actions().len(), Action::releases).next()?;
                let mut between = victim.optimised.actions()[target + 1..]
                    .iter()
                    .zip(target + 1..)
                    .take_while(|(_, later)| victim.source_of(*later) != Some(release));
                if !assembly.is_straight(number, at) || between.any(|(later, _)| later.overlaps(&action)) {
                    return None;
                }
                let (slot, address) = (assembly.private_slot(), assembly.private_slot());
                let early = format!("{}\n{}", save_address(operand()?, &address)?, line.replace(operand()?, &slot));
                assembly.insert_after(at, &copy_through(&slot, &address, action.size)?);
                assembly.replace(number, early);
                edit.crossed = Some(release);
            }
            (DropLock, Op::Rmw) if source?.op == Op::Rmw => {
                assembly.replace(number, line.strip_prefix("lock ")?.into())
            }
            (DropBarrier, Op::Barrier) if line == "mfence" || line.contains("(%rsp)") => {
                assembly.replace(number, "nop".into())
            }
            (DropBarrier, Op::Rmw) if source?.op == Op::Store => {
                let register = line.strip_prefix("xchg")?.split([' ', ',']).find(|word| word.starts_with('%'))?;
                assembly.replace(number, format!("mov {register}, {}", operand()?));
            }
            (TearAtomic, Op::Load | Op::Store)
                if source?.is_sync() && source?.op == action.op && is_move && action.size > 1 =>
            {
                let (whole, slot, half) = (operand()?, assembly.private_slot(), action.size / 2);
                let upper = |operand: &str| displaced(operand, half.into());
                let (from, to) = if action.writes() { (slot.as_str(), whole) } else { (whole, slot.as_str()) };
                let halves =
                    format!("{}\n{}", copy(from, Some(to), half)?, copy(&upper(from), Some(&upper(to)), half)?);
                let private = line.replace(whole, &slot);
                assembly.replace(
                    number,
                    if action.writes() { format!("{private}\n{halves}") } else { format!("{halves}\n{private}") },
                );
            }
            (DropVolatile, Op::Load | Op::Store) if is_volatile => {
                // A dropped load still gets the value that the variable starts with.
                let (whole, slot) = (operand()?, assembly.private_slot());
                let bytes = victim
                    .optimised
                    .value(&action)
                    .iter()
                    .enumerate()
                    .map(|(at, byte)| format!("movb ${byte}, {at}+{slot}\n"));
                assembly.replace(number, bytes.collect::<String>() + &line.replace(whole, &slot));
            }
            (RepeatVolatile, Op::Load) if is_volatile => {
                assembly.insert_before(number, &copy(operand()?, None, action.size)?)
            }
            (RepeatVolatile, Op::Store) if is_volatile && is_move => assembly.insert_after(number, &line),
            _ => return None,
        }
        Some(edit)
    }
}
