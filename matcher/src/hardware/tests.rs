//! The weak models against herd7's verdict on every pair of instructions, and GAM against its paper.

use super::{Half, Point, processor};
use cmmfuzz_model::{Hardware, TraceText, parse_pair};

/// The suffixes of the action that an instruction, or a pair of exclusives, leaves.
fn verb(instruction: &str) -> String {
    let (name, no_return) = instruction.strip_suffix(":zr").map_or((instruction, ""), |name| (name, ".no-return"));
    let verb = match name {
        "ldr" | "lw" => "load",
        "ldapr" => "load.aq-pc",
        "ldar" => "load.aq",
        "str" | "sw" => "store",
        "stlr" => "store.rl",
        "ldadd" | "amoadd" => "rmw",
        "ldadda" | "amoadd.aq" => "rmw.aq",
        "ldaddl" | "amoadd.rl" => "rmw.rl",
        "ldaddal" | "amoadd.aqrl" => "rmw.aq.rl",
        "ldxr+stxr" | "lr+sc" => "rmw.exclusive",
        // The recorder drops the bit of `sc.aq`, which promises nothing.
        "ldaxr+stxr" | "lr.aq+sc" | "lr.aq+sc.aq" => "rmw.exclusive.aq",
        "ldxr+stlxr" | "lr+sc.rl" => "rmw.exclusive.rl",
        "ldaxr+stlxr" | "lr.aq+sc.rl" => "rmw.exclusive.aq.rl",
        "lr.aqrl+sc.rl" => "rmw.exclusive.aq.read-rl.rl",
        other => panic!("no such instruction: {other}"),
    };
    format!("{verb}{no_return}")
}

fn between(word: &str) -> &'static str {
    match word {
        "nothing" => "",
        "dmb.ish" | "fence.rw,rw" => "barrier",
        "dmb.ishld" | "fence.r,rw" => "partial-barrier.rr.rw",
        "dmb.ishst" | "fence.w,w" => "partial-barrier.ww",
        "fence.rw,w" => "partial-barrier.rw.ww",
        "fence.r,r" => "partial-barrier.rr",
        "fence.tso" => "partial-barrier.rr.rw.ww",
        "addr" => "depends address 1",
        "data" => "depends data 1",
        "ctrl" => "depends control 1",
        other => panic!("nothing of the name: {other}"),
    }
}

fn access(cell: &str, location: &str) -> (String, Half) {
    let (half, instruction) = cell.split_once(':').unwrap();
    let verb = verb(instruction);
    let values = if verb.starts_with("rmw") { "0 1" } else { "1" };
    (format!("{verb} {location} 4 {values}"), if half == "R" { Half::Read } else { Half::Write })
}

fn is_kept(hardware: Hardware, first: &str, word: &str, second: &str) -> bool {
    let ((first, from), (second, to)) = (access(first, "x"), access(second, "y"));
    is_before_last(hardware, &format!("{first}\n{}\n{second}", between(word)), Point { position: 1, half: from }, to)
}

fn is_before_last(hardware: Hardware, actions: &str, first: Point, half: Half) -> bool {
    let text = format!("cmmfuzz-trace 3\n{actions}");
    let (_, [trace, _]) = parse_pair([0; 2].map(|_| TraceText { name: "cell", text: &text })).unwrap();
    let order = processor(hardware, hardware).preserved_order(&trace, trace.actions());
    let last = Point { position: trace.actions().len() as u32, half };
    order.is_within(order.horizon(first, false), last, false) || order.is_chained(first, last, &mut 100)
}

#[test]
fn every_pair_is_ordered_as_herd7_says() {
    let tables = [
        (Hardware::Armv8, include_str!("../../tests/orders/aarch64.tsv"), 149 * 29),
        (Hardware::Rvwmo, include_str!("../../tests/orders/riscv.tsv"), 187 * 22),
    ];
    for (hardware, table, cells) in tables {
        let rows: Vec<Vec<&str>> = table.lines().map(|line| line.split('\t').collect()).collect();
        let (mut wrong, mut count) = (Vec::new(), 0);
        for row in &rows[1..] {
            for (second, expected) in rows[0].iter().zip(row).skip(2) {
                count += 1;
                if is_kept(hardware, row[0], row[1], second) != (*expected == "1") {
                    wrong.push(format!("{}; {}; {second} should be {expected}", row[0], row[1]));
                }
            }
        }
        assert_eq!((wrong.join("\n"), count), (String::new(), cells), "{hardware}");
    }
}

/// Figures 13 and 14 of the GAM paper. Each outcome is forbidden just if both threads keep their first access before
/// their last.
#[test]
fn the_litmus_tests_of_gam_have_its_verdicts() {
    let keeps_ends = |hardware, thread: &str| {
        let half = if thread.starts_with("store") { Half::Write } else { Half::Read };
        is_before_last(hardware, &thread.replace("; ", "\n"), Point { position: 1, half }, half)
    };
    assert!(keeps_ends(Hardware::Gam, "store a 4 1; partial-barrier.ww; store b 4 1"));
    assert!(!keeps_ends(Hardware::Gam, "store a 4 1; store b 4 1"));
    let twice = |between| {
        format!("load b 4 1; depends address 1; load c 4 0; {between}load c 4 0; depends address 1; load a 4 0")
    };
    // The reader, and whether GAM and RVWMO forbid the outcome.
    let tests = [
        ("MP", "load b 4 1; load a 4 0", [false, false]),
        ("MP+addr, MP+artificial-addr", "load b 4 1; depends address 1; load a 4 0", [true, true]),
        (
            "via memory",
            "load b 4 1; depends data 1; store c 4 1; load c 4 1; depends address 1; load a 4 0",
            [true, true],
        ),
        ("intervening store", "load b 4 1; store b 4 2; load b 4 2; depends address 1; load a 4 0", [false, false]),
        ("RSW, and RNSW, whose reader is the same", &twice(""), [true, false]),
        ("RSW with a store between", &twice("store c 4 0; "), [false, false]),
    ];
    for (name, reader, expected) in tests {
        assert_eq!([Hardware::Gam, Hardware::Rvwmo].map(|model| keeps_ends(model, reader)), expected, "{name}");
    }
    assert!(keeps_ends(Hardware::Gam, "load a 4 1; load a 4 1"), "CoRR");
    let prefetch = "load a 4 0; load b 4 1; depends address 1; load a 4 0".replace("; ", "\n");
    assert!(
        is_before_last(Hardware::Gam, &prefetch, Point { position: 2, half: Half::Read }, Half::Read),
        "MP+prefetch"
    );
}
