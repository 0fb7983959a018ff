//! The names of lock operations, and how each can fail.

use nix::libc::{self, EAGAIN, EBUSY, ETIMEDOUT};

const THRD_BUSY: i32 = 1;
const THRD_TIMEDOUT: i32 = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// May be recursive.
    Mutex,
    Exclusive,
    Read,
    /// Has no owner, and another thread may have posted it any number of times.
    Semaphore,
}

/// How a try, or an operation with a timeout, fails.
#[derive(Clone, Copy)]
pub struct Failure {
    pub code: i32,
    /// The position of the argument that points to the deadline.
    pub deadline: Option<usize>,
}

#[derive(Clone, Copy)]
pub enum LockRoutine {
    Lock(Mode, Option<Failure>),
    Unlock,
    /// Unlocks and locks its second argument.
    Wait(Option<Failure>),
    /// The same for a `std::unique_lock`, which starts with a pointer to its mutex.
    WaitOnGuard,
    /// `pthread_mutex_init`, which takes attributes.
    InitFromAttributes,
    /// `mtx_init`, which takes flags.
    InitFromFlags,
    /// Of any other lock, which has this size.
    Init(usize),
    InitSemaphore,
    Destroy,
    Post,
    GetValue,
    /// `pthread_barrier_wait`.
    Arrive,
    InitAttributes,
    SetType,
}

impl LockRoutine {
    pub fn named(name: &str) -> Option<Self> {
        let objects = ["pthread_mutex_", "pthread_rwlock_", "pthread_spin_", "pthread_cond_", "mtx_", "cnd_", "sem_"];
        match name {
            "_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE" => return Some(Self::WaitOnGuard),
            "pthread_mutex_init" => return Some(Self::InitFromAttributes),
            "mtx_init" => return Some(Self::InitFromFlags),
            "pthread_spin_init" => return Some(Self::Init(size_of::<libc::pthread_spinlock_t>())),
            "pthread_rwlock_init" => return Some(Self::Init(size_of::<libc::pthread_rwlock_t>())),
            "sem_init" => return Some(Self::InitSemaphore),
            "sem_post" => return Some(Self::Post),
            "sem_getvalue" => return Some(Self::GetValue),
            "pthread_barrier_wait" => return Some(Self::Arrive),
            "pthread_mutexattr_init" => return Some(Self::InitAttributes),
            "pthread_mutexattr_settype" => return Some(Self::SetType),
            _ => {}
        }
        let (object, operation) = objects.iter().find_map(|object| Some((*object, name.strip_prefix(object)?)))?;
        let (busy, timed_out) = match object {
            "mtx_" | "cnd_" => (THRD_BUSY, THRD_TIMEDOUT),
            "sem_" => (EAGAIN, ETIMEDOUT),
            _ => (EBUSY, ETIMEDOUT),
        };
        let is_condition = matches!(object, "pthread_cond_" | "cnd_");
        let timeout = |position| Failure { code: timed_out, deadline: Some(position + usize::from(is_condition)) };
        let manners = [("try", Failure { code: busy, deadline: None }), ("timed", timeout(1)), ("clock", timeout(2))];
        let fallible = manners.iter().find_map(|(manner, it)| Some((operation.strip_prefix(manner)?, Some(*it))));
        let (operation, failure) = fallible.unwrap_or((operation, None));
        Some(match (object, operation) {
            (_, "unlock") => Self::Unlock,
            (_, "destroy") => Self::Destroy,
            ("sem_", "wait") => Self::Lock(Mode::Semaphore, failure),
            (_, "wait") => Self::Wait(failure),
            ("pthread_mutex_" | "mtx_", "lock") => Self::Lock(Mode::Mutex, failure),
            (_, "lock" | "wrlock") => Self::Lock(Mode::Exclusive, failure),
            (_, "rdlock") => Self::Lock(Mode::Read, failure),
            _ => return None,
        })
    }
}
