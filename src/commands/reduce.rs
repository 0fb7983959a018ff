use super::options::{model_parser, parse_duration};
use super::output::{deliver, print};
use crate::check::{self, Options, Timeout};
use crate::compiler::{Compiler, CompilerLimits};
use crate::reduce::script::{self, Expectation};
use crate::reduce::{self, Budget, Goal, Reduced, Specimen, includes};
use crate::source::bundle::{self, Part};
use crate::source::{File, Source, without_environments};
use crate::witness::{self, Proof, litmus};
use anyhow::{Context, Result, anyhow, bail};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use cmmfuzz_corpus::{OpenedFinding, Reduction, attach_reduction, open_finding};
use cmmfuzz_generator::Program;
use cmmfuzz_model::{CheckResult, Finding, Kind, Model, Verdict};
use cmmfuzz_reports::{BugDetails, BugReport, printable};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// Shrink a program that shows a fault, name the pass, prove it with two threads, and write a bug report
///
/// Writes reduced.c, witness.c and report.md; several files become reduced-1.c and so on. This runs the file's code. Ctrl-C keeps the best result so far.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  cmmfuzz reduce campaign/findings/0231ba4a5215 --out bug\n  cmmfuzz reduce queue.c --cc 'clang-19 -O3' --out bug"
)]
pub struct Args {
    /// The C and C++ files of a program, or a campaign's finding: its folder, or a sample's JSON or source
    #[arg(value_name = "FILE|FINDING", required = true)]
    inputs: Vec<PathBuf>,
    /// The folder for the results
    #[arg(long, value_name = "DIR", required_unless_present_any = ["attach", "expect"])]
    out: Option<PathBuf>,
    /// The compiler and its flags [default: the finding's, else cc]
    #[arg(long, value_name = "CMD")]
    cc: Option<String>,
    /// The reference compiler, taken whole [default: the finding's, else the same command at -O0]
    #[arg(long, value_name = "CMD")]
    reference: Option<String>,
    /// The function with the fault [default: the finding's, else the first that fails]
    #[arg(long, value_name = "NAME")]
    entry: Option<String>,
    /// The kind of fault to keep, if there are several [default: the finding's, else the first]
    #[arg(long, value_name = "KIND", value_parser = kind_parser())]
    kind: Option<Kind>,
    /// The memory model to hold the compiler to [default: the finding's, else c11]
    #[arg(long, value_name = "M", value_parser = model_parser())]
    model: Option<Model>,
    #[command(flatten)]
    processor: super::options::Processor,
    /// End within this time, with the best result so far; the fault and its witness get 10 s at least. Under 1s: only those
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    time: Duration,
    /// How many cores to use [default: all]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: Option<u16>,
    /// Store the results with the finding, in its campaign folder
    #[arg(long)]
    attach: bool,
    /// Only write the program and interesting.sh, its interestingness test for any reducer
    #[arg(long, conflicts_with = "attach")]
    script_only: bool,
    /// Print nothing but errors
    #[arg(long)]
    quiet: bool,
    /// What interesting.sh runs: exit 0 if the file has this fault, else 1
    #[arg(long, hide = true, requires = "kind", value_parser = |json: &str| serde_json::from_str::<Expectation>(json))]
    expect: Option<Expectation>,
    #[command(flatten)]
    limits: CompilerLimits,
}

fn kind_parser() -> impl TypedValueParser<Value = Kind> {
    PossibleValuesParser::new(Kind::ALL.iter().map(|kind| kind.name())).try_map(|name| name.parse())
}

/// A fault that has been seen again, and is ready to be reduced.
struct Start {
    goal: Goal,
    specimen: Specimen,
    tree: Option<Program>,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let jobs = super::options::jobs_or_cores(self.jobs);
        let budget = Budget::new(self.time, jobs, self.quiet);
        let stored = if let [input] = &self.inputs[..] { open_finding(input)? } else { None };
        if let Some(expected) = &self.expect {
            return Ok(u8::from(!self.is_interesting(expected)?));
        }
        let campaign = stored.as_ref().and_then(|stored| Some((stored.campaign.as_ref()?, &stored.id)));
        let campaign = campaign.filter(|_| self.attach);
        if self.attach && campaign.is_none() {
            bail!("--attach needs a finding inside its campaign folder, and {} is not one", self.inputs[0].display());
        }
        let start = self.start(stored.as_ref(), &budget.for_essentials());
        if let (Err(_), Some((dir, id))) = (&start, campaign) {
            attach_reduction(dir, id, Reduction::default())?;
        }
        let Start { goal, specimen, tree } = start?;
        let language = goal.language;
        if let Some(out) = &self.out {
            self.prepare(out, &bundle::split(&specimen.text, language))?;
            if self.script_only {
                let workshop = script::write(&goal, &specimen.text, out)?;
                let files: Vec<_> = workshop.files.iter().map(|file| file.display().to_string()).collect();
                budget.say(&format!("wrote {} and {}", workshop.script.display(), files.join(", ")));
                return Ok(0);
            }
        }

