//! Writes a `main` that runs each program of a batch in random environments and prints a hash of its globals.
//!
//! It learns the types of the globals from the serialised tree, and shares no code with the printer.

use cmmfuzz_generator::Program;
use serde_json::Value;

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
"#;
const ENVIRONMENTS: u32 = 24;

/// Code that fills or hashes every scalar of the object `name`.
fn visit(ty: &Value, name: &str, records: &Value, depth: usize) -> String {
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
            let fields = records[index.as_u64().unwrap() as usize]["fields"].as_array().unwrap();
            fields.iter().enumerate().map(|(n, field)| visit(field, &format!("{name}.f{n}"), records, depth)).collect()
        }
        ("volatile", inner) => visit(inner, name, records, depth),
        ("atomic", detail) if detail[0].get("record").is_some() => {
            let fields = records[detail[0]["record"].as_u64().unwrap() as usize]["fields"].as_array().unwrap();
            let bytes = fields.len() * fields[0]["scalar"].as_str().unwrap()[1..].parse::<usize>().unwrap() / 8;
            let byte = visit(&fields[0], &format!("((unsigned char *)&{name})[b]"), records, depth);
            format!("for (int b = 0; b < {bytes}; b++) {{ {byte} }}\n")
        }
        ("atomic", detail) => visit(&detail[0], name, records, depth),
        ("pointer" | "lock", _) => String::new(),
        _ => panic!("unknown type {ty}"),
    }
}

/// To follow `batch_source(programs)`. It prints one line for each program.
pub fn main_for(programs: &[&Program]) -> String {
    let (mut text, mut calls) = (PRELUDE.to_string(), String::new());
    for (index, program) in programs.iter().enumerate() {
        let tree = serde_json::to_value(program).unwrap();
        let globals = tree["globals"].as_array().unwrap().iter().enumerate();
        let body: String =
            globals.map(|(n, global)| visit(&global["ty"], &format!("g{n}_{index}"), &tree["records"], 0)).collect();
        text += &format!("HARNESS static void visit_{index}(void) {{\n{body}}}\n");
        calls += &format!("run(visit_{index}, test_{index});\n");
    }
    text + &format!(
        "HARNESS static void run(void (*visit)(void), void (*test)(void)) {{
            hash = 0;
            for (int round = 0; round < {ENVIRONMENTS}; round++) {{
                filling = 1;
                if (round) visit();
                test();
                filling = 0;
                visit();
            }}
            printf(\"%lx\\n\", hash);
        }}
        HARNESS int main(void) {{\n{calls}}}\n"
    )
}
