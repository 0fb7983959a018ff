//! How a check is to be made.

use cmmfuzz_model::{Environment, Hardware, Model, Place};
use cmmfuzz_tracer::Backend;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

#[derive(Clone, Debug)]
pub struct Options {
    pub model: Model,
    /// The processor's memory model, if it is not the target's own.
    pub hardware: Option<Hardware>,
    /// How many environments to choose at random. The first is always the program as written; if it is the only
    /// one, none is steered either.
    pub environments: usize,
    /// Tried as well, before those chosen.
    pub replay: Vec<Environment<Place>>,
    pub seed: u64,
    pub backend: Backend,
    pub max_actions: u32,
    /// The program is defined in every environment, as generated ones are, so no control build is needed.
    pub is_trusted: bool,
    /// The user did not pick the function, so it may make no call that could leave a mark on the system.
    pub is_confined: bool,
    /// Repeat each failure under ptrace. Only for a caller that reports nothing unconfirmed may this be off.
    pub confirm: bool,
    /// Keep the derivation of the first environment.
    pub explain: bool,
    /// Collect what the compiler did, for a campaign's coverage.
    pub coverage: bool,
    pub timeout: Option<Timeout>,
    pub status: Status,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            model: Model::C11,
            hardware: None,
            environments: 16,
            replay: Vec::new(),
            seed: 0,
            backend: Backend::Native,
            max_actions: 10_000_000,
            is_trusted: false,
            is_confined: false,
            confirm: true,
            explain: false,
            coverage: false,
            timeout: None,
            status: Status::default(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timeout {
    pub limit: Duration,
    pub deadline: Instant,
}

impl Timeout {
    /// `None` if the limit is too far off for a clock to hold.
    pub fn from_now(limit: Duration) -> Option<Self> {
        Some(Self { limit, deadline: Instant::now().checked_add(limit)? })
    }

    /// Whether what is left is best kept for the work that a verdict cannot do without.
    pub fn is_running_out(&self) -> bool {
        self.deadline.saturating_duration_since(Instant::now()) < self.limit.mul_f32(0.7)
    }

    pub fn has_passed(&self) -> bool {
        Instant::now() >= self.deadline
    }
}

/// The error that cuts a check short once its deadline has passed.
#[derive(Debug, thiserror::Error)]
#[error("the time ran out")]
pub struct OutOfTime;

/// What a check is doing just now, for another thread to show.
#[derive(Clone, Debug, Default)]
pub struct Status(Arc<Mutex<String>>);

impl Status {
    pub fn set(&self, step: String) {
        log::debug!("{step}");
        if let Ok(mut current) = self.0.lock() {
            *current = step;
        }
    }

    pub fn get(&self) -> String {
        self.0.lock().map(|current| current.clone()).unwrap_or_default()
    }
}
