use super::options::{Checking, language_parser, parse_duration};
use super::output;
use super::report::Suppressing;
use crate::campaign::supervisor::{self, Request};
use crate::campaign::{self, Csmith, Plan, Programs};
use crate::compiler::{CompilerLimits, installed};
use anyhow::{Result, bail, ensure};
use cmmfuzz_corpus::{Shard, stored_settings};
use cmmfuzz_generator::Language;
use cmmfuzz_reports::CampaignReport;
use cmmfuzz_tracer::Backend;
use std::hash::{BuildHasher, RandomState};
use std::path::PathBuf;
use std::time::{Duration, Instant};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Generator {
    /// cmmfuzz's own programs
    Builtin,
    /// Only those of them that use the heap, the stack or parameters
    Pointers,
    /// Csmith's programs
    Csmith,
}

/// Test compilers on random programs, and keep what is found in a folder. The same command resumes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cmmfuzz fuzz --cc 'gcc -O3' --cc 'clang-19 -O2' --time 10m --out campaign")]
pub struct Args {
    /// A compiler and its flags; may be repeated; -O2 is added if they name no level [default: gcc and clang]
    #[arg(long, value_name = "CMD")]
    cc: Vec<String>,
    /// The reference compiler, taken whole [default: the same command at -O0]
    #[arg(long, value_name = "CMD")]
    reference: Option<String>,
    /// The campaign folder [default: campaign, or campaign-I for shard I]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Stop this run after so long, such as 30s, 10m, 12h or 7d
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    time: Option<Duration>,
    /// Stop when the folder has this many functions, counting those of earlier runs, and their hits are triaged
    #[arg(long, value_name = "N")]
    functions: Option<u64>,
    /// Stop at the first new failure that is not suppressed
    #[arg(long)]
    stop_on_first: bool,
    /// Choose the programs [default: the folder's seed, or a random one]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many workers to run [default: one for each core]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=4096))]
    jobs: Option<u16>,
    /// Do part I, from 0, of N disjoint parts of the work [default: from Slurm's job array, else 0/1]
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    /// Where programs come from
    #[arg(long, value_name = "NAME", default_value = "builtin")]
    generator: Generator,
    /// The language; c++ adds -std=gnu++20 to commands that name no standard
    #[arg(long, value_name = "LANG", default_value = "c", value_parser = language_parser())]
    lang: Language,
    /// First check the files in this folder and below. This runs their code
    #[arg(long, value_name = "DIR")]
    corpus: Option<PathBuf>,
    /// Draw the -O level, the processor and a few other flags anew for each batch
    #[arg(long)]
    vary_flags: bool,
    /// Accepted for older scripts: every program is fresh anyway
    #[arg(long)]
    blind: bool,
    /// How many functions go into one file [default: 40 at first, growing to 160]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    batch: Option<u32>,
    /// The share of CPU time for reducing new failures; 0 turns that off
    #[arg(long, value_name = "PERCENT", default_value_t = campaign::REDUCING_PERCENT, value_parser = clap::value_parser!(u8).range(0..=99))]
    reduce_share: u8,
    #[command(flatten)]
    suppressing: Suppressing,
    #[command(flatten)]
    checking: Checking,
    #[command(flatten)]
    limits: CompilerLimits,
}

impl Args {
    pub fn run(self) -> Result<u8> {
        let deadline = self.time.and_then(|time| Instant::now().checked_add(time));
        let shard = self.shard.or_else(slurm_shard).unwrap_or(Shard::WHOLE);
        let numbered = if shard.count > 1 { format!("campaign-{}", shard.index) } else { "campaign".into() };
        let dir = self.out.clone().unwrap_or(numbered.into());
        let seed = self.seed.or_else(|| Some(stored_settings(&dir)?.seed));
        let files = self.corpus.as_ref().map(|dir| campaign::list_files(dir, self.lang));
        let request = Request {
            plan: self.plan(seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 32), shard)?,
            dir,
            files: files.transpose()?.unwrap_or_default(),
            jobs: super::options::jobs_or_cores(self.jobs),
            batch_size: self.batch.map(u64::from),
            deadline,
            functions: self.functions,
            stops_on_first: self.stop_on_first,
            reducing_percent: self.reduce_share,
            tolerance: self.suppressing.read()?,
        };
        let (snapshot, triage, ended) = supervisor::run(&request)?;
        let summary =
            CampaignReport::new(&snapshot, &Default::default()).with_triage(&triage).summary(output::wants_colour());
        ended.and(output::print(&summary))?;
        Ok(snapshot.has_open_failure().into())
    }

    fn plan(&self, seed: u64, shard: Shard) -> Result<Plan> {
        let options = self.checking.options();
        let programs = match self.generator {
            Generator::Csmith if self.lang == Language::Cpp => bail!("Csmith's programs are C; leave out --lang c++"),
            Generator::Csmith => Programs::Csmith(Csmith::find()?),
            Generator::Pointers => Programs::Pointers,
            Generator::Builtin => Programs::Builtin { says_blind: self.blind },
        };
        Ok(Plan {
            commands: if self.cc.is_empty() { system_compilers(&self.limits)? } else { self.cc.clone() },
            reference: self.reference.clone(),
            varies_flags: self.vary_flags,
            programs,
            language: self.lang,
            seed,
            shard,
            model: options.model,
            hardware: options.hardware,
            environments: options.environments,
            uses_ptrace: options.backend == Backend::Ptrace,
            max_actions: options.max_actions,
            limits: self.limits.clone(),
        })
    }
}

/// This task's place in a job array, which may start anywhere and have any step.
fn slurm_shard() -> Option<Shard> {
    let number = |name: &str| std::env::var(format!("SLURM_ARRAY_TASK_{name}")).ok()?.parse::<u32>().ok();
    let (first, step) = (number("MIN").unwrap_or(0), number("STEP").unwrap_or(1));
    let place = |id: u32| id.checked_sub(first)?.checked_div(step);
    let count = number("MAX").and_then(|last| place(last)?.checked_add(1)).or_else(|| number("COUNT"))?;
    Some(Shard { index: place(number("ID")?)?, count }).filter(|shard| shard.index < shard.count)
}

/// Of gcc and of clang, the one that has the plain name, else the newest.
fn system_compilers(limits: &CompilerLimits) -> Result<Vec<String>> {
    let all = installed(limits);
    let best = |family: &str| {
        let mut versions = all.iter().filter(|it| it.compiler.info.family == family);
        let mut names = versions.clone().flat_map(|it| it.aliases.iter().chain([&it.compiler.info.command]));
        names.find(|name| *name == family).or_else(|| Some(&versions.next_back()?.compiler.info.command)).cloned()
    };
    let found = Vec::from_iter(["gcc", "clang"].into_iter().filter_map(best));
    ensure!(!found.is_empty(), "neither gcc nor clang was found; install one, or name a compiler with --cc");
    Ok(found)
}
