//! What is known about library functions that have to really run.

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Effects {
    /// It changes nothing but `errno`.
    None,
    /// It changes only what its arguments point to, and the library's own state.
    InProcess,
    Any,
}

#[derive(Clone, Copy)]
pub enum Arity {
    /// This many integers and pointers.
    Fixed(usize),
    /// The argument at this position is a format, which says how many follow.
    Print(usize),
    Scan(usize),
    Unknown,
}

const FUNCTIONS: &[(Effects, Arity, &str)] = &[
    (Effects::None, Arity::Fixed(0), "getppid getuid geteuid getgid getegid fegetround"),
    (Effects::None, Arity::Fixed(0), "__ctype_b_loc __ctype_tolower_loc __ctype_toupper_loc"),
    (Effects::None, Arity::Fixed(1), "abs labs llabs ffs ffsl ffsll sysconf getenv atof tolower toupper"),
    (Effects::None, Arity::Fixed(1), "isalnum isalpha isblank iscntrl isdigit isgraph islower isprint ispunct isspace"),
    (Effects::None, Arity::Fixed(1), "isupper isxdigit htonl htons ntohl ntohs"),
    (Effects::None, Arity::Fixed(2), "div ldiv lldiv difftime"),
    (Effects::InProcess, Arity::Fixed(0), "rand random drand48 lrand48 mrand48"),
    (Effects::InProcess, Arity::Fixed(1), "srand srandom srand48 rand_r strerror fesetround frexp frexpf modf"),
    (Effects::InProcess, Arity::Fixed(2), "strtod strtof strtold strtok sincos sincosf"),
    (Effects::InProcess, Arity::Fixed(3), "strtok_r"),
    (Effects::InProcess, Arity::Print(1), "sprintf"),
    (Effects::InProcess, Arity::Print(2), "snprintf"),
    (Effects::InProcess, Arity::Print(3), "__sprintf_chk"),
    (Effects::InProcess, Arity::Print(4), "__snprintf_chk"),
    (Effects::InProcess, Arity::Scan(1), "sscanf"),
    (Effects::Any, Arity::Fixed(1), "raise close alarm isatty"),
    (Effects::Any, Arity::Fixed(3), "write getrandom"),
];

/// The functions that only read their first argument, which is a string.
const READERS: &str = "getenv atof strtod strtof strtold sscanf";

/// The functions that are never run, with the reason.
const REFUSED: &[(&str, &str)] = &[
    ("starts a process", "fork vfork _Fork clone system popen posix_spawn posix_spawnp daemon"),
    ("replaces the process", "execl execle execlp execv execve execvp execvpe fexecve"),
    ("loads code", "dlopen dlmopen"),
    ("waits for input", "read readv pread pread64 getchar getc fgetc fgets gets fread getline getdelim scanf fscanf"),
    ("waits for input", "vscanf vfscanf __uflow __getdelim accept accept4 connect recv recvfrom recvmsg eventfd_read"),
    ("waits for input", "poll ppoll select pselect epoll_wait epoll_pwait mq_receive mq_timedreceive msgrcv"),
    ("waits for a signal", "pause sigsuspend sigwait sigwaitinfo sigtimedwait"),
    ("waits for a process", "wait waitpid waitid wait3 wait4 semop semtimedop flock lockf"),
    ("switches stacks", "swapcontext setcontext"),
    ("acts on a thread that is not run", "pthread_cancel pthread_kill pthread_sigqueue"),
];

/// The functions that ask something of the system, with what they return when they fail.
const FALLIBLE: &[(u64, &str)] = &[
    (u64::MAX, "open open64 openat openat64 creat close read pread pread64 write pwrite pwrite64 lseek lseek64 ioctl"),
    (u64::MAX, "access stat stat64 lstat lstat64 fstat fstat64 readlink pathconf fcntl fcntl64 fsync fdatasync"),
    (u64::MAX, "unlink remove rename mkdir rmdir chmod fchmod chown fchown ftruncate ftruncate64 utime utimes"),
    (u64::MAX, "mmap mmap64 mremap munmap mprotect madvise mlock munlock"),
    (u64::MAX, "getrandom getentropy getrusage getrlimit sysinfo prctl pipe socket"),
    (0, "fopen fopen64 fdopen tmpfile opendir realpath getcwd getenv secure_getenv dlopen"),
];

pub fn failure(name: &str) -> Option<u64> {
    FALLIBLE.iter().find(|(_, names)| is_among(name, names)).map(|(result, _)| *result)
}

fn is_among(name: &str, names: &str) -> bool {
    let name = name.trim_start_matches("__isoc99_").trim_start_matches("__isoc23_").trim_end_matches("_unlocked");
    let unfortified =
        name.strip_prefix("__").and_then(|name| name.strip_suffix("_chk")).filter(|it| !it.contains("printf"));
    names.split(' ').any(|known| known == unfortified.unwrap_or(name))
}

pub fn describe(name: &str) -> (Effects, Arity) {
    let known = FUNCTIONS.iter().find(|(.., names)| is_among(name, names));
    known.map_or((Effects::Any, Arity::Unknown), |(effects, arity, _)| (*effects, *arity))
}

pub fn only_reads_first_string(name: &str) -> bool {
    is_among(name, READERS)
}

pub fn reason_to_refuse(name: &str) -> Option<&'static str> {
    REFUSED.iter().find(|(_, names)| is_among(name, names)).map(|(reason, _)| *reason)
}

/// No fewer than the integers and pointers that a format asks for.
pub fn format_arguments(format: &[u8], is_scan: bool) -> usize {
    let (mut count, mut is_inside) = (0, false);
    for &byte in format {
        match byte {
            b'%' => is_inside = !is_inside,
            _ if !is_inside => {}
            b'*' => count += usize::from(!is_scan),
            b'h' | b'l' | b'L' | b'j' | b'z' | b't' | b'q' => {}
            b'[' | b'a'..=b'z' | b'A'..=b'Z' => {
                count += usize::from(is_scan || !b"aAeEfFgG".contains(&byte));
                is_inside = false;
            }
            _ => {}
        }
    }
    count
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_tells_its_integers_and_pointers() {
        assert_eq!(format_arguments(b"%d%% of %-*s is %.2f, %lld", false), 4);
        assert_eq!(format_arguments(b"%d %lf %[a-z]", true), 3);
    }
}
