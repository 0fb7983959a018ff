//! The litmus test for two unordered accesses.
//!
//! `P0` accesses `x` and then `y`. `P1` accesses `y` and then `x`, each the other way round, with a full barrier between.
//! The outcome says that `P0`'s access to `y` came before `P1`'s, and `P1`'s access to `x` before `P0`'s: a cycle, unless
//! `P0`'s two have changed places. That is message passing, store buffering or load buffering, as the accesses have it.

use super::assembly::Thread;
use crate::check::UnorderedCode;
use anyhow::{Result, ensure};
use cmmfuzz_matcher::Side;
use cmmfuzz_model::{Action, Annotations, Op, Order, Pairs};

/// What each thread writes.
const OURS: u32 = 2;
const THEIRS: u32 = 1;
/// Each takes registers, and multiplies what herd7 has to try.
const MOST_ACCESSES_BETWEEN: usize = 4;

fn plain(writes: bool) -> Action {
    Action::new(if writes { Op::Store } else { Op::Load }, Order::Plain, 0, 4)
}

/// An instruction that orders as the library's code is known to.
fn as_instruction(action: &Action) -> Action {
    if !action.is_sync() {
        return *action;
    }
    let mut annotations = Annotations::empty();
    annotations.set(Annotations::ACQUIRE, action.acquires());
    annotations.set(Annotations::RELEASE, action.releases());
    let op = if action.op == Op::Rmw { Op::Rmw } else { plain(action.writes() || action.op == Op::Unlock).op };
    Action::new(op, Order::Plain, action.address, 4).annotated(annotations)
}

/// The instruction for one access of the pair, which `quoted` has unless unknown code makes it, and a remark on that.
fn end(side: Side, quoted: Option<&(Action, String)>, is_seq_cst: bool, place: &str) -> (Action, String) {
    let seq_cst = if side.writes { Annotations::RELEASE } else { Annotations::ACQUIRE };
    let unknown = plain(side.writes).annotated(if is_seq_cst { seq_cst } else { Annotations::empty() });
    match quoted {
        None => (unknown, format!("the caller's, {place}")),
        Some((action, text)) if action.op == Op::Call || (is_seq_cst && action.is_sync()) => {
            (unknown, format!("inside {text}"))
        }
        Some((action, text)) => (as_instruction(action), text.clone()),
    }
}

pub fn litmus_test(UnorderedCode { pair, actions, has_branch }: &UnorderedCode) -> Result<String> {
    let mut between = &actions[..];
    let first = pair.first.optimised.and_then(|_| between.split_off_first());
    let second = pair.second.optimised.and_then(|_| between.split_off_last());
    ensure!(
        !first.zip(second).is_some_and(|(a, b)| a.0.is_access() && a.0.overlaps(&b.0)),
        "both accesses are to one location, which a test of two threads cannot show"
    );
    let (first, second) = (
        end(pair.first, first, pair.are_seq_cst, "before the call"),
        end(pair.second, second, pair.are_seq_cst, "after the return"),
    );

    let (mut ours, mut theirs) = (Thread::new(0, pair.hardware), Thread::new(1, pair.hardware));
    let mut remarks = vec![format!("x: {}", first.1)];
    let of_x = ours.access(&first.0, "x", OURS);
    if *has_branch && of_x.is_some() {
        ours.branch_on_last_read();
        remarks.push("a branch on what that has read".into());
    }
    let (mut count, mut previous) = (0, Pairs::empty());
    for (action, text) in between {
        if action.is_machine_barrier() && std::mem::replace(&mut previous, action.pairs()) != action.pairs() {
            ours.barrier(action.pairs());
            remarks.push(text.clone());
        } else if (action.is_access() || action.is_sync()) && !action.annotations().contains(Annotations::CONTINUED) {
            (count, previous) = (count + 1, Pairs::empty());
            ensure!(count <= MOST_ACCESSES_BETWEEN, "too many atomic instructions stand between the two accesses");
            ours.access(&as_instruction(action), &format!("z{count}"), OURS);
            remarks.push(format!("z{count}: {text}"));
        }
    }
    let of_y = ours.access(&second.0, "y", OURS);
    remarks.push(format!("y: {}", second.1));

    // A load may stand for an RMW that changes nothing.
    let (writes_x, writes_y) = (pair.first.writes && first.0.writes(), pair.second.writes && second.0.writes());
    let their_y = theirs.access(&plain(!writes_y), "y", THEIRS);
    theirs.barrier(Pairs::all());
    let their_x = theirs.access(&plain(!writes_x), "x", THEIRS);
    // What an RMW has read shows in which write is the last.
    let mut outcome = vec![
        match (writes_y, of_y) {
            (true, _) => format!("{}={OURS}", their_y.unwrap_or_default()),
            (false, Some(register)) => format!("{register}=0"),
            (false, None) => format!("y={THEIRS}"),
        },
        match (writes_x, of_x) {
            (true, _) => format!("{}=0", their_x.unwrap_or_default()),
            (false, Some(register)) => format!("{register}={THEIRS}"),
            (false, None) => format!("x={OURS}"),
        },
    ];
    outcome.extend(ours.statuses.iter().map(|status| format!("{status}=0")));

    let remarks: String = remarks.iter().map(|it| format!("     {}\n", it.replace(['*', '"'], ""))).collect();
    let width = ours.code.iter().map(String::len).max().unwrap_or(0);
    let line = |thread: &Thread, row: usize| thread.code.get(row).cloned().unwrap_or_default();
    let rows = (0..ours.code.len().max(theirs.code.len()))
        .map(|row| format!(" {:width$} | {} ;\n", line(&ours, row), line(&theirs, row)));
    Ok(format!(
        "{} witness\n(* P0 stands for these instructions of the optimised code:\n{remarks}*)\n{{\n {}\n {}\n}}\n {:width$} | P1 ;\n{}exists ({})\n",
        ours.architecture(),
        ours.initial.join(" "),
        theirs.initial.join(" "),
        "P0",
        rows.collect::<String>(),
        outcome.join(" /\\ ")
    ))
}
