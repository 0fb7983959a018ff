//! AArch64's loads and stores, held to what qemu does when it runs them.

use crate::{cmmfuzz, has, write};
use cmmfuzz_model::{Op, Trace};
use cmmfuzz_tracer::{Backend, Build, End, Job, LINK_FLAGS, Limits, Request, Target, Tracer};
use std::collections::BTreeSet;
use std::fmt::Write;
use std::process::Command;
use std::sync::Arc;

const GCC: &str = "aarch64-linux-gnu-gcc";
/// Each byte of `memory` holds one more than its index, so that neither 0 nor 0xff is among them.
const SIZE: usize = 254;

/// x0 points into `memory`, and x1 and w2 are indices. z4 and z5 have offsets, and z6 and z7 pointers, as words and as
/// double words. p1 has gaps.
const SETUP: &str = "adrp x0, memory + 96; add x0, x0, :lo12:memory + 96; mov x1, 3; mov w2, -2
    index z4.s, -4, 3; index z5.d, -4, 3; index z6.s, w0, 9; index z7.d, x0, 11
    ptrue p0.b; index z8.b, 0, 1; and z8.b, z8.b, 12; cmpne p1.b, p0/z, z8.b, 8";
const DUMP: &str = "adrp x0, registers; add x0, x0, :lo12:registers; stp x10, x11, [x0]
    str z0, [x0, 1, mul vl]; str z1, [x0, 2, mul vl]; str z2, [x0, 3, mul vl]; str z3, [x0, 4, mul vl]
    str p2, [x0, 4, mul vl]";

/// `*` stands for both `ld` and `st`, and `%` for a load's `/z`.
const INSTRUCTIONS: &str = "*rb w10, [x0, 5]; *rh w10, [x0, 6]; *r w10, [x0, 8]; *r x10, [x0, 16]; *ur x10, [x0, -7]
    ldrsb x10, [x0, 40]; ldrsh w10, [x0, -2]!; ldrsw x10, [x0], 4; *r x10, [x0, 8]!; *r x10, [x0], -8
    *r w10, [x0, x1]; *r x10, [x0, x1, lsl 3]; *rh w10, [x0, w2, sxtw 1]; *r w10, [x0, w1, uxtw 2]
    *r b0, [x0, 1]; *r h0, [x0, 2]; *r s0, [x0, x1, lsl 2]; *r d0, [x0, -8]!; *r q0, [x0, 32]; *r q0, [x0, w2, sxtw 4]
    *p w10, w11, [x0, -8]; *p x10, x11, [x0, 16]!; *p x10, x11, [x0], 16; ldpsw x10, x11, [x0, 4]; *np x10, x11, [x0]
    *p s0, s1, [x0, 4]; *p d0, d1, [x0, -16]; *p q0, q1, [x0, 32]
    *1 {v0.8b}, [x0]; *1 {v0.4s-v2.4s}, [x0], 48; *2 {v0.4h, v1.4h}, [x0], x1; *3 {v0.16b-v2.16b}, [x0]
    *4 {v0.2d-v3.2d}, [x0]; *1 {v0.b}[9], [x0]; *2 {v0.h, v1.h}[3], [x0], 4; *3 {v0.s-v2.s}[1], [x0]
    *4 {v0.d-v3.d}[1], [x0]; ld1r {v0.8h}, [x0]; ld3r {v0.2s-v2.2s}, [x0], x1
    *r z0, [x0, -2, mul vl]; *r p2, [x0, 9, mul vl]
    *1b z0.b, p1%, [x0, x1]; *1b z0.s, p1%, [x0, -3, mul vl]; *1h z0.h, p1%, [x0, 1, mul vl]; *1h z0.d, p1%, [x0, x1, lsl 1]
    *1w z0.s, p1%, [x0, x1, lsl 2]; *1d z0.d, p1%, [x0, -1, mul vl]; ld1sb z0.h, p1/z, [x0, 2, mul vl]
    ld1sh z0.s, p1/z, [x0, x1, lsl 1]; ld1sw z0.d, p1/z, [x0, 1, mul vl]; *nt1w z0.s, p1%, [x0, 1, mul vl]
    *2w {z0.s, z1.s}, p1%, [x0, -2, mul vl]; *3h {z0.h-z2.h}, p1%, [x0, x1, lsl 1]; *4b {z0.b-z3.b}, p1%, [x0]
    ld1rw z0.d, p1/z, [x0, 12]; ld1rsb z0.s, p1/z, [x0, 63]; ld1rqw z0.s, p1/z, [x0, -32]; ld1rqh z0.h, p1/z, [x0, x1, lsl 1]
    *1w z0.s, p1%, [x0, z4.s, sxtw 2]; *1b z0.s, p1%, [x0, z4.s, sxtw]; *1h z0.d, p1%, [x0, z5.d, sxtw 1]
    *1d z0.d, p1%, [x0, z5.d, lsl 3]; *1h z0.d, p1%, [x0, z5.d]; ld1sh z0.s, p1/z, [x0, z4.s, sxtw 1]
    *1h z0.s, p1%, [z6.s, 6]; *1w z0.d, p1%, [z7.d, 8]; *nt1b z0.s, p1%, [z6.s, x1]; *nt1d z0.d, p1%, [z7.d, x1]";

