//! Control runs, which show whether something other than the compiler makes two builds of a user's file differ.

use super::runner::Runner;
use super::trial::Trial;
use crate::check::decide::{Difference, Freedom, Repeat, Stability, unfinished};
use crate::check::options::OutOfTime;
use crate::check::session::{Controls, Loaded, Stricter};
use crate::check::surveys::Surveys;
use crate::compiler::{BuildError, Compiler, Executable, Purpose, Spacing};
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_generator::Language;
use cmmfuzz_matcher::{Fault, Rules, Violation, derive};
use cmmfuzz_model::{Address, Layout, Model, Op, Trace, same_value};
use cmmfuzz_tracer::{Build, End, Job, Limits, Run, Target};
use std::cell::OnceCell;
use std::collections::{BTreeSet, HashMap};

/// What the stack holds in the sanitised build's two runs.
const GARBAGE: [u8; 2] = [0xa5, 0x00];
const RESTRICT: [&str; 3] = ["restrict", "__restrict", "__restrict__"];
const CONSTANT_TEST: &str = "__builtin_constant_p";
const TEST_AND_SET: [&str; 2] = ["__sync_lock_test_and_set", "__atomic_test_and_set"];

/// The flags that take a freedom away.
fn flags_against(freedom: Freedom) -> &'static [&'static str] {
    match freedom {
        Freedom::Rounding => &["-fno-fast-math", "-ffp-contract=off"],
        Freedom::Lifetime => &["-fno-lifetime-dse"],
        Freedom::Restrict => &["-Drestrict=", "-D__restrict=", "-D__restrict__="],
        Freedom::ConstantTest => &["-D__builtin_constant_p(...)=0"],
        Freedom::SetValue => &[
            "-D__sync_lock_test_and_set(p,v,...)=__atomic_exchange_n(p,v,__ATOMIC_ACQUIRE)",
            "-D__atomic_test_and_set(p,o)=(__atomic_exchange_n((volatile char*)(p),1,o)!=0)",
        ],
    }
}

/// What the sanitised build did in one environment.
pub enum Control {
    /// It made the same accesses. Holds the cells that got other values, and whether anything at all differed.
    Ran(BTreeSet<Address>, bool),
    Undefined(&'static str),
    Unknown(String),
}

impl Control {
    pub fn stability(&self, difference: &Difference) -> Stability {
        match self {
            Self::Undefined(cause) => Stability::Undefined(cause),
            Self::Unknown(error) => Stability::Unknown(error.clone()),
            Self::Ran(varying, anything_varies) => {
                let varies = difference.violation().map_or(*anything_varies, |it| varying.contains(&it.address));
                if varies { Stability::ValueVaries } else { Stability::Steady }
            }
        }
    }
}

/// What it takes to make the control builds for one subject.
pub struct Laboratory<'a> {
    pub source: &'a Source,
    pub reference: &'a Compiler,
    pub subject: &'a Compiler,
    pub surveys: &'a Surveys,
    pub sanitised: &'a OnceCell<Result<Executable, String>>,
    pub controls: &'a mut Controls,
}

/// `built`, linked again to lie as `subject` does. It gets the layout of `subject` too.
pub fn rearranged(
    compiler: &Compiler,
    source: &Source,
    built: &Executable,
    subject: &Build,
    spacing: Spacing,
) -> Result<Loaded, BuildError> {
    let open = |executable: &Executable| subject.second_reference(&executable.path).map_err(anyhow::Error::from);
    let executable = compiler.rearrange(source, built, &open(built)?, subject, spacing)?;
    Ok(Loaded::new(open(&executable)?, executable))
}