        crate::signals::defer();
        let Finding { verdict, kind, entry, .. } = &specimen.finding;
        budget.say(&format!("reducing {verdict}[{kind}] in `{entry}`, from {} lines", specimen.lines()));
        let reduced = reduce::shrink(goal, specimen, tree, &budget);
        // Written at once, since a second Ctrl-C ends the process.
        for (name, text) in bundle::files("reduced", &reduced.specimen.file(), language) {
            self.write(&name, &text)?;
        }
        let (report, details) = reduced.report(&self.limits, &budget);
        let mut files = BTreeMap::from([("report.md".to_owned(), report.markdown_with(&details))]);
        match &report.witness {
            Ok(test) if check::is_overtaking(&report.finding) => {
                _ = files.insert(litmus::FILE.into(), test.source.clone())
            }
            Ok(witness) => files.extend(bundle::files("witness", &witness.source, language)),
            Err(_) => {}
        }
        files.iter().try_for_each(|(name, text)| self.write(name, text))?;
        if let Some((dir, id)) = campaign {
            let name = |culprit| reduce::culprit::stored_name(culprit, &report.compiler.family);
            let culprit = report.culprit.as_ref().map(name).unwrap_or_default();
            let key = reduced.key(!culprit.is_empty());
            attach_reduction(dir, id, Reduction { source: reduced.specimen.file(), culprit, key, files })?;
        }
        budget.say(if crate::signals::stop_requested() { "interrupted" } else { "done" });
        if !self.quiet {
            print(&self.summary(&reduced, &report, &details))?;
        }
        Ok(0)
    }

    fn compilers(&self, stored: Option<&OpenedFinding>) -> Result<(Compiler, Option<Compiler>)> {
        let sample = stored.map(|stored| &stored.sample);
        let command = self.cc.as_deref().or(sample.map(|sample| &*sample.compiler.command)).unwrap_or("cc");
        let reference = self.reference.as_ref().or(sample.and_then(|sample| sample.reference.as_ref()));
        let prepared = |compiler: Compiler| {
            let mut compiler = compiler.for_entries(self.entry.as_slice());
            compiler.linking.allows_undefined |= self.expect.as_ref().is_some_and(|it| it.allows_undefined);
            compiler
        };
        let reference = reference.map(|command| Compiler::whole(command, &self.limits)).transpose()?;
        Ok((prepared(Compiler::subject(command, &self.limits)?), reference.map(prepared)))
    }

    fn is_interesting(&self, expected: &Expectation) -> Result<bool> {
        let (compiler, reference) = self.compilers(None)?;
        let reference = reference.unwrap_or_else(|| compiler.unoptimised());
        let replay = vec![expected.replay.clone()];
        let options = Options {
            model: self.model.unwrap_or_default(),
            hardware: self.processor.hardware,
            replay,
            ..Options::default()
        };
        let source = Source::open_all(&self.inputs)?;
        let result = check::check(&source, &compiler, &reference, self.entry.as_slice(), &options)?.result;
        Ok(result.findings.iter().any(|found| {
            (Some(found.kind), found.verdict) == (self.kind, expected.verdict)
                && (found.kind != Kind::CompilerCrash || found.shape == expected.shape)
                && (!expected.is_provable
                    || witness::planned_for(&source, &compiler, &reference, found) != Proof::NoneFound)
        }))
    }

    fn start(&self, stored: Option<&OpenedFinding>, budget: &Budget) -> Result<Start> {
        if let (None, [input]) = (stored, &self.inputs[..])
            && input.is_dir()
        {
            bail!("{} is not a finding; a campaign keeps each in a folder under findings/", input.display());
        }
        let paths = stored.map_or(&self.inputs[..], |stored| std::slice::from_ref(&stored.source_path));
        let (source, known) = (Source::open_all(paths)?, stored.map(|stored| &stored.sample.finding));
        let (compiler, named_reference) = self.compilers(stored)?;
        let model = self.model.or(known.map(|finding| finding.model)).unwrap_or_default();
        let hardware = self.processor.hardware.or_else(|| cmmfuzz_corpus::stored_hardware(stored?.campaign.as_ref()?));
        let options = Options { model, hardware, ..Options::default() };
        let replay = Vec::from_iter(known.map(|it| it.environment.clone()));
        let known_entry = known.filter(|it| it.kind != Kind::CompilerCrash).map(|it| it.entry.clone());
        let result = check::check(
            &source,
            &compiler,
            &named_reference.clone().unwrap_or_else(|| compiler.unoptimised()),
            self.entry.clone().or(known_entry).as_slice(),
            &Options { replay, timeout: Timeout::from_now(budget.left()), ..options.clone() },
        )?
        .result;
        let is_known = |found: &Finding| known.is_some_and(|it| (it.kind, it.verdict) == (found.kind, found.verdict));
        // Another fault of the same program must not be filed under this finding.
        let wanted =
            |found: &&Finding| self.kind.is_none_or(|kind| kind == found.kind) && (!self.attach || is_known(found));
        let best = result.findings.iter().filter(wanted).min_by_key(|it| (!is_known(it), it.verdict != Verdict::Fail));
        let finding = best.ok_or_else(|| nothing_to_reduce(&result, &compiler))?.clone();

        let mut goal = Goal { compiler, named_reference, language: source.language, finding, options };
        goal.compiler = goal.compiler.for_entries(&goal.entries());
        let self_contained = |file: &File| {
            let text = includes::inline(&without_environments(&file.text), file.folder(), &goal.compiler);
            Part { language: file.language, text }
        };
        let text = bundle::join(&source.files.iter().map(self_contained).collect::<Vec<_>>());
        // A finding names its file if there are several, and they have other names from here on.
        let specimen = match text == source.text && source.files.len() == 1 {
            true => Specimen { text, finding: goal.finding.clone() },
            false => goal.within(budget).confirm(&text, &goal.finding.environment).with_context(|| {
                if budget.is_spent() {
                    return format!("the time ran out while {} was checked; give it more with --time", source.name);
                }
                format!("{} loses the fault when its headers are copied in; preprocess it with -E first", source.name)
            })?,
        };
        let tree = stored.and_then(|stored| serde_json::from_value(stored.sample.program.clone()?).ok());
        Ok(Start { goal, specimen, tree })
    }

    /// Makes the folder, and clears it of an earlier witness, which might not be replaced.
    fn prepare(&self, out: &Path, parts: &[Part]) -> Result<()> {
        std::fs::create_dir_all(out).with_context(|| format!("cannot create {}", out.display()))?;
        let paths = |stem| bundle::names(stem, parts).into_iter().map(|name| out.join(name)).collect::<Vec<_>>();
        let (reduced, witnesses) = (paths("reduced"), [paths("witness"), vec![out.join(litmus::FILE)]].concat());
        for input in &self.inputs {
            if reduced.iter().chain(&witnesses).any(|file| file.canonicalize().ok() == input.canonicalize().ok()) {
                bail!("the results would overwrite {}; name another folder with --out", input.display());
            }
        }
        for witness in witnesses.iter().filter(|witness| !self.script_only && witness.exists()) {
            std::fs::remove_file(witness).with_context(|| format!("cannot replace {}", witness.display()))?;
        }
        Ok(())
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        self.out.as_ref().map_or(Ok(()), |out| deliver(text, Some(&out.join(name))))
    }

    fn summary(&self, reduced: &Reduced, report: &BugReport, details: &BugDetails) -> String {
        let (lines, actions) = (reduced.specimen.lines(), report.finding.traces.reference_length);
        let plural = |count: usize| if count == 1 { "" } else { "s" };
        let mut rows = vec![format!("program: {lines} line{}, {actions} action{}", plural(lines), plural(actions))];
        rows.extend(reduced.shortfall.iter().map(|shortfall| format!("note:    {shortfall}")));
        rows.push(format!("command: {}", report.compiler.command));
        rows.push(match &report.culprit {
            Ok(culprit) => format!("culprit: {}", culprit.name),
            Err(reason) => format!("culprit: not found: {reason}"),
        });
        rows.extend(details.known_bug.iter().map(|(name, _)| format!("known:   {name}")));
        rows.push(match report.witness.as_ref().map(|witness| &witness.doubt) {
            Ok(None) => "witness: confirmed".into(),
            Ok(Some(doubt)) => format!("witness: not confirmed: {doubt}"),
            Err(reason) => format!("witness: none: {reason}"),
        });
        rows.extend(self.out.iter().map(|out| format!("report:  {}", out.join("report.md").display())));
        let rows: String = rows.iter().map(|row| format!("  {}\n", printable(row))).collect();
        format!("{}\n{rows}", printable(&report.title()))
    }
}

fn nothing_to_reduce(result: &CheckResult, compiler: &Compiler) -> anyhow::Error {
    let subject = format!("{} with `{}`", result.file, compiler.info.command);
    match (result.findings.first(), result.entries.iter().find_map(|entry| entry.cause.as_ref())) {
        (Some(other), _) => anyhow!("{subject} does not show that fault, but {}[{}]", other.verdict, other.kind),
        (None, Some(cause)) => anyhow!("nothing to reduce: {subject} is inconclusive: {cause}"),
        (None, None) => anyhow!("nothing to reduce: {subject} passes; name the faulty compiler and flags with --cc"),
    }
}
