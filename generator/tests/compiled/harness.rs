//! Writes a `main` that runs each program of a batch in random environments and prints a hash of its globals,
//! of the memory behind its parameters, and of what their links lead to.
//!
//! It learns the types from the serialised tree, and shares no code with the printer.

use cmmfuzz_generator::{Language, Program};
use serde_json::{Value, json};

const PRELUDE: &str = r#"
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
static unsigned long state, hash;
static int filling;
static unsigned long next(void) { state = state * 6364136223846793005ul + 1442695040888963407ul; return state >> 32; }
__attribute__((noinline)) static unsigned long draw(void) {
    unsigned long bit = 1ul << (8 << next() % 4) - 1;
    switch (next() % 10) {
    case 0: case 1: return 0;
    case 2: return 1;
    case 3: return -1ul;
    case 4: case 5: return next() % 12;
    case 6: return bit;
    case 7: return bit - 1;
    case 8: return (1ul << next() % 64) - next() % 2;
    default: { unsigned long high = next(); return high << 32 | next(); }
    }
}
__attribute__((noinline)) static void mix(unsigned long value) { hash = (hash ^ value ^ value >> 29) * 0x100000001b3ul; }
__attribute__((noinline)) static void mix_float(double value) {
    unsigned long bits;
    if (value != value) { fputs("a NaN was stored\n", stderr); exit(1); }
    memcpy(&bits, &value, sizeof bits);
    mix(bits);
}
/* Only the programs are under test, and the rest compiles faster left alone. */
#ifdef __clang__
#define HARNESS __attribute__((optnone, noinline, no_sanitize("address", "undefined")))
#else
#define HARNESS __attribute__((optimize(0), no_sanitize("address", "undefined")))
#endif
#ifdef __cplusplus
#define LINK(link) (+(link))
#else
#define LINK(link) ((void)0, (link))
#endif
"#;
const ENVIRONMENTS: u32 = 24;
/// Links and arrays are followed only this deep, since a list may be long or circular.
const DEPTH: usize = 4;

struct Records<'a> {
    list: &'a Value,
    /// Of their program, with which their names end.
    index: usize,
}

/// Code that fills or hashes every scalar of the object `name`.
fn visit(ty: &Value, name: &str, records: &Records, depth: usize) -> String {
    let (kind, detail) = ty.as_object().and_then(|ty| ty.iter().next()).expect("a type has one tag");
    match (kind.as_str(), detail) {
        ("scalar", scalar) if scalar == "f32" || scalar == "f64" => {
            format!("if (filling) {name} = (int)(draw() % 64) / 4.0 - 6; else mix_float({name});\n")
        }
        ("bits", detail) if detail[1] == 0 => String::new(),
        ("scalar" | "bits", _) => format!("if (filling) {name} = draw(); else mix({name});\n"),
        ("array", detail) => {
            let element = visit(&detail[0], &format!("{name}[i{depth}]"), records, depth + 1);
            format!("for (int i{depth} = 0; i{depth} < {}; i{depth}++) {{ {element} }}\n", detail[1])
        }
        ("record", index) => {
            let record = &records.list[index.as_u64().unwrap() as usize];
            let member = |n: usize, field: &Value| match record["kind"].as_str() {
                Some("vector") => format!("{name}[{n}]"),
                Some("derived") if n == 0 => format!("((S{}_{} &){name})", field["record"], records.index),
                _ => format!("{name}.f{n}"),
            };
            let fields = record["fields"].as_array().unwrap().iter().enumerate();
            fields.map(|(n, field)| visit(field, &member(n, field), records, depth)).collect()
        }
        ("volatile", inner) => visit(inner, name, records, depth),
        ("atomic", detail) if detail[0].get("record").is_some() => {
            let fields = records.list[detail[0]["record"].as_u64().unwrap() as usize]["fields"].as_array().unwrap();
            let bytes = fields.len() * fields[0]["scalar"].as_str().unwrap()[1..].parse::<usize>().unwrap() / 8;
            let byte = visit(&fields[0], &format!("((unsigned char *)&{name})[b]"), records, depth);
            format!("for (int b = 0; b < {bytes}; b++) {{ {byte} }}\n")
        }
        ("atomic", detail) if detail[0].get("link").is_some() => {
            // `std::atomic` converts to its value, but has no `[]`.
            visit(&detail[0], &format!("LINK({name})"), records, depth)
        }
        ("link", _) if depth >= DEPTH => String::new(),
        ("link", detail) => {
            let elements = visit(&json!({ "array": detail }), name, records, depth);
            format!("if (!filling) mix(!{name});\nif ({name}) {{ {elements} }}\n")
        }
        ("atomic", detail) => visit(&detail[0], name, records, depth),
        ("pointer" | "lock", _) => String::new(),
        _ => panic!("unknown type {ty}"),
    }
}

