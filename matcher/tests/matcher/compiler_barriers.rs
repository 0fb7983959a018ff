//! Barriers that no instruction plays.

use crate::{effort, expect_faults, faults_of, parse, run};
use cmmfuzz_matcher::Fault::*;
use cmmfuzz_matcher::{Outcome, Rules, derive};
use cmmfuzz_model::{Model, Op};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// `|` stands for a barrier.
fn spelled_out(reference: &str) -> String {
    reference.replace('|', ";compiler-barrier.release;compiler-barrier.acquire;")
}

fn run_with_barriers(reference: &str, optimised: &str) -> Outcome {
    run(&spelled_out(reference), optimised)
}

#[test]
fn nothing_crosses_a_barrier() {
    expect_faults(
        run_with_barriers,
        &[
            ("store x 4 1 | store x 4 2", "store x 4 1; store x 4 2", &[]),
            ("store x 4 1 | store x 4 2", "store x 4 2", &[LostStore]),
            ("store x 4 1; store y 4 1 | store z 4 1", "store y 4 1; store x 4 1; store z 4 1", &[]),
            ("store x 4 1 | store.volatile f 4 1", "store f 4 1; store x 4 1", &[SunkStore]),
            ("load.volatile f 4 1 | store x 4 1", "store x 4 1; load f 4 1", &[HoistedStore]),
            ("| load x 4 0; store x 4 1; store x 4 0 |", "", &[]),
            (
                "load x 4 0; store x 4 0; load f 4 1; store.release a 4 1; load.volatile f 4 1; other-thread x 4 4; \
                 compiler-barrier.acquire; fence.acq_rel.signal; load x 4 4; store x 4 4",
                "load f 4 1; store a 4 1; other-thread x 4 4; load f 4 1",
                &[],
            ),
            (
                "publish x 4 0; rmw.seq_cst a 4 0 0; store x 4 0; load y 4 0; store x 4 0 | load.acquire a 4 0; store x 4 0",
                "publish x 4 0; rmw a 4 0 0; store x 4 0; load y 4 0; load x 4 0; store x 4 0; load a 4 0; store x 4 0",
                &[],
            ),
            ("store.relaxed a 4 1 | store.relaxed b 4 1", "store b 4 1; store a 4 1", &[ReorderedSync]),
            ("load.relaxed a 4 1 | load.relaxed a 4 1", "load a 4 1", &[LostAtomic]),
            ("store.relaxed a 4 1 | store.relaxed a 4 2", "store a 4 2", &[LostAtomic]),
            ("store.streaming x 4 1 | store-barrier", "store.streaming x 4 1; store-barrier", &[]),
        ],
    );
}

#[test]
fn a_signal_fence_needs_an_access_to_carry_it() {
    expect_faults(
        run,
        &[
            ("store x 4 1; fence.acq_rel.signal; store x 4 2", "store x 4 2", &[]),
            ("store x 4 1; fence.release.signal; store.volatile f 4 1", "store f 4 1; store x 4 1", &[SunkStore]),
            ("store x 4 1; fence.acquire.signal; store.volatile f 4 1", "store f 4 1; store x 4 1", &[]),
            ("load.volatile f 4 1; fence.acquire.signal; store x 4 1", "store x 4 1; load f 4 1", &[HoistedStore]),
        ],
    );
}