impl Laboratory<'_> {
    /// A defined program does the same under the sanitizer, with its objects elsewhere and other garbage on its stack.
    pub fn control(&mut self, runner: &mut Runner, trial: &Trial, purpose: Purpose) -> Result<Control> {
        if runner.options.is_trusted {
            return Ok(Control::Ran(BTreeSet::new(), false));
        }
        let unshared = OnceCell::new();
        let (loaded, built) = match purpose {
            Purpose::SanitisedButForAddresses => (&mut self.controls.sanitised_but_for_addresses, &unshared),
            _ => (&mut self.controls.sanitised, self.sanitised),
        };
        let sanitised = loaded.get_or_insert_with(|| {
            runner.options.status.set("building the reference with the sanitizer".into());
            let built =
                built.get_or_init(|| self.reference.build(self.source, purpose).map_err(|error| error.to_string()));
            rearranged(self.reference, self.source, built.as_ref()?, &runner.optimised, Spacing::PagesApart)
                .map_err(|it| it.to_string())
        });
        let tracer = match sanitised {
            Ok(loaded) => &mut loaded.tracer,
            Err(error) => return Ok(Control::Unknown(error.clone())),
        };
        tracer.set_confined(runner.options.is_confined);
        tracer.set_deadline(runner.options.timeout.map(|timeout| timeout.deadline));
        let original = runner.run_reference([trial.environment.clone()])?.remove(0).run;
        let original = essence(original);
        let limits = Limits {
            actions: runner.limits.actions.saturating_mul(4),
            instructions: runner.limits.instructions.saturating_mul(8),
        };
        let (mut varying, mut anything_varies) = (BTreeSet::new(), false);
        for byte in GARBAGE {
            let job = Job { garbage: Some(byte), limits, ..runner.job(trial.environment.clone()) };
            let mut request = cmmfuzz_tracer::Request::new(job);
            // With a last operation given, a crash after an earlier one is not taken for a missing thread's doing.
            request.last_thread_operation = trial.reference.untraced.after_thread_operation.or(Some(u32::MAX));
            let run =
                essence(tracer.record_with(&mut runner.blocks, runner.options.backend, &[request])?.remove(0).run);
            let departures = departures(runner.layout(), &original, &run);
            let is_about_value = |it: &Violation| matches!(it.fault, Fault::WrongValue | Fault::LostStore);
            if run.end == End::OutOfTime {
                return Err(OutOfTime.into());
            } else if matches!(run.end, End::Crashed(_)) {
                return Ok(Control::Undefined("undefined behaviour: the reference traps under -fsanitize=undefined"));
            } else if run.strayed {
                return Ok(Control::Undefined(
                    "undefined behaviour: the reference accesses memory outside its objects",
                ));
            } else if run.end != original.end || !departures.iter().all(is_about_value) {
                return Ok(Control::Undefined(
                    "the reference is not repeatable: it depends on addresses, uninitialised memory or the outside world",
                ));
            }
            anything_varies |=
                !departures.is_empty() || (&original.observations, original.result) != (&run.observations, run.result);
            varying.extend(departures.iter().map(|it| it.address));
            varying.extend(other_initial_values(runner.layout(), &original.trace, &run.trace));
        }
        Ok(Control::Ran(varying, anything_varies))
    }

    /// The freedoms that this program and command leave to the compiler.
    pub fn freedoms(&self, runner: &Runner) -> Result<Vec<Freedom>> {
        let is_relaxing = |word: &String| word == "-Ofast" || (word.contains("math") && !word.starts_with("-fno-"));
        let is_trusted = runner.options.is_trusted;
        let mut freedoms = Vec::new();
        if (!is_trusted || self.subject.words().iter().any(is_relaxing)) && runner.build.uses_floating_point() {
            freedoms.push(Freedom::Rounding);
        }
        let sets_one_bit = self.subject.info.family == "gcc" && self.subject.target() == Target::Riscv64;
        if sets_one_bit && !self.subject.words_used(self.source, &TEST_AND_SET)?.is_empty() {
            freedoms.push(Freedom::SetValue);
        }
        if is_trusted {
            return Ok(freedoms);
        }
        if self.source.language == Language::Cpp && self.subject.info.family == "gcc" {
            freedoms.push(Freedom::Lifetime);
        }
        let used = self.subject.words_used(self.source, &[&RESTRICT[..], &[CONSTANT_TEST]].concat())?;
        if used.iter().any(|word| RESTRICT.contains(word)) {
            freedoms.push(Freedom::Restrict);
        }
        if used.contains(&CONSTANT_TEST) {
            freedoms.push(Freedom::ConstantTest);
        }
        Ok(freedoms)
    }

    /// The trial in the same environment, built without some freedoms; or why there is none.
    pub fn without(&mut self, freedoms: &[Freedom], runner: &Runner, trial: &Trial) -> Result<Result<Trial, String>> {
        let flags: Vec<_> = freedoms.iter().flat_map(|&freedom| flags_against(freedom)).copied().collect();
        let at = self.controls.stricter.iter().position(|it| it.flags == flags).unwrap_or(self.controls.stricter.len());
        if at == self.controls.stricter.len() {
            runner.options.status.set(format!("building again with {}", flags.join(" ")));
            let builds = self.build_with(&flags, &runner.build).map_err(|error| error.to_string());
            self.controls.stricter.push(Stricter { flags, builds, probes: Default::default() });
        }
        let Stricter { builds, probes, .. } = &mut self.controls.stricter[at];
        let [reference, subject] = match builds {
            Ok(builds) => builds,
            Err(error) => return Ok(Err(error.clone())),
        };
        let tracers = [&mut reference.tracer, &mut subject.tracer];
        let mut stricter = Runner::new(tracers, self.surveys, probes, runner.entry, runner.options)?;
        (stricter.limits, stricter.blocks) = (runner.limits, runner.blocks.fork());
        Ok(Ok(stricter.trial(trial.environment.clone())?))
    }

    fn build_with(&self, flags: &[&'static str], names: &Build) -> Result<[Loaded; 2], BuildError> {
        // The reference may be another compiler, and keeps every store anyway.
        let portable = flags.iter().copied().filter(|flag| !flags_against(Freedom::Lifetime).contains(flag));
        let compiler = self.reference.with_flags(portable);
        let built = compiler.build(self.source, Purpose::Reference)?;
        let executable = self.subject.with_flags(flags.iter().copied()).build(self.source, Purpose::Subject)?;
        let subject = names.optimised(&executable.path).map_err(anyhow::Error::from)?;
        let reference = rearranged(&compiler, self.source, &built, &subject, Spacing::AsSubject)?;
        Ok([reference, Loaded::new(subject, executable)])
    }
}

