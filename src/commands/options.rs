//! Flags that several commands share.

use crate::check::Options;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use cmmfuzz_generator::Language;
use cmmfuzz_model::{Hardware, Model};
use cmmfuzz_tracer::Backend;
use std::time::Duration;

/// `90`, `90s`, `1.5m`, `1h30m` or `7d`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let seconds = |part: &str| {
        let units = [('s', 1.0), ('m', 60.0), ('h', 3600.0), ('d', 86_400.0)];
        let suffixed = units.into_iter().find_map(|(unit, seconds)| Some((part.strip_suffix(unit)?, seconds)));
        let (number, unit) = suffixed.or((part == text).then_some((part, 1.0)))?;
        number.parse::<f64>().ok().filter(|number| *number >= 0.0).map(|number| number * unit)
    };
    let total = text.split_inclusive(char::is_alphabetic).map(seconds).sum::<Option<f64>>();
    let time = total.and_then(|total| Duration::try_from_secs_f64(total).ok()).filter(|time| !time.is_zero());
    time.ok_or_else(|| "expected a time such as 30s, 10m, 12h or 7d".into())
}

pub fn model_parser() -> impl TypedValueParser<Value = Model> {
    PossibleValuesParser::new(Model::ALL.iter().map(|model| model.name())).try_map(|name| name.parse())
}

pub fn hardware_parser() -> impl TypedValueParser<Value = Hardware> {
    PossibleValuesParser::new(Hardware::ALL.iter().map(|hardware| hardware.name())).try_map(|name| name.parse())
}

#[derive(clap::Args, Clone, Copy, Debug)]
pub struct Processor {
    /// The processor's memory model [default: the target's]
    #[arg(long, value_name = "H", value_parser = hardware_parser())]
    pub hardware: Option<Hardware>,
}

pub fn language_parser() -> impl TypedValueParser<Value = Language> {
    PossibleValuesParser::new(["c", "c++"]).map(|name| if name == "c" { Language::C } else { Language::Cpp })
}

fn backend_parser() -> impl TypedValueParser<Value = Backend> {
    PossibleValuesParser::new(["native", "ptrace"])
        .map(|name| if name == "native" { Backend::Native } else { Backend::Ptrace })
}

#[derive(clap::Args, Clone, Debug)]
pub struct Tracing {
    /// How to trace; `native` falls back on ptrace for what it cannot run
    #[arg(long, value_name = "TRACER", default_value = "native", value_parser = backend_parser())]
    pub tracer: Backend,
    /// Give up on a run that makes more actions than this
    #[arg(long, value_name = "N", default_value_t = Options::default().max_actions, value_parser = clap::value_parser!(u32).range(1..=1_000_000_000))]
    pub max_actions: u32,
}

#[derive(clap::Args, Clone, Debug)]
pub struct Checking {
    /// Run each function in this many environments
    #[arg(long, value_name = "N", default_value_t = Options::default().environments as u32, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    pub envs: u32,
    /// The memory model to hold the compiler to
    #[arg(long, value_name = "M", default_value = "c11", value_parser = model_parser())]
    pub model: Model,
    #[command(flatten)]
    pub processor: Processor,
    #[command(flatten)]
    pub tracing: Tracing,
}

impl Checking {
    pub fn options(&self) -> Options {
        let Tracing { tracer: backend, max_actions } = self.tracing;
        Options {
            model: self.model,
            hardware: self.processor.hardware,
            environments: self.envs as usize,
            backend,
            max_actions,
            ..Options::default()
        }
    }
}

/// The value of `--jobs`, or else one for each core.
pub fn jobs_or_cores(jobs: Option<impl Into<usize>>) -> usize {
    jobs.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), Into::into)
}