/// Segments of random accesses, and code for each: some loads and overwritten stores are dropped, some loads added, and
/// the locations take turns in any order. Returns both traces, and each barrier's source and true cut.
fn compiled(rng: &mut ChaCha8Rng, segments: usize, has_other_thread: bool) -> (String, String, Vec<(u32, u32)>) {
    let (mut sources, mut targets, mut barriers, mut memory) = (Vec::new(), Vec::new(), Vec::new(), [0; 3]);
    sources.extend((0..3).map(|cell| format!("store c{cell} 4 0")));
    targets.clone_from(&sources);
    for _ in 0..segments {
        barriers.push((sources.len() as u32, targets.len() as u32));
        sources.push("compiler-barrier.release".into());
        if has_other_thread && rng.random() {
            let cell = rng.random_range(0..memory.len());
            memory[cell] = rng.random_range(0..3);
            sources.push(format!("other-thread c{cell} 4 {}", memory[cell]));
            targets.extend(sources.last().cloned());
            barriers.last_mut().unwrap().1 += 1;
        }
        sources.push("compiler-barrier.acquire".into());
        let mut code = vec![Vec::new(); 4];
        for (cell, value) in memory.iter_mut().enumerate() {
            let accesses: Vec<bool> = (0..rng.random_range(0..4)).map(|_| rng.random()).collect();
            let (before, mut held) = (*value, *value);
            for (at, &stores) in accesses.iter().enumerate() {
                *value = if stores { rng.random_range(0..2) } else { *value };
                sources.push(format!("{} c{cell} 4 {value}", if stores { "store" } else { "load" }));
                let is_needed = stores && !accesses[at + 1..].contains(&true) && (*value != held || held != before);
                if is_needed || rng.random() {
                    held = if stores { *value } else { held };
                    code[cell].push(format!("{} c{cell} 4 {held}", if stores { "store" } else { "load" }));
                }
            }
            if rng.random_ratio(1, 8) {
                code[cell].push(format!("load c{cell} 4 {held}"));
            }
        }
        if rng.random_ratio(1, 4) {
            sources.push("load.volatile f 4 0".into());
            code[3].push("load f 4 0".into());
        }
        code.shuffle(rng);
        targets.extend(code.concat());
    }
    (sources.join(";"), targets.join(";"), barriers)
}

#[test]
fn code_made_a_segment_at_a_time_has_a_derivation_and_its_true_cuts_among_the_landings() {
    let (mut rng, mut landed, mut missed) = (ChaCha8Rng::seed_from_u64(1), 0, Vec::new());
    for case in 0..1500 * effort() {
        let (source, target, barriers) = compiled(&mut rng, if case % 100 == 0 { 300 } else { 5 }, case % 3 == 0);
        let (layout, [reference, optimised]) = parse(&source, &target);
        let derivation = derive(&layout, &reference, &optimised, Rules::new(Model::C11));
        assert_eq!(faults_of(&derivation.outcome), [], "{source}  =>  {target}");
        for (barrier, cut) in barriers {
            let landings = derivation.landings(&reference, &optimised, barrier, true);
            landed += usize::from(!landings.is_empty());
            // A landing names one of this thread's actions.
            let foreign = optimised.actions()[cut as usize..].iter().take_while(|it| it.op == Op::Foreign);
            let cut = cut + foreign.count() as u32;
            if !landings.is_empty() && !landings.contains(&cut) {
                missed.push((source.len(), format!("{source}  =>  {target}: {barrier} at {cut}, not {landings:?}")));
            }
        }
    }
    assert_eq!(missed.iter().min(), None, "{} of {landed}", missed.len());
    assert!(landed > 5000);
}

#[test]
fn a_later_store_does_not_stand_in_for_the_other_threads_write() {
    let start = "store x 4 1; store.release a 4 1; other-thread x 4 0; load.acquire a 4 1";
    let source = spelled_out(&format!("{start} | store x 4 0; load y 4 0; store z 4 0"));
    let target = "store x 4 1; store a 4 1; other-thread x 4 0; load a 4 1; load y 4 0; store x 4 0; store z 4 0";
    let (layout, [reference, optimised]) = parse(&source, target);
    let derivation = derive(&layout, &reference, &optimised, Rules::new(Model::C11));
    assert_eq!(derivation.landings(&reference, &optimised, 5, false)[0], 4);
}

#[test]
fn a_fault_among_many_barriers_is_one_violation() {
    let rounds = 0..5000 * effort();
    let source: String = rounds.clone().map(|n| format!("load y 4 0; store x 4 {n} |")).collect();
    let code =
        |lost| rounds.clone().filter(|&n| n != lost).map(|n| format!("load y 4 0; store x 4 {n};")).collect::<String>();
    assert_eq!(faults_of(&run_with_barriers(&source, &code(u64::MAX))), []);
    assert_eq!(faults_of(&run_with_barriers(&source, &code(4000))), [LostStore]);
}
