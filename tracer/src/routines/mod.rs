//! What each library function means, by name.

pub mod atomics;
pub mod clock;
pub mod locks;
pub mod strings;
pub mod untraced;

use atomics::AtomicRoutine;
use clock::ClockRoutine;
use locks::LockRoutine;
use strings::StringRoutine;

#[derive(Clone, Copy)]
pub enum Routine {
    /// Does nothing that a trace shows, and returns this.
    Returns(u64),
    /// Prints, sleeps or signals: unknown code as far as barriers go, but it need not run.
    Skipped,
    AnnounceVolatile {
        size: u64,
        writes: bool,
    },
    Fence,
    Atomic(AtomicRoutine),
    String(StringRoutine),
    Lock(LockRoutine),
    Clock(ClockRoutine),
    ErrnoLocation,
    Allocate,
    AllocateZeroed,
    Reallocate,
    /// The guard of a C++ local static.
    GuardAcquire,
    GuardRelease,
    Exit,
    Abort,
    /// Touches no memory of the program's, but may round differently from the compiler's constant folding.
    Mathematical,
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
        "atomic_thread_fence" => Routine::Fence,
        _ => AtomicRoutine::from_tsan(name)
            .map(Routine::Atomic)
            .or_else(|| StringRoutine::named(name).map(Routine::String))
            .or_else(|| volatile("volatile_read", false))
            .or_else(|| volatile("volatile_write", true))
            .unwrap_or(Routine::Returns(0)),
    }
}

/// Calls on locks and condition variables that neither take nor release one.
fn lock_upkeep(name: &str) -> Option<Routine> {
    let objects = ["pthread_mutex_", "pthread_rwlock_", "pthread_spin_", "pthread_cond_", "mtx_", "cnd_", "sem_"];
    let attributes = ["pthread_mutexattr_", "pthread_condattr_", "pthread_rwlockattr_"];
    match objects.iter().chain(&attributes).find_map(|object| name.strip_prefix(object))? {
        "signal" | "broadcast" => Some(Routine::Skipped),
        "init" | "destroy" | "setclock" | "setpshared" | "setprotocol" | "setkind_np" => Some(Routine::Returns(0)),
        _ => None,
    }
}

impl Routine {
    /// Whether a call can touch shared memory or synchronise.
    pub fn may_share(self) -> bool {
        matches!(self, Self::Fence | Self::Atomic(_) | Self::String(_) | Self::Lock(_) | Self::Unknown)
    }

    pub fn named(name: &str) -> Self {
        if let Some(hook) = name.strip_prefix("__tsan_") {
            return tsan_hook(hook);
        }
        // `_FORTIFY_SOURCE` adds a last argument, or for output a flag, which changes nothing here.
        let name = name.strip_prefix("__").and_then(|name| name.strip_suffix("_chk")).unwrap_or(name);
        let is_mathematical = || {
            MATHEMATICS
                .split(' ')
                .any(|base| name.strip_prefix(base).is_some_and(|rest| matches!(rest, "" | "f" | "l")))
        };
        match name {
            "printf" | "vprintf" | "fprintf" | "vfprintf" | "puts" | "fputs" | "putchar" | "putc" | "fputc"
            | "fwrite" | "fflush" | "perror" | "sched_yield" | "thrd_yield" | "sleep" | "usleep" | "nanosleep" => {
                Self::Skipped
            }
            "free"
            | "_ZdlPv"
            | "_ZdlPvm"
            | "_ZdaPv"
            | "_ZdaPvm"
            | "atexit"
            | "__cxa_atexit"
            | "_ZNSt8ios_base4InitC1Ev"
            | "__atomic_feraiseexcept" => Self::Returns(0),
            "_ZNSt18condition_variableC1Ev" | "_ZNSt18condition_variableD1Ev" => Self::Returns(0),
            "_ZNSt18condition_variable10notify_oneEv" | "_ZNSt18condition_variable10notify_allEv" => Self::Skipped,
            "__errno_location" => Self::ErrnoLocation,
            "__atomic_is_lock_free" | "pthread_self" | "thrd_current" => Self::Returns(1),
            "malloc" | "_Znwm" | "_Znam" => Self::Allocate,
            "calloc" => Self::AllocateZeroed,
            "realloc" => Self::Reallocate,
            "__cxa_guard_acquire" => Self::GuardAcquire,
            "__cxa_guard_release" => Self::GuardRelease,
            "exit" | "_exit" | "_Exit" | "quick_exit" | "pthread_exit" | "thrd_exit" => Self::Exit,
            "abort" | "__assert_fail" | "__stack_chk_fail" | "_ZSt9terminatev" => Self::Abort,
            _ if is_mathematical() => Self::Mathematical,
            _ => AtomicRoutine::from_libatomic(name)
                .map(Self::Atomic)
                .or_else(|| StringRoutine::named(name).map(Self::String))
                .or_else(|| LockRoutine::named(name).map(Self::Lock))
                .or_else(|| ClockRoutine::named(name).map(Self::Clock))
                .or_else(|| lock_upkeep(name))
                .unwrap_or(Self::Unknown),
        }
    }
}
