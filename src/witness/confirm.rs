//! Builds and runs a witness three ways.

use crate::compiler::{Argument, Compiler, CompilerLimits, installed};
use crate::process::{self, Limits};
use crate::reduce::Goal;
use crate::source::{Source, bundle, extension_for};
use cmmfuzz_generator::Language;
use cmmfuzz_reports::WitnessRun;
use std::process::Command;
use std::time::{Duration, Instant};

/// A witness gives up by itself after three seconds.
const LIMITS: Limits = Limits { time: Duration::from_secs(15), memory: None };
/// A sound build runs this many times as long as the faulty one took to fire, within these bounds in seconds.
const PATIENCE: (f64, f64, f64) = (4.0, 0.3, 3.0);
const SANITISERS: [&str; 2] = ["-fsanitize=thread,undefined", "-fsanitize-undefined-trap-on-error"];
const LINES_KEPT: usize = 12;

pub struct Confirmation {
    pub runs: Vec<WitnessRun>,
    pub doubt: Option<String>,
}

/// An error means that the text is no witness at all.
pub fn confirm(goal: &Goal, text: &str, limits: &CompilerLimits) -> Result<Confirmation, String> {
    let name = format!("witness.{}", extension_for(goal.language));
    let source = Source::from_text(&name, text, goal.language).map_err(|error| error.to_string())?;
    let (faulty, time) = run(&goal.compiler, &source, None)?;
    if faulty.status != 1 || !faulty.output.contains("forbidden: ") {
        return Err(match faulty.status {
            0 => "a second thread was tried, and saw nothing forbidden within three seconds".into(),
            status => format!("a second thread was tried, but the program ended with status {status}"),
        });
    }
    let seconds = Some((time.as_secs_f64() * PATIENCE.0).clamp(PATIENCE.1, PATIENCE.2));
    let (sound, _) = run(&goal.reference(), &source, seconds)?;
    if sound.status != 0 {
        return Err("a second thread was tried, but the reference build fails the same test".into());
    }

    // Not every compiler comes with the sanitizer's library, and any that does can judge the source.
    let flags = goal.reference().arguments().select(|flag| flag.starts_with_any(&["-std", "-D", "-l"]));
    let others = std::iter::once_with(|| installed(limits)).flatten().map(|it| it.compiler.with_flags(&flags));
    let sanitised = std::iter::once(goal.reference()).chain(others).find_map(|compiler| {
        let (run, _) = run(&compiler.with_flags(SANITISERS), &source, seconds).ok()?;
        Some(run).filter(|run| !cannot_start(run))
    });
    let doubt = match &sanitised {
        None => Some("no installed compiler has a ThreadSanitizer that runs here".into()),
        Some(run) if run.status == 0 && !run.output.contains("ThreadSanitizer") => None,
        // The sanitizer knows nothing of fences, so what it says of a program with one proves nothing.
        Some(run) if run.output.contains("data race") && text.contains("thread_fence") => {
            Some("ThreadSanitizer reports a race, but it does not understand the program's fences".into())
        }
        Some(_) => return Err("a second thread was tried, but the sanitizers object to the program".into()),
    };
    Ok(Confirmation { runs: [faulty, sound].into_iter().chain(sanitised).collect(), doubt })
}

/// Whether ThreadSanitizer died before the program did anything, as it does on a layout that it does not expect.
fn cannot_start(run: &WitnessRun) -> bool {
    run.status != 0 && (run.output.is_empty() || run.output.contains("FATAL: ThreadSanitizer"))
}

fn run(compiler: &Compiler, source: &Source, seconds: Option<f64>) -> Result<(WitnessRun, Duration), String> {
    let folder = crate::scratch::folder().map_err(|error| error.to_string())?;
    let program = folder.path().join("witness");
    let mut libraries = compiler.arguments().select(Argument::is_library);
    let compiler = compiler.without(Argument::is_library).with_flags(["-pthread"]);
    let build = |libraries: &[String]| {
        let mut command = compiler.command();
        compiler.run(command.arg("-w").args(source.paths()).args(libraries).arg("-o").arg(&program), &folder, source)
    };
    if build(&libraries).is_err() {
        libraries.extend((source.language == Language::Cpp).then(|| "-lstdc++".into()));
        libraries.push("-lm".into());
        build(&libraries).map_err(|error| {
            let error = error.to_string();
            let first = error.lines().find(|line| line.contains("error")).unwrap_or(&error);
            format!("a second thread could not be added to the program: {first}")
        })?;
    }

    let argument = seconds.map(|seconds| format!("{seconds:.1}"));
    let names = bundle::names("witness", &bundle::split(&source.text, source.language));
    let built = shell_words::join([compiler.words(), &names, &libraries].concat());
    let launch = |prefix: &[&str]| {
        let mut command = Command::new(prefix.first().map_or(program.as_os_str(), |first| first.as_ref()));
        command.args(prefix.iter().skip(1)).args(prefix.first().map(|_| &program)).args(&argument);
        let start = Instant::now();
        let finished = process::run(command.env_remove("TSAN_OPTIONS"), folder.path(), LIMITS)
            .map_err(|error| format!("the witness cannot be run: {error}"))?;
        let status = finished.status.ok_or("a second thread was tried, but the program never ended")?;
        let words = prefix.iter().copied().chain(["./a.out"]).chain(argument.as_deref());
        let run = WitnessRun {
            command: format!("{built} && {}", shell_words::join(words)),
            output: finished.output.lines().take(LINES_KEPT).collect::<Vec<_>>().join("\n"),
            status: status
                .code()
                .unwrap_or_else(|| 128 + std::os::unix::process::ExitStatusExt::signal(&status).unwrap_or(0)),
        };
        Ok::<_, String>((run, start.elapsed()))
    };
    match launch(&[])? {
        first if cannot_start(&first.0) && built.contains(SANITISERS[0]) => launch(&["setarch", "-R"]).or(Ok(first)),
        first => Ok(first),
    }
}
