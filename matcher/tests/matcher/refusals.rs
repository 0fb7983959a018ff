//! Seeded properties of whole programs: correct code is accepted, and each unsound edit is refused with its own blame.

use crate::lowering::{Sort, Statement, optimised, random_program, reference};
use crate::{effort, faults_of, is_derivable, parse, run, run_unfinished};
use cmmfuzz_matcher::Fault::{self, *};
use cmmfuzz_matcher::{Rules, derive};
use cmmfuzz_model::Model;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use std::panic::{AssertUnwindSafe, catch_unwind};

fn each_program(count: u64, mut check: impl FnMut(&mut ChaCha8Rng, Vec<Statement>)) {
    let mut failed = Vec::new();
    for seed in 0..count * effort() {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let program = random_program(rng, 2 + seed as usize % 16);
        if catch_unwind(AssertUnwindSafe(|| check(rng, program))).is_err() {
            failed.push(seed);
        }
    }
    assert!(failed.is_empty(), "seeds {failed:?}");
}

fn show(source: &[Statement], target: &[Statement]) -> String {
    format!("\n{}\n{}", reference(source), optimised(target))
}

#[test]
fn correct_code_is_accepted_and_the_other_thread_lands_at_each_statement() {
    each_program(1000, |_, program| {
        let (layout, [source, target]) = parse(&reference(&program), &optimised(&program));
        let derivation = derive(&layout, &source, &target, Rules::new(Model::C11));
        assert!(is_derivable(&derivation.outcome), "{:?}{}", derivation.outcome, show(&program, &program));
        let mut start = 0;
        for (index, statement) in (0..).zip(&program) {
            let end = start + statement.code.len() as u32;
            if source.actions()[index as usize].is_sync() {
                let last = if statement.sort == Sort::SeqCstStore { start } else { end - 1 };
                for (is_after, expected) in [(false, start), (true, last)] {
                    let landings = derivation.landings(&source, &target, index, is_after);
                    let is_certain = program.iter().all(|statement| statement.sort != Sort::IdleRmw);
                    let is_right = if is_certain { landings == [expected] } else { landings.contains(&expected) };
                    assert!(is_right, "{index}, {is_after}: {landings:?}{}", show(&program, &program));
                }
            }
            start = end;
        }
    });
}

/// Breaks a statement, if it suits the edit, and returns the fault.
fn break_statement(statement: &mut Statement, edit: u32) -> Option<Fault> {
    let last = statement.code.last()?.clone();
    let words: Vec<&str> = last.split(' ').collect();
    let (fault, code) = match (edit, statement.sort, &words[..]) {
        (0, Sort::Load | Sort::Store, [op @ ("load" | "store"), name, _, value]) => {
            (TornAtomic, vec![format!("{op} {name} 4 {value}"), format!("{op} {name}+4 4 0")])
        }
        (0, Sort::Rmw, [_, name, _, old, new]) => {
            (WeakenedRmw, vec![format!("load {name} 8 {old}"), format!("store {name} 8 {new}")])
        }
        (0, Sort::Lock, _) => (InventedSync, vec![last.clone(), "unlock other".into()]),
        (0, Sort::Volatile, _) => (LostVolatile, Vec::new()),
        (1, Sort::Rmw | Sort::Lock, _) => (LostAtomic, Vec::new()),
        (1, Sort::Store, ["store", name, ..]) => (WrongValue, vec![format!("store {name} 8 7")]),
        _ => return None,
    };
    statement.code = code;
    Some(fault)
}

#[test]
fn an_unsound_edit_gets_its_own_blame_and_hides_no_invented_store() {
    let mut edits = 0;
    each_program(2000, |rng, program| {
        let (mut broken, at) = (program.clone(), rng.random_range(0..program.len()));
        let Some(fault) = break_statement(&mut broken[at], rng.random_range(0..2)) else { return };
        edits += 1;
        let found = faults_of(&run(&reference(&program), &optimised(&broken)));
        // A volatile store that is dropped may be missed at a handover too.
        let is_right = if fault == LostVolatile { found.contains(&fault) } else { found == [fault] };
        assert!(is_right, "{found:?}, not {fault:?}{}", show(&program, &broken));

        broken[rng.random_range(0..program.len())].code.insert(0, "store stray 8 0".into());
        let with_store = faults_of(&run(&reference(&program), &optimised(&broken)));
        assert!(with_store.contains(&InventedStore) && with_store.contains(&fault), "{}", show(&program, &broken));
    });
    assert!(edits > 500);
}

#[test]
fn a_barrier_between_a_store_and_a_load_cannot_be_dropped() {
    each_program(300, |rng, program| {
        let (store, fence) = if rng.random_bool(0.5) { ("seq_cst", "acquire") } else { ("relaxed", "seq_cst") };
        let (before, after) = program.split_at(rng.random_range(0..program.len()));
        let with = |barrier: &str| {
            let source = format!("store.{store} p 8 1; fence.{fence}; load.seq_cst q 8 0");
            let dekker =
                Statement { sort: Sort::Fence, source, code: vec![format!("store p 8 1; {barrier}; load q 8 0")] };
            let program = [before, &[dekker], after].concat();
            faults_of(&run(&reference(&program), &optimised(&program)))
        };
        assert_eq!([with("barrier"), with("store-barrier")], [vec![], vec![MissingBarrier]], "{program:?}");
    });
}

#[test]
fn a_wait_after_any_program_is_accepted_but_a_store_invented_in_it_is_not() {
    each_program(500, |rng, program| {
        let rounds =
            ["load.acquire w 8 0", "load.volatile w 8 0", "lock m; load w 8 0; unlock m", "rmw.acquire w 8 1 1"];
        let round = rounds[rng.random_range(0..rounds.len())];
        let source = reference(&program) + &format!("; {round}").repeat(3);
        let target = |extra: &str| {
            let code = round.replace(".acquire", "").replace(".volatile", "");
            optimised(&program) + &format!("; {code}; {extra}").repeat(12)
        };
        let outcome = run_unfinished(&source, &target(""));
        assert!(is_derivable(&outcome), "{outcome:?}\n{source}\n{}", target(""));
        assert_eq!(faults_of(&run_unfinished(&source, &target("store stray 8 0"))), [InventedStore], "{source}");
    });
}
