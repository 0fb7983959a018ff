//! The tracer by itself. Every run is made with both engines, which have to agree.

use cmmfuzz_model::{Action, Change, Effect, Moment, NOWHERE, Op};
use cmmfuzz_tracer::{
    Backend, Build, End, Error, Job, LINK_FLAGS, Limits, RUNTIME_OBJECT, Recording, Relation, Request, Tracer,
    landing_at,
};
use std::process::Command;
use std::sync::Arc;
use std::time::Instant;

const HEADERS: &str = "#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <threads.h>
#include <unistd.h>
";

struct Program {
    reference: Tracer,
    optimised: Tracer,
    _folder: tempfile::TempDir,
}

fn program(text: &str) -> Program {
    program_with(text, &[])
}

fn program_with(text: &str, libraries: &[&str]) -> Program {
    let folder = tempfile::tempdir().unwrap();
    let source = crate::write(&folder, "program.c", format!("{HEADERS}{text}\n"));
    let runtime = crate::write(&folder, "runtime.o", RUNTIME_OBJECT);
    let build = |name: &str, flags: &[&str]| {
        let (object, path) = (folder.path().join("program.o"), folder.path().join(name));
        let gcc = |command: &mut Command| assert!(command.status().unwrap().success(), "{text}");
        gcc(Command::new("gcc").args(["-g", "-w", "-c"]).args(flags).arg(&source).arg("-o").arg(&object));
        gcc(Command::new("gcc").args([&object, &runtime]).args(LINK_FLAGS).args(libraries).arg("-o").arg(&path));
        path
    };
    let reference = Build::reference(&build("reference", &["-fsanitize=thread"])).unwrap();
    let optimised = reference.optimised(&build("optimised", &["-O2"])).unwrap();
    let [reference, optimised] = [reference, optimised].map(|build| Tracer::new(Arc::new(build)));
    Program { reference, optimised, _folder: folder }
}

impl Program {
    fn both(&mut self) -> [&mut Tracer; 2] {
        [&mut self.reference, &mut self.optimised]
    }
}

fn request(tracer: &Tracer, function: &str) -> Request {
    let function = tracer.build().functions().iter().position(|it| it.name == function).unwrap();
    Request::new(Job::new(function, Limits::for_actions(1_000_000)))
}

fn address(tracer: &Tracer, name: &str) -> u32 {
    tracer.build().layout().objects().iter().find(|object| object.name == name).unwrap().start
}

fn record(tracer: &mut Tracer, request: &Request) -> Recording {
    let [native, stepped] = [Backend::Native, Backend::Ptrace]
        .map(|backend| tracer.record(backend, std::slice::from_ref(request)).unwrap().remove(0));
    let summary = |it: &Recording| {
        let run = &it.run;
        format!("{:?}", (&run.end, run.result, run.trace.actions(), &run.applied, &it.sites, &it.untraced))
    };
    assert_eq!(summary(&native), summary(&stepped));
    assert_eq!(native.comparisons, stepped.comparisons);
    native
}

fn alone(tracer: &mut Tracer, function: &str) -> Recording {
    record(tracer, &request(tracer, function))
}

/// Runs `function` with one change, which is given as a landing too if `is_landed`.
fn disturbed(tracer: &mut Tracer, function: &str, moment: Moment, effect: Effect, is_landed: bool) -> Recording {
    let mut request = request(tracer, function);
    request.job.environment.changes.push(Change { moment, effect });
    request.landings = is_landed.then(|| vec![moment]);
    record(tracer, &request)
}

fn result(recording: Recording) -> i32 {
    assert_eq!(recording.run.end, End::Returned);
    recording.run.result as i32
}

fn ops(recording: &Recording) -> Vec<Op> {
    recording.run.trace.actions().iter().map(|action| action.op).collect()
}

#[test]
fn a_change_lands_before_or_after_a_whole_instruction() {
    let mut program = program(
        r#"int x = 1;
        int load(void) { return x; }
        int add(void) { asm("addl $1, %0" : "+m"(x)); return x; }
        int fence(void) { int old = x; asm("mfence" ::: "memory"); return 10 * old + x; }"#,
    );
    let tracer = &mut program.optimised;
    let object = address(tracer, "x");
    for (function, moment, expected) in [
        ("load", Moment::Before { object, nth: 0 }, 5),
        ("load", Moment::After { object, nth: 0 }, 1),
        ("add", Moment::Before { object, nth: 1 }, 6),
        ("add", Moment::After { object, nth: 0 }, 5),
        ("fence", Moment::After { object: NOWHERE, nth: 0 }, 15),
        ("fence", Moment::Before { object: NOWHERE, nth: 0 }, 15),
    ] {
        let recording = disturbed(tracer, function, moment, Effect::Write { cell: object, value: 5 }, true);
        assert_eq!(recording.run.applied, [true]);
        assert_eq!(result(recording), expected, "{function} {moment:?}");
    }
    assert_eq!(landing_at(&alone(tracer, "fence").run.trace, 2, true), Moment::After { object, nth: 1 });
    let mut uneven = request(tracer, "load");
    uneven.landings = Some(vec![Moment::Entry]);
    assert!(matches!(tracer.record(Backend::Native, &[uneven]), Err(Error::UnevenLandings { .. })));
}

