//! What each library function means, by name.

pub mod atomics;
pub mod clock;
pub mod heap;
pub mod locks;
pub mod strings;
pub mod text;
pub mod threads;
pub mod untraced;

use atomics::AtomicRoutine;
use clock::ClockRoutine;
use heap::HeapRoutine;
use locks::LockRoutine;
use strings::StringRoutine;
use text::TextRoutine;
use threads::{OnceRoutine, ThreadRoutine};

pub const PROCESS_ID: u64 = 1000;
pub const PROCESSORS: u64 = 4;
pub const PAGE_SIZE: u64 = 4096;

#[derive(Clone, Copy)]
pub enum Routine {
    /// Does nothing that a trace shows, and returns this.
    Returns(u64),
    /// Prints, yields or signals: unknown code as far as barriers go, but it need not run.
    Skipped,
    AnnounceVolatile {
        size: u64,
        writes: bool,
    },
    Fence,
    SignalFence,
    Atomic(AtomicRoutine),
    /// Takes the result of a compare-exchange of the reference and whether it is weak. Returns whether it did succeed.
    WeakResult,
    String(StringRoutine),
    Lock(LockRoutine),
    Clock(ClockRoutine),
    ErrnoLocation,
    Heap(HeapRoutine),
    Text(TextRoutine),
    Thread(ThreadRoutine),
    Once(OnceRoutine),
    SystemCall,
    /// `sysconf`.
    Configuration,
    /// It calls back into the program, so the runtime's function of this name runs in its place.
    Replaced(&'static str),
    Exit,
    /// Ends the run with a result that is not the entry point's.
    EndThread,
    Abort,
    /// Touches no memory of the program's, but may round differently from the compiler's constant folding.
    Mathematical,
    /// Stands in for a function that the program does not define.
    Undefined,
    Unknown,
}

const MATHEMATICS: &str = "acos acosh asin asinh atan atan2 atanh cbrt ceil copysign cos cosh erf erfc exp exp2 expm1 fabs fdim \
    floor fma fmax fmin fmod hypot ldexp llrint llround log log10 log1p log2 lrint lround nearbyint nextafter pow remainder \
    rint round scalbn sin sinh sqrt tan tanh tgamma trunc";

fn tsan_hook(name: &str) -> Routine {
    let volatile = |prefix, writes| {
        let size = name.trim_start_matches("unaligned_").strip_prefix(prefix)?.parse().ok()?;
        Some(Routine::AnnounceVolatile { size, writes })
    };
    match name {
        "end_thread" => Routine::EndThread,
        "finish_once" => Routine::Once(OnceRoutine::Finish),
        "swap" => Routine::String(StringRoutine { operation: strings::Operation::Swap, width: 1 }),
        "atomic_thread_fence" => Routine::Fence,
        "atomic_signal_fence" => Routine::SignalFence,
        "weak_result" => Routine::WeakResult,
        "callback" => Routine::Skipped,
        _ => AtomicRoutine::from_tsan(name)
            .map(Routine::Atomic)
            .or_else(|| StringRoutine::named(name).map(Routine::String))
            .or_else(|| volatile("volatile_read", false))
            .or_else(|| volatile("volatile_write", true))
            .unwrap_or(Routine::Returns(0)),
    }
}

/// Calls on threads, locks and their attributes that neither acquire nor release.
fn upkeep(name: &str) -> Option<Routine> {
    let rest = ["pthread_", "thrd_", "cnd_"].iter().find_map(|family| name.strip_prefix(family))?;
    let operation = rest.strip_suffix("_np").unwrap_or(rest).rsplit('_').next()?;
    match operation {
        "signal" | "broadcast" => Some(Routine::Skipped),
        "init" | "destroy" | "detach" | "testcancel" => Some(Routine::Returns(0)),
        // These two give the old setting back.
        "setcancelstate" | "setcanceltype" => None,
        _ => operation.starts_with("set").then_some(Routine::Returns(0)),
    }
}

impl Routine {
    /// Whether a call can touch shared memory or synchronise.
    pub fn may_share(self) -> bool {
        matches!(self, Self::Fence | Self::Atomic(_) | Self::String(_) | Self::Lock(_) | Self::Unknown)
            || matches!(self, Self::Once(_) | Self::SystemCall | Self::Replaced(_))
            || matches!(self, Self::Thread(ThreadRoutine::Create(_) | ThreadRoutine::Join(_)))
    }

