//! The rules that keep pointers alive and memory set, and what shrinking makes of pointed memory.

use cmmfuzz_generator::{Language, Program};
use serde_json::{Value, json};

fn programs(count: u64) -> impl Iterator<Item = Program> {
    (0..count).map(|seed| Program::generate(seed, [Language::C, Language::Cpp][seed as usize % 2]))
}

fn int() -> Value {
    json!({"scalar": "i32"})
}

fn pointer(length: u32) -> Value {
    json!({"pointer": [int(), length]})
}

/// Whether a C program is valid that has `parts`, and the globals `int *g0`, `int g1`, `int g2[1]` and
/// `_Thread_local int g3`.
fn is_valid(mut parts: Value) -> bool {
    (parts["format"], parts["language"]) = (json!(2), json!("c"));
    parts["records"] = json!([{"kind": "struct", "fields": [int(), int()]}]);
    parts["globals"] = json!([
        {"ty": {"link": [int(), 1]}}, {"ty": int()}, {"ty": {"array": [int(), 1]}}, {"ty": int(), "storage": "thread"}
    ]);
    serde_json::from_value::<Program>(parts).unwrap().is_valid()
}

fn runs(body: Value) -> bool {
    is_valid(json!({ "body": body }))
}

fn global(number: u32) -> Value {
    json!({"root": {"global": number}})
}

fn element(local: u32, index: u32) -> Value {
    json!({"root": {"local": local}, "path": [{"index": {"int": index}}]})
}

fn address(place: Value) -> Value {
    json!({"address": [place, 1]})
}

fn set(place: Value) -> Value {
    json!({"assign": [place, {"int": 1}]})
}

fn get(place: Value) -> Value {
    json!({"assign": [global(1), {"read": place}]})
}

fn publish(pointer: Value) -> Value {
    json!({"assign": [global(0), pointer]})
}

/// Local 0 points at the block.
fn block(ty: Value, is_zeroed: bool, is_freed: bool, body: Value) -> Value {
    json!({"allocate": {
        "local": 0, "ty": ty, "allocator": "malloc", "is_zeroed": is_zeroed, "is_freed": is_freed, "body": body
    }})
}

#[test]
fn a_block_is_set_before_it_is_read_or_published() {
    let pair = |body| runs(json!([block(json!({"pointer": [{"record": 0}, 1]}), false, false, body)]));
    let field = |number| json!({"root": {"local": 0}, "path": [{"index": {"int": 0}}, {"field": number}]});
    assert!(pair(json!([set(field(0)), "barrier", set(field(1)), get(field(0))])));
    assert!(!pair(json!([set(field(0)), get(field(1))])));
    assert!(!pair(json!([set(field(0)), publish(address(field(0)))])));
    assert!(!pair(json!([set(field(0)), {"assign": [field(1), {"read": field(1)}]}])));
    assert!(!pair(json!([set(field(0)), {"if": [{"read": global(1)}, [set(field(1))], []]}, get(field(1))])));
    let fill = |from, count| json!({"fill": [{"address": [element(0, from), count]}, 0]});
    let array = |fill| runs(json!([block(pointer(4), false, false, json!([fill, get(element(0, 0))]))]));
    assert!(array(fill(0, 4)) && !array(fill(0, 3)) && !array(fill(1, 3)));
    let grown = |body| {
        let mut grown = block(pointer(4), true, false, body);
        grown["allocate"]["draft"] = json!({"length": 2, "body": []});
        runs(json!([grown]))
    };
    assert!(grown(json!([fill(2, 2), get(element(0, 3))])));
    assert!(!grown(json!([get(element(0, 3))])) && !grown(json!([fill(3, 1), get(element(0, 2))])));
}

