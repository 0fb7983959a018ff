//! The names of the functions that start and tell apart threads, and of those that initialise something once.

/// The runtime's variable that holds the latest thread's argument.
pub const THREAD_ARGUMENT: &str = "cmmfuzz_thread_argument";

#[derive(Clone, Copy)]
pub enum ThreadRoutine {
    /// Holds the position of the thread's function, which its argument follows.
    Create(usize),
    /// Holds the size of the thread's result.
    Join(usize),
    Current,
    Equal,
    CreateKey,
    GetSpecific,
    SetSpecific,
}

impl ThreadRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "pthread_create" => Self::Create(2),
            "thrd_create" => Self::Create(1),
            "pthread_join" | "pthread_tryjoin_np" | "pthread_timedjoin_np" | "pthread_clockjoin_np" => Self::Join(8),
            "thrd_join" => Self::Join(4),
            "pthread_self" | "thrd_current" | "gettid" => Self::Current,
            "pthread_equal" | "thrd_equal" => Self::Equal,
            "pthread_key_create" | "__pthread_key_create" | "tss_create" => Self::CreateKey,
            "pthread_getspecific" | "tss_get" => Self::GetSpecific,
            "pthread_setspecific" | "tss_set" => Self::SetSpecific,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy)]
pub enum OnceRoutine {
    /// `pthread_once`.
    Call,
    /// Where the runtime goes once the initialiser has returned.
    Finish,
    /// The guard of a C++ local static.
    GuardAcquire,
    GuardRelease,
    GuardAbort,
}

impl OnceRoutine {
    pub fn named(name: &str) -> Option<Self> {
        Some(match name {
            "pthread_once" | "call_once" => Self::Call,
            "__cxa_guard_acquire" => Self::GuardAcquire,
            "__cxa_guard_release" => Self::GuardRelease,
            "__cxa_guard_abort" => Self::GuardAbort,
            _ => return None,
        })
    }
}
