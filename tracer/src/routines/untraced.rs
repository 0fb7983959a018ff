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

const FUNCTIONS: [(Effects, Arity, &str); 19] = [
    (
        Effects::None,
        Arity::Fixed(0),
        "getpid getppid gettid getuid geteuid getgid getegid getpagesize sched_getcpu clock",
    ),
    (Effects::None, Arity::Fixed(0), "__ctype_b_loc __ctype_tolower_loc __ctype_toupper_loc fegetround get_nprocs"),
    (
        Effects::None,
        Arity::Fixed(1),
        "abs labs llabs ffs ffsl ffsll sysconf getenv atoi atol atoll atof tolower toupper",
    ),
    (Effects::None, Arity::Fixed(1), "isalnum isalpha isblank iscntrl isdigit isgraph islower isprint ispunct isspace"),
    (Effects::None, Arity::Fixed(1), "isupper isxdigit htonl htons ntohl ntohs"),
    (Effects::None, Arity::Fixed(2), "div ldiv lldiv difftime pthread_equal thrd_equal strrchr strstr strspn strcspn"),
    (Effects::None, Arity::Fixed(2), "strpbrk strcasecmp strcoll"),
    (Effects::None, Arity::Fixed(3), "strncasecmp memrchr"),
    (Effects::InProcess, Arity::Fixed(0), "rand random drand48 lrand48 mrand48"),
    (Effects::InProcess, Arity::Fixed(1), "srand srandom srand48 rand_r strdup strerror fesetround frexp frexpf modf"),
    (Effects::InProcess, Arity::Fixed(2), "strtod strtof strtold strtok strndup sincos sincosf aligned_alloc"),
    (Effects::InProcess, Arity::Fixed(3), "strtol strtoul strtoll strtoull strtok_r strncat posix_memalign"),
    (Effects::InProcess, Arity::Print(1), "sprintf"),
    (Effects::InProcess, Arity::Print(2), "snprintf"),
    (Effects::InProcess, Arity::Print(3), "__sprintf_chk"),
    (Effects::InProcess, Arity::Print(4), "__snprintf_chk"),
    (Effects::InProcess, Arity::Scan(1), "sscanf"),
    (Effects::Any, Arity::Fixed(1), "raise close alarm isatty"),
    (Effects::Any, Arity::Fixed(3), "read write getrandom"),
];

pub fn describe(name: &str) -> (Effects, Arity) {
    let name = name.trim_start_matches("__isoc99_").trim_start_matches("__isoc23_");
    let known = FUNCTIONS.iter().find(|(.., names)| names.split(' ').any(|known| known == name));
    known.map_or((Effects::Any, Arity::Unknown), |(effects, arity, _)| (*effects, *arity))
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