#[test]
fn no_pointer_outlives_its_object() {
    let (own, freed) = (address(element(0, 0)), |body| block(pointer(1), true, true, body));
    assert!(runs(json!([block(pointer(1), true, false, json!([publish(own.clone())]))])));
    assert!(!runs(json!([freed(json!([publish(own.clone())]))])), "published, and then freed");
    let copy = json!({"let": [1, pointer(1), own]});
    assert!(!runs(json!([freed(json!([copy, publish(address(element(1, 0)))]))])), "through a copy");
    assert!(runs(json!([publish(address(global(1)))])) && !runs(json!([publish(address(global(3)))])));

    let keeper = json!([{"inlining": "free", "parameters": [pointer(1)], "body": [publish(own.clone())]}]);
    let call = |pointer| json!({"eval": {"call": [0, [pointer]]}});
    assert!(is_valid(json!({"helpers": keeper, "body": [call(address(global(1)))]})));
    assert!(!is_valid(json!({"helpers": keeper, "body": [freed(json!([call(own.clone())]))]})), "through a helper");
    assert!(!is_valid(json!({"parameters": [pointer(1)], "body": [publish(own.clone())]})), "a parameter");

    let lent = |body| freed(json!([{"lend": {"slot": 0, "pointer": own, "order": "release", "body": body}}]));
    assert!(runs(json!([lent(json!([]))])));
    assert!(!runs(json!([lent(json!([{"jump": "return"}]))])), "a loan never withdrawn");
    assert!(!runs(json!([lent(json!([])), {"follow": [1, pointer(1), {"read": global(0)}, []]}])), "a slot read");
}

#[test]
fn restrict_is_kept() {
    let calls = |arguments: [Value; 2], extra: Value| {
        let helper = json!({
            "inlining": "never", "parameters": [pointer(1), pointer(1)], "restricted": [0],
            "body": [set(element(0, 0)), set(element(1, 0)), extra]
        });
        is_valid(json!({"helpers": [helper], "body": [{"eval": {"call": [0, arguments]}}]}))
    };
    let (one, other) = (address(global(1)), address(json!({"root": {"global": 2}, "path": [{"index": {"int": 0}}]})));
    assert!(calls([one.clone(), other.clone()], set(global(3))));
    assert!(!calls([one.clone(), one.clone()], set(global(3))), "by another argument");
    assert!(!calls([one.clone(), other.clone()], set(global(1))), "by name");
    assert!(!calls([one.clone(), other.clone()], json!("barrier")), "by another thread");
    assert!(!calls([one, other], json!({"follow": [2, pointer(1), {"read": global(0)}, []]})), "by a link");
}

#[test]
fn parameters_and_the_heap_stay_within_what_a_checker_provides() {
    let takes = |length| is_valid(json!({"parameters": [{"pointer": [{"record": 0}, length]}], "body": []}));
    assert!(takes(4) && !takes(5));
    let allocates = |limit| {
        let body = [block(json!({"pointer": [{"scalar": "u128"}, 64]}), true, false, json!([]))];
        runs(json!([{"loop": {
            "form": "up", "counter": {"local": 1}, "ty": "i32", "start": 0, "limit": limit, "step": 1, "body": body
        }}]))
    };
    assert!(allocates(8) && !allocates(64));
}

#[test]
fn about_a_third_of_the_programs_use_pointed_memory() {
    let pointed: Vec<Program> = programs(1000).filter(Program::uses_pointed_memory).collect();
    assert!((250..=400).contains(&pointed.len()), "{}", pointed.len());
    let allocates = |program: &Program| program.source().contains("alloc(") || program.source().contains("new (");
    assert!(programs(1000).filter(allocates).all(|program| program.uses_pointed_memory()));
}

/// Shrinks as far as `must_hold` allows.
fn shrunk(mut program: Program, must_hold: impl Fn(&Program) -> bool) -> Program {
    while let Some(smaller) = program.shrinks().into_iter().find(&must_hold) {
        program = smaller;
    }
    program
}

#[test]
fn shrinking_moves_a_loop_from_pointed_memory_to_a_global() {
    let has_loop = |program: &Program| program.source().contains("[i] = ");
    let loops_over_pointer =
        |program: &Program| ["v0[i] = ", "p0[i] = "].iter().any(|it| program.source().contains(it));
    for program in programs(2000).filter(loops_over_pointer).take(16) {
        let program = shrunk(program, has_loop);
        assert!(!program.uses_pointed_memory(), "{}", program.source());
    }
}

#[test]
fn shrinking_leaves_little_besides_the_construct_that_must_stay() {
    for needle in ["malloc", "realloc", "delete", "restrict", "hread_local", "__asm__", "\n    static", " = &v0;"] {
        let has_needle = |program: &Program| program.source().contains(needle);
        for program in programs(5000).filter(has_needle).take(4) {
            let source = shrunk(program, has_needle).source();
            assert!(source.lines().count() <= 12, "{source}");
        }
    }
}