#[test]
fn a_script_is_followed_where_the_builds_count_differently() {
    let mut program = program(
        "unsigned word = 6;
        int test(void) {
            int old = __atomic_fetch_nand(&word, 3, __ATOMIC_SEQ_CST), rounds = 0;
            while (__atomic_exchange_n(&word, 1, __ATOMIC_ACQUIRE)) rounds++;
            return 10 * old + rounds;
        }",
    );
    let (mut job, object) = (request(&program.reference, "test").job, address(&program.reference, "word"));
    let effect = Effect::Write { cell: object, value: 0 };
    job.environment.changes.push(Change { moment: Moment::Before { object, nth: 3 }, effect });
    let reference = program.reference.run(Backend::Native, std::slice::from_ref(&job)).unwrap().remove(0);
    job.script = Some(reference.script);
    let optimised = program.optimised.run(Backend::Native, &[job]).unwrap().remove(0);
    assert_eq!((reference.result, optimised.result, optimised.out_of_step), (62, 62, false));
}

#[test]
fn sites_and_comparisons_lead_to_code_that_has_not_run() {
    let mut program = program(
        "int key = 3, hit, a, b, c, d, e; double real = 1.5; pthread_mutex_t m;
        __attribute__((noinline)) static void rare(void) { hit++; pthread_mutex_lock(&m); }
        void test(void) { if (key == 77) rare(); }
        void floats(void) { if (real > 2.5) hit = 1; }
        void table(void) {
            switch (key) { case 0: a++; break; case 1: b--; break; case 2: c = 3; break; case 3: d *= 5; break; case 4: e = 9; }
        }",
    );
    for tracer in program.both() {
        let mut asked = request(tracer, "test");
        let (all, plain) = (tracer.build().shared_sites(asked.job.function), record(tracer, &asked));
        asked.records_comparisons = true;
        let first = record(tracer, &asked);
        assert!(plain.comparisons.is_empty() && plain.run.trace.actions() == first.run.trace.actions());
        let [it] = first.comparisons[..] else { panic!("{:?}", first.comparisons) };
        assert_eq!((it.relation, it.size, it.left, it.right), (Relation::Equal, 4, 3, 77));
        assert_eq!((it.actions_before, it.outcomes, first.sites.len()), (1, 1, 1));
        asked.job.environment.initial.push((address(tracer, "key"), it.right));
        let mut reached = record(tracer, &asked).sites;
        reached.sort_unstable();
        assert!(reached == all && all.len() >= 3, "{reached:x?} of {all:x?}");

        let mut compared = |function| {
            let mut asked = request(tracer, function);
            asked.records_comparisons = true;
            let it = record(tracer, &asked).comparisons[0];
            (it.relation, it.left, it.right, it.outcomes)
        };
        assert_eq!(compared("floats"), (Relation::FloatLessOrEqual, 1.5_f64.to_bits(), 2.5_f64.to_bits(), 2));
        assert_eq!(compared("table"), (Relation::Index, 3, 4, 1 << 3));
    }
}

#[test]
fn tries_and_timeouts_fail_when_refused() {
    let mut program = program(
        "pthread_mutex_t m; pthread_rwlock_t rw; pthread_cond_t c; mtx_t mtx; sem_t s;
        #define SOON &(struct timespec){1}
        int try(void) { return pthread_mutex_trylock(&m); }
        int timed(void) { return pthread_mutex_clocklock(&m, 1, SOON); }
        int reader(void) { return pthread_rwlock_timedrdlock(&rw, SOON); }
        int c11(void) { return mtx_timedlock(&mtx, SOON) == thrd_timedout; }
        int semaphore(void) { return sem_trywait(&s) == -1 ? errno : 0; }
        int waits(void) { pthread_mutex_lock(&m); return pthread_cond_timedwait(&c, &m, SOON); }
        int blocks(void) { return pthread_mutex_lock(&m); }",
    );
    for (is_landed, tracer) in [false, true].into_iter().zip(program.both()) {
        for (function, lock, nth, code, op) in [
            ("try", "m", 0, 16, Op::FailedLock),
            ("timed", "m", 0, 110, Op::FailedLock),
            ("reader", "rw", 0, 110, Op::FailedLock),
            ("c11", "mtx", 0, 1, Op::FailedLock),
            ("semaphore", "s", 0, 11, Op::FailedLock),
            ("waits", "m", 2, 110, Op::Lock),
            ("blocks", "m", 0, 0, Op::Lock),
        ] {
            assert_eq!(result(alone(tracer, function)), 0);
            let moment = Moment::Before { object: address(tracer, lock), nth };
            let refused = disturbed(tracer, function, moment, Effect::Refuse, is_landed);
            let last = *refused.run.trace.actions().last().unwrap();
            assert_eq!((last.op, last.is_fallible(), refused.run.applied[0]), (op, code != 0, code != 0), "{function}");
            assert_eq!(result(refused), code, "{function}");
        }
    }
}

