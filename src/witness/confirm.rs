//! Builds and runs a witness three ways: miscompiled, unoptimised, and under the sanitizers.

use super::plan::Basis;
use crate::compiler::{Argument, Compiler, CompilerLimits, installed, spelled};
use crate::process::{self, Limits};
use crate::reduce::{Budget, Goal};
use crate::source::{Source, bundle};
use cmmfuzz_generator::Language;
use cmmfuzz_reports::WitnessRun;
use cmmfuzz_tracer::Target;
use std::os::unix::process::ExitStatusExt;
use std::process::Command;
use std::time::{Duration, Instant};
use tempfile::TempDir;

/// A witness gives up by itself after three seconds, or once it has tried each pause, which is slow on a busy machine.
pub const LONGEST_RUN: Duration = Duration::from_secs(60);
/// A sound build runs this many times as long as the faulty one took to fire, within these bounds in seconds.
const PATIENCE: (f64, f64, f64) = (4.0, 0.3, 3.0);
const THREAD_SANITISER: &str = "-fsanitize=thread";
const UNDEFINED_SANITISER: [&str; 2] = ["-fsanitize=undefined", "-fsanitize-undefined-trap-on-error"];
/// qemu delivers a signal only between blocks of code, so each instruction is made a block. Version 8.1 renamed that.
const INTERRUPTIBLE: [&str; 3] = ["env", "QEMU_SINGLESTEP=1", "QEMU_ONE_INSN_PER_TB=1"];
const LINES_KEPT: usize = 12;

/// A built witness.
pub struct Executable {
    folder: TempDir,
    /// The command that builds it, as a report shows it.
    command: String,
    /// What goes before its name to run it.
    launcher: Vec<&'static str>,
}

pub struct Confirmation {
    pub runs: Vec<WitnessRun>,
    pub doubt: Option<String>,
    /// What a reader should know about the last run.
    pub remark: &'static str,
}

impl Executable {
    pub fn build(compiler: &Compiler, source: &Source) -> Result<Self, String> {
        let folder = crate::scratch::folder().map_err(|error| error.to_string())?;
        let mut libraries = compiler.arguments().select(Argument::is_library);
        let compiler = compiler.without(Argument::is_library).with_flags(["-pthread"]);
        let launcher = compiler.target().emulator().map(|it| [&INTERRUPTIBLE[..], &[it]].concat()).unwrap_or_default();
        libraries.extend((!launcher.is_empty()).then(|| "-static".into()));
        let build = |libraries: &[String]| {
            let mut command = compiler.command();
            command.arg("-w").args(source.paths()).args(libraries).arg("-o").arg(folder.path().join("witness"));
            compiler.run(&mut command, &folder, source)
        };
        if build(&libraries).is_err() {
            libraries.extend((source.language == Language::Cpp).then(|| "-lstdc++".into()));
            libraries.push("-lm".into());
            build(&libraries).map_err(|error| {
                let error = error.to_string();
                let first = error.lines().find(|line| line.contains("error")).unwrap_or(&error);
                format!("the witness does not build: {first}")
            })?;
        }
        let names = bundle::names("witness", &bundle::split(&source.text, source.language));
        Ok(Self { folder, command: spelled(&[compiler.words(), &names, &libraries].concat()), launcher })
    }

    /// Runs it for `seconds` if that is given, and stops it after `limit`. Returns how long it took, too.
    pub fn run(&self, seconds: Option<f64>, limit: Duration) -> Result<(WitnessRun, Duration), String> {
        let argument = seconds.map(|seconds| format!("{seconds:.1}"));
        let program = self.folder.path().join("witness");
        let mut command = Command::new(self.launcher.first().map_or(program.as_os_str(), |first| first.as_ref()));
        command.args(self.launcher.iter().skip(1)).args(self.launcher.first().map(|_| &program)).args(&argument);
        // The sanitizer would wait a second for a thread that is still running.
        command.env("TSAN_OPTIONS", "atexit_sleep_ms=0");
        let start = Instant::now();
        let finished = process::run(&mut command, self.folder.path(), Limits { time: limit, memory: None })
            .map_err(|error| format!("the witness cannot be run: {error}"))?;
        let status = finished.status.ok_or("the witness did not end in time")?;
        let words = self.launcher.iter().copied().chain(["./a.out"]).chain(argument.as_deref());
        let run = WitnessRun {
            command: format!("{} && {}", self.command, words.collect::<Vec<_>>().join(" ")),
            output: finished.output.lines().take(LINES_KEPT).collect::<Vec<_>>().join("\n"),
            status: status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)),
        };
        Ok((run, start.elapsed()))
    }
}