    /// Whether a call returns 0, and as a rule writes nothing.
    pub fn only_returns_zero(self) -> bool {
        matches!(self, Self::Returns(0) | Self::AnnounceVolatile { .. } | Self::Fence | Self::SignalFence)
    }

    pub fn named(name: &str) -> Self {
        if let Some(hook) = name.strip_prefix("__tsan_") {
            return tsan_hook(hook);
        }
        if let Some(routine) = TextRoutine::named(name) {
            return Self::Text(routine);
        }
        // `_FORTIFY_SOURCE` adds a last argument, or for output a flag, which changes nothing here.
        let name = name.strip_prefix("__").and_then(|name| name.strip_suffix("_chk")).unwrap_or(name);
        let is_mathematical = || {
            MATHEMATICS
                .split(' ')
                .any(|base| name.strip_prefix(base).is_some_and(|rest| matches!(rest, "" | "f" | "l")))
        };
        match name {
            "vprintf" | "vfprintf" | "fflush" | "perror" | "setvbuf" | "setbuf" | "flockfile" | "funlockfile"
            | "sched_yield" | "thrd_yield" | "pthread_yield" => Self::Skipped,
            "atexit" | "__cxa_atexit" | "_ZNSt8ios_base4InitC1Ev" | "__atomic_feraiseexcept" => Self::Returns(0),
            "_ZNSt18condition_variableC1Ev" | "_ZNSt18condition_variableD1Ev" => Self::Returns(0),
            "_ZNSt18condition_variable10notify_oneEv" | "_ZNSt18condition_variable10notify_allEv" => Self::Skipped,
            "__errno_location" => Self::ErrnoLocation,
            "__atomic_is_lock_free" => Self::Returns(1),
            // libgcc asks what the processor has. `Cpu::prefer_exclusives` tells it.
            "__getauxval" => Self::Returns(0),
            "getpid" => Self::Returns(PROCESS_ID),
            "get_nprocs" | "get_nprocs_conf" => Self::Returns(PROCESSORS),
            "getpagesize" => Self::Returns(PAGE_SIZE),
            "sysconf" => Self::Configuration,
            "sched_getcpu"
            | "pthread_key_delete"
            | "tss_delete"
            | "__cxa_thread_atexit"
            | "__cxa_thread_atexit_impl"
            | "pthread_atfork"
            | "__register_atfork" => Self::Returns(0),
            "syscall" => Self::SystemCall,
            "qsort" => Self::Replaced("cmmfuzz_qsort"),
            "bsearch" => Self::Replaced("cmmfuzz_bsearch"),
            "exit" | "_exit" | "_Exit" | "quick_exit" => Self::Exit,
            "pthread_exit" | "thrd_exit" => Self::EndThread,
            "abort" | "__assert_fail" | "__stack_chk_fail" | "_ZSt9terminatev" => Self::Abort,
            _ if is_mathematical() => Self::Mathematical,
            _ => AtomicRoutine::from_libatomic(name)
                .map(Self::Atomic)
                .or_else(|| HeapRoutine::named(name).map(Self::Heap))
                .or_else(|| StringRoutine::named(name).map(Self::String))
                .or_else(|| LockRoutine::named(name).map(Self::Lock))
                .or_else(|| ClockRoutine::named(name).map(Self::Clock))
                .or_else(|| ThreadRoutine::named(name).map(Self::Thread))
                .or_else(|| OnceRoutine::named(name).map(Self::Once))
                .or_else(|| upkeep(name))
                .unwrap_or(Self::Unknown),
        }
    }
}