#[test]
fn only_recursive_and_read_locks_are_taken_again() {
    let mut program = program(
        "pthread_mutex_t m, fixed = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP; pthread_rwlock_t rw; mtx_t mtx;
        static int twice(pthread_mutex_t *m) { pthread_mutex_lock(m); return pthread_mutex_trylock(m); }
        int initialiser(void) { int r = twice(&fixed); pthread_mutex_unlock(&fixed); return r + pthread_mutex_unlock(&fixed); }
        int attribute(void) {
            pthread_mutexattr_t a; pthread_mutexattr_init(&a); pthread_mutexattr_settype(&a, PTHREAD_MUTEX_RECURSIVE);
            pthread_mutex_init(&m, &a); return twice(&m);
        }
        int plain(void) { return twice(&m); }
        int c11(void) { mtx_init(&mtx, mtx_plain | mtx_recursive); mtx_lock(&mtx); return mtx_trylock(&mtx); }
        int reads(void) { pthread_rwlock_rdlock(&rw); return pthread_rwlock_tryrdlock(&rw); }
        int writes(void) { pthread_rwlock_rdlock(&rw); return pthread_rwlock_trywrlock(&rw); }",
    );
    for tracer in program.both() {
        for (function, code) in [("attribute", 0), ("plain", 16), ("c11", 0), ("reads", 0), ("writes", 16)] {
            assert_eq!(result(alone(tracer, function)), code, "{function}");
        }
        assert_eq!(ops(&alone(tracer, "initialiser")), [Op::Lock, Op::Call, Op::Call, Op::Unlock]);
        assert_eq!(ops(&alone(tracer, "plain")), [Op::Lock, Op::FailedLock]);
    }
}