fn instructions() -> Vec<String> {
    let both = |it: &str| [it.replace('*', "ld").replace('%', "/z"), it.replace('*', "st").replace('%', "")];
    let all: BTreeSet<_> = INSTRUCTIONS.split([';', '\n']).map(str::trim).flat_map(both).collect();
    all.into_iter().collect()
}

/// Function `f0` runs the first, and so on. Each then copies out the registers that may be loaded, and `memory`.
fn program(instructions: &[String]) -> Option<(Tracer, tempfile::TempDir)> {
    if !has(GCC) || !has("qemu-aarch64") {
        return None;
    }
    let initial: Vec<_> = (1..=SIZE).collect();
    let initial = format!("{initial:?}").replace('[', "{").replace(']', "}");
    let mut text = format!("unsigned char memory[] = {initial}; char registers[160]; volatile char after[{SIZE}];\n");
    for (number, instruction) in instructions.iter().enumerate() {
        let (fill, predicate) = if instruction.starts_with("st") { (-1, "ptrue") } else { (0, "pfalse") };
        let vectors: String = (0..4).map(|number| format!("; mov z{number}.b, {fill}")).collect();
        let data = format!("mov x10, {fill}; mov x11, x10; {predicate} p2.b{vectors}");
        let code = [SETUP, &data, instruction, DUMP].join(";").replace('\n', ";");
        let copy = format!("for (int i = 0; i < {SIZE}; i++) after[i] = memory[i];");
        writeln!(text, "void f{number}(void) {{ asm(\"{code}\"); asm(\"\" ::: \"memory\"); {copy} }}").unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let (source, path) = (write(&folder, "program.c", text), folder.path().join("program"));
    let runtime = write(&folder, "runtime.s", Target::Aarch64.runtime_assembly());
    let mut gcc = Command::new(GCC);
    gcc.args(["-g", "-O1", "-march=armv8.5-a+sve2", "-static", "-nostdlib", "-Wl,-z,norelro"]).args(LINK_FLAGS);
    assert!(gcc.args([&source, &runtime]).arg("-o").arg(&path).status().unwrap().success());
    let build = Build::reference(&path).unwrap().optimised(&path).unwrap();
    Some((Tracer::new(Arc::new(build)), folder))
}

fn run(tracer: &mut Tracer, backend: Backend, number: usize, instructions: u64) -> (End, Trace) {
    let function = tracer.build().functions().iter().position(|it| it.name == format!("f{number}")).unwrap();
    let request = Request::new(Job::new(function, Limits { actions: 10_000, instructions }));
    let run = tracer.record(backend, &[request]).unwrap().remove(0).run;
    (run.end, run.trace)
}

#[test]
fn every_load_and_store_is_traced_with_the_bytes_that_it_moves() {
    let instructions = instructions();
    let Some((mut tracer, _folder)) = program(&instructions) else { return };
    let build = Arc::clone(tracer.build());
    for (number, instruction) in instructions.iter().enumerate() {
        let (end, trace) = run(&mut tracer, Backend::Native, number, 10_000);
        assert_eq!(end, End::Returned, "{instruction}");
        let place = |address| {
            let object = &build.layout().objects()[build.layout().object_index(address)];
            (object.name.as_str(), address - object.start)
        };
        let own = trace.actions().iter().take_while(|action| place(action.address).0 == "memory");
        let (mut traced, is_store) = (BTreeSet::new(), instruction.starts_with("st"));
        for action in own.clone() {
            assert_eq!(action.op, if is_store { Op::Store } else { Op::Load }, "{instruction}");
            traced.extend((place(action.address).1..).take(action.size as usize));
        }
        let bytes_of = |name| {
            let stores = trace.actions().iter().filter(move |action| place(action.address).0 == name);
            stores.flat_map(|action| trace.value(action).iter().map(|byte| u32::from(*byte)))
        };
        let moved: BTreeSet<u32> = if is_store {
            (0..).zip(bytes_of("after")).filter(|(_, byte)| *byte == 0xff).map(|(index, _)| index).collect()
        } else {
            bytes_of("registers").filter(|byte| !matches!(byte, 0 | 0xff)).map(|byte| byte - 1).collect()
        };
        assert!(!moved.is_empty() && traced == moved, "{instruction}: traced {traced:?}, but it moved {moved:?}");
        // The stepper is too slow for the copy of `memory`, and is stopped before it.
        let stepped = run(&mut tracer, Backend::Ptrace, number, 30).1;
        assert!(stepped.actions().starts_with(&own.copied().collect::<Vec<_>>()), "{instruction}");
    }
    assert_eq!(tracer.fallbacks(), 0);
}

#[test]
fn what_is_not_understood_is_named() {
    let instructions = ["dc zva, x0", "ldff1b {z0.b}, p1/z, [x0, x1]", "stllr x10, [x0]"];
    let Some((mut tracer, _folder)) = program(&instructions.map(String::from)) else { return };
    for (number, instruction) in instructions.iter().enumerate() {
        let (End::Unsupported(what), _) = run(&mut tracer, Backend::Native, number, 10_000) else {
            panic!("{instruction}")
        };
        assert!(what.contains(instruction), "{what}");
    }
}

/// clang makes of this the instructions whose work the tracer does.
const PERFORMED: &str = r#"
#include <string.h>
char from[40] = "some text", to[40]; unsigned long length = 9; signed char small[4] = {1, -2}; __int128 wide = 5, seen[5];
void test(void) {
    memmove(to + 1, from, length & 31);
    memset(from, 7, length & 15);
    seen[0] = __atomic_load_n(&small[1], __ATOMIC_ACQUIRE);
    seen[1] = __atomic_exchange_n(&wide, (__int128)length << 70 | 3, __ATOMIC_ACQ_REL);
    seen[2] = __atomic_fetch_and(&wide, ~(__int128)1, __ATOMIC_RELAXED);
    seen[3] = __atomic_load_n(&wide, __ATOMIC_ACQUIRE);
    __atomic_store_n(&wide, seen[1], __ATOMIC_RELEASE);
    seen[4] = __sync_val_compare_and_swap(&wide, 5, -6);
}"#;

#[test]
fn instructions_that_are_newer_than_qemu_are_traced() {
    if !has(GCC) || !has("qemu-aarch64") || !has("clang-22") {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let (source, cc) =
        (write(&folder, "program.c", PERFORMED), "clang-22 --target=aarch64-linux-gnu -march=armv8.8-a+lse128+rcpc3");
    let trace = cmmfuzz(&[&"trace", &source, &"--cc", &cc]).stdout;
    for mnemonic in ["cpyfp", "setp", "swppal", "ldclrp", "ldiapp", "stilp", "caspal"] {
        assert!(trace.contains(&format!(": {mnemonic} ")), "no {mnemonic} in {trace}");
    }
    let output = cmmfuzz(&[&"check", &source, &"--cc", &cc]);
    assert_eq!(output.status, 0, "{}", output.stdout);
}
