//! Properties of the tree that need no compiler.

use cmmfuzz_generator::{Language, Program, batch_source};
use serde_json::{Value, json};

const LANGUAGES: [Language; 2] = [Language::C, Language::Cpp];

fn programs(count: u64) -> impl Iterator<Item = (u64, Program)> {
    (0..count).map(|seed| (seed, Program::generate(seed, LANGUAGES[seed as usize % 2])))
}

/// A C program from the types of its globals and its statements.
fn written(globals: &[Value], body: Value) -> Program {
    let globals: Vec<Value> = globals.iter().map(|ty| json!({ "ty": ty })).collect();
    let records = json!([{"kind": "struct", "fields": [{"scalar": "u8"}, {"bits": ["i32", 5]}]}]);
    serde_json::from_value(json!({"format": 1, "language": "c", "records": records, "globals": globals, "body": body}))
        .unwrap()
}

fn global(index: usize) -> Value {
    json!({"root": {"global": index}})
}

#[test]
fn a_seed_gives_the_same_program_everywhere() {
    let mut digest = 0xcbf2_9ce4_8422_2325_u64;
    for (seed, program) in programs(300) {
        for byte in (program.source() + &program.mutate(seed, Some(&program)).source()).bytes() {
            digest = (digest ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
    assert_eq!(
        digest, 16393607211085016078,
        "a deliberate change to generation, mutation or printing needs a new digest"
    );
}

#[test]
fn a_stored_program_of_format_1_still_loads() {
    let mut tree: Value = serde_json::from_str(include_str!("data/format-1.json")).unwrap();
    let program: Program = serde_json::from_value(tree.clone()).unwrap();
    assert!(program.is_valid());
    assert_eq!(program.source(), include_str!("data/format-1.c"));
    assert_eq!(serde_json::to_value(&program).unwrap(), tree);
    tree["format"] = json!(5);
    assert!(!serde_json::from_value::<Program>(tree).unwrap().is_valid());
}

#[test]
fn stored_programs_of_later_formats_still_load() {
    let samples = [
        (include_str!("data/format-2.jsonl"), include_str!("data/format-2.txt")),
        (include_str!("data/format-3.jsonl"), include_str!("data/format-3.txt")),
        (include_str!("data/format-4.jsonl"), include_str!("data/format-4.txt")),
    ];
    for (stored, printed) in samples {
        let programs: Vec<Program> = stored.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(programs.iter().all(Program::is_valid));
        let sources: Vec<String> = programs.iter().map(Program::source).collect();
        assert_eq!(sources.join("\n"), printed);
    }
}

#[test]
fn a_copy_onto_itself_is_not_portable() {
    let is_portable = |from| {
        let body = json!([{"assign": [global(0), { "read": global(from) }]}]);
        written(&[json!({"record": 0}), json!({"record": 0})], body).is_portable()
    };
    assert_eq!([is_portable(0), is_portable(1)], [false, true]);
}

#[test]
fn a_simd_loop_has_independent_rounds() {
    let element = |index: Value| json!({"root": {"global": 0}, "path": [{ "index": index }]});
    let counter = json!({"read": {"root": {"local": 0}}});
    let is_valid = |read: Value, limit: u32| {
        let body = json!([{"assign": [element(counter.clone()), { "read": element(read) }]}]);
        let simd = json!({"form": "simd", "counter": {"local": 0}, "ty": "i32", "start": 0, "limit": limit, "step": 1, "body": body});
        written(&[json!({"array": [{"scalar": "i32"}, 8]})], json!([{ "loop": simd }])).is_valid()
    };
    assert_eq!(
        [is_valid(counter.clone(), 8), is_valid(json!({"int": 0}), 8), is_valid(counter.clone(), 9)],
        [true, false, false]
    );
}

#[test]
fn programs_are_valid_short_and_survive_storage() {
    let mut lines = Vec::new();
    for (seed, program) in programs(2000) {
        assert!(program.is_valid() && !program.source().ends_with(") {\n}\n"), "seed {seed}");
        assert_eq!(serde_json::from_str::<Program>(&serde_json::to_string(&program).unwrap()).unwrap(), program);
        lines.push(program.source().lines().count());
    }
    lines.sort();
    assert!((10..=22).contains(&lines[lines.len() / 2]));
}

#[test]
fn programs_cover_the_language() {
    let text: String = programs(6000).map(|(_, program)| program.source()).collect();
    let constructs = "_Bool|double|union S|packed|->f|][|: 0;|switch|goto|do {|continue|memcpy|memmove|memset|noinline|\
        always_inline|get_g|*(volatile|volatile _Atomic|volatile struct|_Atomic struct|memory_order_consume|\
        atomic_compare_exchange_weak|__atomic_nand_fetch|__atomic_test_and_set|__sync_val_compare_and_swap|\
        __sync_lock_release|__sync_synchronize|atomic_thread_fence|signal_fence|pthread_mutex_trylock|rdlock|\
        std::atomic<|std::atomic_ref|std::lock_guard|__builtin_bit_cast|for (g|\
        _Atomic float|std::atomic<double>|_Atomic unsigned __int128|(_Atomic int *v0|(*v0).load(|\
        malloc|calloc|realloc|__builtin_free|new (std::nothrow)|delete v|delete[]|_Atomic(struct S0 *)|S0 *> g|\
        *volatile *)|test(int *p0, int *p1|*restrict p0|*restrict v0|*__restrict|_Thread_local|thread_local|\
        \n    static int g|__asm__|static struct S0 h0(struct S0 v0|noinline)) void h|*v0 = h0(| = &v0;|\
        vector_size(16)|vector_size(8)|#pragma omp simd| : S0 {|static_cast<S0 &>| >>= | /= | *= 0.5f|\
        std::memory_order_relaxed, std::memory_order_acquire)|{\n    return *v0;|: 1, f|; volatile short f";
    let missing: Vec<&str> = constructs.split('|').filter(|construct| !text.contains(construct)).collect();
    assert_eq!(missing, [""; 0]);
}

#[test]
fn programs_with_dependencies_are_valid_and_have_each_sort_of_chain() {
    let mut text = String::new();
    for seed in 0..400 {
        let program = Program::generate_with_dependencies(seed, LANGUAGES[seed as usize % 2]);
        assert!(program.is_valid(), "seed {seed}");
        text += &program.source();
    }
    for construct in ["*volatile *)&v1->", " == &g", " - v", " ^ v", "[v1 & ", "else", " = h0(v"] {
        assert!(text.contains(construct), "{construct}");
    }
}

#[test]
fn a_batch_suffixes_every_name_and_includes_each_header_once() {
    let (_, program) =
        programs(1000).find(|(_, program)| program.source().starts_with("#include <stdatomic.h>")).unwrap();
    let batch = batch_source(&[&program, &program]);
    assert_eq!(batch.matches("#include <stdatomic.h>").count(), 1);
    assert!(["void test_0(", "void test_1(", "g0_0", "g0_1"].iter().all(|name| batch.contains(name)));
    for (_, program) in programs(300) {
        let batch = batch_source(&[&program]);
        for word in batch.split(|c: char| !c.is_ascii_alphanumeric() && c != '_') {
            let number = word.strip_prefix(['g', 'h', 'p', 'S']).unwrap_or("");
            assert!(number.parse::<u32>().is_err(), "{word} has no suffix:\n{batch}");
        }
    }
}

#[test]
fn mutants_are_valid_and_new() {
    for (seed, mut program) in programs(150) {
        for round in 0..60 {
            let donor = Program::generate(seed + round, LANGUAGES[round as usize % 2]);
            let mutant = program.mutate(seed << 8 | round, Some(&donor));
            assert!(mutant.is_valid() && mutant != program && mutant.language() == program.language());
            program = mutant;
        }
    }
}

#[test]
fn shrinks_are_valid_smaller_and_sorted() {
    for (seed, program) in programs(120) {
        let program = (0..seed % 8).fold(program, |program, round| program.mutate(round, Some(&program)));
        let shrinks = program.shrinks();
        assert!(shrinks.iter().all(Program::is_valid) && shrinks.is_sorted_by_key(Program::size));
        assert!(shrinks.last().unwrap().size() < program.size());
    }
}

#[test]
fn openings_let_another_thread_in() {
    let types = [json!({"scalar": "i32"}), json!({"atomic": [{"scalar": "i32"}, "builtin"]})];
    let openings = |body: Value| {
        let mut program = serde_json::to_value(written(&types, body)).unwrap();
        program["format"] = json!(2);
        Vec::from_iter(serde_json::from_value::<Program>(program).unwrap().openings().iter().map(Program::source))
    };
    let store = json!({"assign": [global(0), {"int": 7}]});
    let release =
        json!({"eval": {"atomic": {"op": "store", "place": global(1), "order": "release", "operands": [{"int": 1}]}}});
    let acquire = json!({"atomic": {"op": "load", "place": global(1), "order": "acquire"}});

    let apart = openings(json!([store, release, {"if": [acquire, [store], []]}]));
    let is_handshake = |it: &String| it.contains("store_n(&g1") && it.contains("while (!__atomic_load_n(&g2");
    assert!(apart.iter().any(is_handshake), "{apart:#?}");
    assert!(apart.iter().any(|it| it.contains("if (__atomic_load_n(&g2") && it.contains("g3 = 1;")), "{apart:#?}");

    let fenced = openings(json!([store, {"fence": ["seq_cst", "builtin"]}, store]));
    assert!(fenced.iter().any(is_handshake), "{fenced:#?}");
    assert!(fenced.iter().any(|it| it.contains("while (!*(volatile int *)&g2) {}")), "{fenced:#?}");
}

#[test]
fn shrinking_soon_leaves_little_besides_what_must_stay() {
    for needle in ["fetch_or", "volatile", "[i] =", "memcpy", "pthread_mutex_lock", " : 7", "switch", "->f"] {
        for (_, mut program) in programs(5000).filter(|(_, program)| program.source().contains(needle)).take(8) {
            let mut rounds = 0;
            while let Some(smaller) = program.shrinks().into_iter().find(|smaller| smaller.source().contains(needle)) {
                (program, rounds) = (smaller, rounds + 1);
            }
            assert!(rounds <= 20 && program.source().lines().count() <= 10, "{rounds} rounds:\n{}", program.source());
        }
    }
}

#[test]
fn initial_values_are_set_by_name() {
    let types = [json!({"array": [{"record": 0}, 4]}), json!({"scalar": "f32"}), json!({"lock": "pthread_mutex"})];
    let program = written(&types, json!([]));
    let set = program.with_initial("g0[2].f1", 0xfe).unwrap().with_initial("g1", 1.5f32.to_bits().into()).unwrap();
    assert!(set.is_valid());
    assert!(set.source().contains("g0[4] = {[2] = {.f1 = -2}};\nfloat g1 = 1.5f;"), "{}", set.source());
    assert_eq!(set.with_initial("g0[2].f1", 0).unwrap().with_initial("g1", 0), Some(program.clone()));
    for location in ["", "g", "g9", "g0", "g0[4].f0", "g0[1].f2", "g0[1", "g2", "g1.f0", "x1"] {
        assert_eq!(program.with_initial(location, 1), None, "{location}");
    }
    assert_eq!(program.with_initial("g1", f32::NAN.to_bits().into()), None);
}

#[test]
fn the_check_refuses_what_printing_cannot_rescue() {
    let atomic = json!({"atomic": [{"scalar": "i32"}, "standard"]});
    let types = [json!({"scalar": "i32"}), atomic, json!({"lock": "pthread_mutex"}), json!({"scalar": "f64"})];
    let is_valid = |body: Value| written(&types, body).is_valid();
    let load = json!({"atomic": {"op": "load", "place": global(1), "order": "acquire"}});
    let locked = |body: Value| json!({"locked": [2, "exclusive", body]});
    let scale = |op: &str| json!({"update": [global(3), op, {"quarters": 6}]});
    assert!(is_valid(json!([{"assign": [global(0), load]}, locked(json!([{"unlocked": [2, []]}])), scale("mul")])));
    assert!(!is_valid(json!([{"update": [global(0), "add", load]}])), "an unsequenced read");
    assert!(!is_valid(json!([locked(json!([locked(json!([]))]))])), "a lock taken twice");
    assert!(!is_valid(json!([locked(json!([{"jump": "return"}]))])), "a lock never dropped");
    assert!(!is_valid(json!([{"unlocked": [2, []]}])), "a lock never taken");
    assert!(!is_valid(json!([{"assign": [global(0), {"read": global(3)}]}])), "a float that may not fit");
    assert!(!is_valid(json!([scale("mul"), scale("add")])), "a possible FMA");
}

fn numbers<'a>(value: &'a mut Value, found: &mut Vec<&'a mut Value>) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| numbers(item, found)),
        Value::Object(members) => members.values_mut().for_each(|member| numbers(member, found)),
        Value::Number(_) => found.push(value),
        _ => {}
    }
}

#[test]
fn a_damaged_tree_is_refused_or_works() {
    let (mut refused, mut accepted) = (0, 0);
    for (seed, program) in programs(1500) {
        for (round, damage) in [0, 1, 2, 3, 64, 65, u64::from(u32::MAX), u64::MAX].into_iter().enumerate() {
            let (mut tree, mut found) = (serde_json::to_value(&program).unwrap(), Vec::new());
            numbers(&mut tree, &mut found);
            let at = (seed as usize * 31 + round * 17) % found.len();
            *found[at] = json!(damage);
            match serde_json::from_value::<Program>(tree) {
                Ok(damaged) if damaged.is_valid() => {
                    assert!(damaged.size() > 0 && damaged.mutate(seed, Some(&damaged)).is_valid());
                    accepted += 1;
                }
                _ => refused += 1,
            }
        }
    }
    assert!(refused > 1000 && accepted > 1000);
}