/// The runs of a witness that are meant to show nothing.
pub struct Controls<'a> {
    pub goal: &'a Goal,
    pub source: &'a Source,
    pub basis: Basis,
    /// With one thread, only undefined behaviour has to be ruled out.
    pub has_threads: bool,
    pub limits: &'a CompilerLimits,
    pub budget: &'a Budget,
}

impl Controls<'_> {
    /// `faulty` has fired after `time`. An error means that the text is no witness at all.
    pub fn confirm(&self, faulty: WitnessRun, time: Duration) -> Result<Confirmation, String> {
        let seconds =
            self.source.text.contains("atof(").then(|| (time.as_secs_f64() * PATIENCE.0).clamp(PATIENCE.1, PATIENCE.2));
        let (sound, _) = Executable::build(&self.goal.reference(), self.source)?.run(seconds, self.time_left())?;
        if sound.status != 0 {
            return Err("a witness was tried, but the reference build fails the same test".into());
        }
        let (mut sanitised, mut remark) = (self.sanitised(self.has_threads, seconds), "");
        if self.basis == Basis::Assembly && sanitised.as_ref().is_some_and(|run| run.output.contains("data race")) {
            sanitised = self.sanitised(false, seconds);
            remark =
                " ThreadSanitizer cannot see synchronisation through `asm` and volatile flags, so only UBSan was run.";
        } else if self.basis != Basis::Atomics {
            remark = " ThreadSanitizer does not understand fences, so the witness tells it to take every atomic operation \
                      for seq_cst. That the fences stand where they must was checked on the traced runs.";
        }
        let doubt = match &sanitised {
            None if self.budget.is_spent() => Some("the time ran out before the sanitizers had run it".into()),
            None => Some("no installed compiler has a sanitizer that runs it to its end here".into()),
            Some(run) if run.status == 0 && !run.output.contains("ThreadSanitizer") => None,
            Some(_) => return Err("a witness was tried, but the sanitizers object to the program".into()),
        };
        Ok(Confirmation { runs: [faulty, sound].into_iter().chain(sanitised).collect(), doubt, remark })
    }

    fn time_left(&self) -> Duration {
        self.budget.left().min(LONGEST_RUN)
    }

    /// Not every compiler comes with ThreadSanitizer's library, and it does not run under an emulator. But any compiler
    /// for this machine can judge the source.
    fn sanitised(&self, looks_for_races: bool, seconds: Option<f64>) -> Option<WitnessRun> {
        let reference = self.goal.reference();
        let is_foreign = reference.target() != Target::HOST;
        let mut flags = reference.arguments().select(|flag| flag.starts_with_any(&["-std", "-D", "-l"]));
        flags.extend(is_foreign.then(|| "-funsigned-char".into()));
        let others = std::iter::once_with(|| installed(self.limits)).flatten().map(|it| it.compiler.with_flags(&flags));
        let own = (!is_foreign || !looks_for_races).then_some(reference);
        for compiler in own.into_iter().chain(others).take_while(|_| !self.budget.is_spent()) {
            let compiler = compiler.with_flags(looks_for_races.then_some(THREAD_SANITISER));
            let compiler = self.budget.bound(&compiler.with_flags(UNDEFINED_SANITISER));
            let Ok(mut executable) = Executable::build(&compiler, self.source) else { continue };
            let (mut run, _) = executable.run(seconds, self.time_left()).ok()?;
            if looks_for_races && cannot_start(&run) {
                executable.launcher = vec!["setarch", "-R"];
                run = executable.run(seconds, self.time_left()).map_or(run, |(again, _)| again);
            }
            if !looks_for_races || !cannot_start(&run) {
                return Some(run);
            }
        }
        None
    }
}

/// Whether ThreadSanitizer died before the program did anything, as it does on a layout that it does not expect.
fn cannot_start(run: &WitnessRun) -> bool {
    run.status != 0 && (run.output.is_empty() || run.output.contains("FATAL: ThreadSanitizer"))
}
