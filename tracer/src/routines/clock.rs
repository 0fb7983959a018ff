//! The names of the functions that read a clock, or sleep by one.

#[derive(Clone, Copy)]
pub enum ClockRoutine {
    /// Returns them.
    Nanoseconds,
    /// `time`.
    Seconds,
    /// Fills the argument at this position with the seconds and the rest in these units, and returns `result`.
    Fill { argument: usize, unit: u64, result: u64 },
    /// Sleeps for the first argument's number of this many nanoseconds.
    Sleep(u64),
    /// `nanosleep`.
    SleepFor,
    /// `clock_nanosleep`.
    SleepByClock,
    /// `clock`.
    ProcessorTime,
}

impl ClockRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "_ZNSt6chrono3_V212steady_clock3nowEv" | "_ZNSt6chrono3_V212system_clock3nowEv" => Self::Nanoseconds,
            "time" => Self::Seconds,
            "clock_gettime" => Self::Fill { argument: 1, unit: 1, result: 0 },
            "timespec_get" => Self::Fill { argument: 0, unit: 1, result: 1 },
            "gettimeofday" => Self::Fill { argument: 0, unit: 1000, result: 0 },
            "clock" => Self::ProcessorTime,
            "sleep" => Self::Sleep(1_000_000_000),
            "usleep" => Self::Sleep(1000),
            "nanosleep" | "thrd_sleep" => Self::SleepFor,
            "clock_nanosleep" => Self::SleepByClock,
            _ => return None,
        })
    }
}