#[test]
fn a_compare_exchange_looks_only_at_values() {
    let mut program = program(
        "_Atomic struct pair { char c; int i; } pair; _Atomic float real = __builtin_nanf(\"1\");
        static int swap(int i) {
            struct pair old; memset(&old, 0xff, sizeof old); old.c = 0; old.i = i;
            return atomic_compare_exchange_strong(&pair, &old, old);
        }
        int padding(void) { return swap(0); }
        int value(void) { return swap(1); }
        int other_nan(void) { float old = __builtin_nanf(\"2\"); return atomic_compare_exchange_strong(&real, &old, 1); }",
    );
    for tracer in program.both() {
        assert_eq!(["padding", "value", "other_nan"].map(|function| result(alone(tracer, function))), [1, 0, 1]);
    }
}

#[test]
fn streaming_stores_store_barriers_and_gs_are_traced() {
    let mut program = program(
        r#"int x = 4, y;
        void test(void) { __builtin_ia32_movnti(&x, 1); __builtin_ia32_sfence(); y = 1; }
        int segment(void) { int v; asm("movl %%gs:(%1), %0" : "=r"(v) : "r"(&x) : "memory"); return v; }"#,
    );
    for tracer in program.both() {
        let recording = alone(tracer, "test");
        assert_eq!(ops(&recording), [Op::Store, Op::StoreBarrier, Op::Store]);
        assert_eq!(
            Vec::from_iter(recording.run.trace.actions().iter().map(Action::is_streaming)),
            [true, false, false]
        );
        let recording = alone(tracer, "segment");
        assert_eq!((ops(&recording), result(recording), tracer.fallbacks()), (vec![Op::Load], 4, 0));
    }
}

#[test]
fn a_program_that_names_nothrow_needs_no_stepper() {
    if !crate::has("g++-12") {
        return;
    }
    let text = "extern const char _ZSt7nothrow; const void *tag; void test(void) { tag = &_ZSt7nothrow; }";
    for tracer in program_with(text, &["-lstdc++"]).both() {
        assert_eq!((ops(&alone(tracer, "test")), tracer.fallbacks()), (vec![Op::Store], 0));
    }
}

#[test]
fn every_run_starts_afresh() {
    let mut program = program(
        "#include <sys/single_threaded.h>
        _Thread_local int seeded = 5, zeroed[3]; int data[1000], *block, one = 1;
        __attribute__((constructor)) static void start(void) { block = calloc(1, 4); seeded++; }
        int local(void) { int old = errno; errno = 3; return ++seeded + zeroed[one]++ + old; }
        int memory(void) { volatile int *fresh = calloc(1, 4); return data[999]++ + (*block)++ + (*fresh)++; }
        int threaded(void) { return __libc_single_threaded; }
        int library(void) { return rand(); }
        atomic_int flag;
        int visited(void) { seeded = 1; flag = 1; return seeded; }",
    );
    for tracer in program.both() {
        for _ in 0..2 {
            assert_eq!(["local", "memory", "threaded"].map(|function| result(alone(tracer, function))), [7, 0, 0]);
        }
        let (moment, function) = (Moment::After { object: address(tracer, "flag"), nth: 0 }, "local".into());
        let visited = disturbed(tracer, "visited", moment, Effect::Call { function, argument: 0 }, true);
        assert_eq!((visited.run.observations[0].values[0], result(visited)), (7, 1));
        assert!(alone(tracer, "local").untraced.thread_local >= 4 && alone(tracer, "memory").untraced.heap >= 3);
        assert_eq!(tracer.fallbacks(), 0);
        let first = alone(tracer, "library");
        assert_eq!(first.untraced.calls, ["rand"]);
        assert_eq!(result(first), result(alone(tracer, "library")));
    }
}

#[test]
fn unknown_calls_are_refused_only_for_what_they_are_given() {
    let mut program = program(
        r#"char text[8] = "12"; int x[4], one = 1;
        int second(void) { return strverscmp("a", text); }
        int seventh(void) { char b[64]; return snprintf(b, 64, "%1$d%2$d%3$d%4$s", one, one, one, text); }
        int leftovers(void) { char b[64]; x[one]++; rand(); x[one]++; getpid(); snprintf(b, 64, "%d", x[one]); return getpgrp() < 0; }
        int accessor(void) { getpid(); return one; }
        int harmful(void) { return alarm(0); }
        int signals(void) { raise(SIGCONT); raise(SIGWINCH); raise(SIGCHLD); raise(SIGTSTP); return one; }"#,
    );
    for tracer in program.both() {
        for (function, name) in [("second", "strverscmp"), ("seventh", "snprintf")] {
            assert_eq!(
                alone(tracer, function).run.end,
                End::Unsupported(format!("a call to `{name}` on shared memory"))
            );
        }
        assert_eq!(["leftovers", "signals"].map(|function| result(alone(tracer, function))), [0, 1]);
        for (function, end) in [("accessor", End::Returned), ("harmful", End::Unsupported("a call to `alarm`".into()))]
        {
            let mut probe = request(tracer, function);
            probe.job.is_probe = true;
            assert_eq!(record(tracer, &probe).run.end, end);
        }
    }
}

#[test]
fn a_constant_that_is_volatile_is_traced() {
    let mut program = program("const volatile int port = 9; int test(void) { return port + port; }");
    for tracer in program.both() {
        let recording = alone(tracer, "test");
        assert_eq!((ops(&recording), result(recording)), (vec![Op::Load; 2], 18));
    }
}

#[test]
fn runs_that_cannot_finish_end_early() {
    let mut program = program(
        "char big[4 << 20]; int x;
        void wide(void) { memset(big, 1, sizeof big); }
        void endless(void) { for (;;) {} }
        int deep(int n) { volatile char frame[999]; frame[0] = deep(n + 1); return frame[0]; }",
    );
    let tracer = &mut program.optimised;
    assert_eq!(alone(tracer, "wide").run.end, End::TooManyActions);
    let deep = tracer.record(Backend::Native, &[request(tracer, "deep")]).unwrap().remove(0);
    assert_eq!((deep.run.end, tracer.fallbacks()), (End::Crashed("stack overflow".into()), 0));
    let mut endless = request(tracer, "endless");
    endless.job.limits = Limits { actions: u32::MAX, instructions: u64::MAX };
    for backend in [Backend::Native, Backend::Ptrace] {
        tracer.set_deadline(Some(Instant::now() + std::time::Duration::from_millis(50)));
        assert_eq!(tracer.record(backend, std::slice::from_ref(&endless)).unwrap()[0].run.end, End::OutOfTime);
    }
    tracer.set_deadline(None);
    assert_eq!(alone(tracer, "wide").run.end, End::TooManyActions);
}

#[test]
fn a_wide_access_within_the_limit_is_checked() {
    let folder = tempfile::tempdir().unwrap();
    let source = "char big[120000]; void test(void) { __builtin_memset(big, 1, sizeof big); }";
    let output = crate::cmmfuzz(&[&"check", &crate::write(&folder, "wide.c", source), &"--cc", &"gcc -O2"]);
    assert_eq!(output.status, 0, "{}", output.stdout);
}