fn type_name(ty: &Value, tree: &Value, index: usize, language: Language) -> String {
    if let Some(record) = ty["record"].as_u64() {
        let keyword = match tree["records"][record as usize]["kind"].as_str() {
            Some("union") => "union",
            Some("vector") => "",
            _ => "struct",
        };
        return format!("{keyword} S{record}_{index}");
    }
    if let Some(atomic) = ty.get("atomic") {
        let value = type_name(&atomic[0], tree, index, language);
        return if language == Language::C { format!("_Atomic {value}") } else { format!("std::atomic<{value}>") };
    }
    let name = match ty["scalar"].as_str().expect("nothing else is passed or pointed at") {
        "bool" if language == Language::C => "_Bool",
        "bool" => "bool",
        "f32" => "float",
        "f64" => "double",
        "u128" => "unsigned __int128",
        integer => return format!("__{}INT{}_TYPE__", if integer.starts_with('u') { "U" } else { "" }, &integer[1..]),
    };
    name.into()
}

/// What stands at file scope for one program: its parameters' memory, `visit_<index>` and `call_<index>`.
fn driver(program: &Program, index: usize) -> String {
    let tree = serde_json::to_value(program).unwrap();
    let records = Records { list: &tree["records"], index };
    let list = |key: &str| tree[key].as_array().cloned().unwrap_or_default();
    let (mut text, mut visits, mut links, mut arguments) = (String::new(), String::new(), String::new(), Vec::new());
    for (n, global) in list("globals").iter().enumerate().filter(|(_, global)| global["storage"] != "function") {
        visits += &visit(&global["ty"], &format!("g{n}_{index}"), &records, 0);
    }
    let (parameters, restricted) = (list("parameters"), list("restricted"));
    for (n, parameter) in parameters.iter().enumerate() {
        let name = format!("a{n}_{index}");
        let Some(element) = parameter["pointer"].get(0) else {
            text += &format!("static {} {name};\n", type_name(parameter, &tree, index, program.language()));
            visits += &visit(parameter, &name, &records, 0);
            arguments.push(name);
            continue;
        };
        // No more than a checker promises, so that ASan sees an access beyond.
        let length = if element.get("scalar").is_some() { 64 } else { 4 };
        text += &format!("static {} {name}[{length}];\n", type_name(element, &tree, index, program.language()));
        visits += &visit(&json!({"array": [element, length]}), &name, &records, 0);
        let fields =
            element["record"].as_u64().and_then(|record| tree["records"][record as usize]["fields"].as_array());
        for (field, ty) in fields.into_iter().flatten().enumerate() {
            if ty.get("link").or(ty["atomic"][0].get("link")).is_some() {
                links += &format!("for (int i = 0; i < 3; i++) {name}[i].f{field} = draw() ? &{name}[i + 1] : 0;\n");
            }
        }
        let may_alias = |other: &usize| {
            parameters[*other]["pointer"][0] == *element && !restricted.iter().any(|at| *at == n || *at == *other)
        };
        arguments.push(
            (0..n).find(may_alias).map_or(name.clone(), |other| format!("round % 2 ? a{other}_{index} : {name}")),
        );
    }
    let arguments = arguments.join(", ");
    text + &format!(
        "HARNESS static void visit_{index}(void) {{\n{visits}}}
        HARNESS static void call_{index}(int round) {{\n{links}test_{index}({arguments});\n}}\n"
    )
}

/// To follow `batch_source(programs)`. It prints one line for each program.
pub fn main_for(programs: &[&Program]) -> String {
    let (mut text, mut calls) = (PRELUDE.to_string(), String::new());
    for (index, program) in programs.iter().enumerate() {
        text += &driver(program, index);
        calls += &format!("run(visit_{index}, call_{index});\n");
    }
    text + &format!(
        "HARNESS static void run(void (*visit)(void), void (*call)(int)) {{
            hash = 0;
            for (int round = 0; round < {ENVIRONMENTS}; round++) {{
                filling = 1;
                if (round) visit();
                call(round);
                filling = 0;
                visit();
            }}
            printf(\"%lx\\n\", hash);
        }}
        HARNESS int main(void) {{\n{calls}}}\n"
    )
}