/// What became of `difference` in another trial of the same environment.
pub fn repeat_of(difference: &Difference, again: &Trial) -> Repeat {
    let Some(optimised) = &again.optimised else {
        return Repeat::Unfinished(unfinished("reference", &again.reference.run.end));
    };
    let is_same = |it: &Difference| {
        std::mem::discriminant(it) == std::mem::discriminant(difference) && it.address() == difference.address()
    };
    if again.differences.iter().any(is_same) {
        Repeat::Persists
    } else if again.derivation.is_none() {
        Repeat::Unfinished(unfinished("optimised build", &optimised.run.end))
    } else {
        Repeat::Vanishes
    }
}

/// The sanitizer's checks load more; what is stored, and all synchronisation, must be the same.
fn essence(mut run: Run) -> Run {
    if run.end == End::Spins {
        super::waits::cut_short(&mut run);
    }
    run.trace.retain(|action| action.op != Op::Load || action.is_sync());
    run
}

/// The cells in which constructors have left different values, as when they hash an address.
fn other_initial_values(layout: &Layout, original: &Trace, again: &Trace) -> Vec<Address> {
    let before: HashMap<Address, u64> = original.initial.iter().copied().collect();
    let differs = |(cell, value): &&(Address, u64)| {
        let is_same =
            |&first| same_value(layout.cell_at(*cell), !0, (first, &original.addresses), (*value, &again.addresses));
        !before.get(cell).is_none_or(is_same)
    };
    again.initial.iter().filter(differs).map(|(cell, _)| *cell).collect()
}

fn departures(layout: &Layout, original: &Run, again: &Run) -> Vec<Violation> {
    if again.end != original.end {
        return Vec::new();
    }
    let mut rules = Rules::new(Model::Regions);
    rules.is_unfinished = original.end == End::Spins;
    let mut violations = derive(layout, &original.trace, &again.trace, rules).outcome.violations;
    violations.retain(|violation| violation.fault != Fault::MissingBarrier);
    violations
}
