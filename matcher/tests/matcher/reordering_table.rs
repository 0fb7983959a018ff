//! Every cell of Table 4.1: may `a; b` become `b; a`?

use crate::{is_derivable, run};

/// Rows are `a` and columns `b`, each with the actions that it stands for.
const COLUMNS: [&[&str]; 9] = [
    &["load", "load.relaxed", "load.acquire"],
    &["load.seq_cst"],
    &["store"],
    &["store.relaxed"],
    &["store.release", "store.seq_cst"],
    &["rmw.relaxed", "rmw.acquire"],
    &["rmw.release", "rmw.acq_rel", "rmw.seq_cst"],
    &["fence.acquire"],
    &["fence.release"],
];
const ROWS: [(&[&str], &str); 9] = [
    (&["load"], "YYYYnYnYn"),
    (&["load.relaxed"], "YYYYnYnnn"),
    (&["load.acquire", "load.seq_cst"], "nnnnnnnYn"),
    (&["store", "store.relaxed", "store.release"], "YYYYnYnYn"),
    (&["store.seq_cst"], "YnYYnYnYn"),
    (&["rmw.relaxed", "rmw.release"], "YYYYnYnnn"),
    (&["rmw.acquire", "rmw.acq_rel", "rmw.seq_cst"], "nnnnnnnYn"),
    (&["fence.acquire"], "nnnnnnn=n"),
    (&["fence.release"], "YYYnYnYY="),
];

fn source(verb: &str, place: &str) -> String {
    match verb.split('.').next() {
        Some("fence") => verb.into(),
        Some("rmw") => format!("{verb} {place} 4 0 1"),
        _ => format!("{verb} {place} 4 1"),
    }
}

/// The machine code of an action, with a barrier so that only its place is at stake.
fn machine(verb: &str, place: &str) -> String {
    let bare = verb.split('.').next().unwrap();
    if bare == "fence" { String::new() } else { format!("{}; barrier", source(bare, place)) }
}

/// A fence is no instruction, so its move shows only in what it lets the accesses around it do. An acquire fence
/// is tied to an atomic load before it and a store after; a release fence to a store before and an atomic store after.
fn swap_is_accepted(a: &str, b: &str) -> bool {
    let (first, second) = (source(a, "x"), source(b, "y"));
    let (one, other) = (machine(a, "x"), machine(b, "y"));
    let (reference, optimised) = match (a, b) {
        ("fence.acquire", "fence.release") => {
            (format!("load.relaxed p 4 0; {first}; {second}; store.relaxed q 4 1"), "store q 4 1; load p 4 0".into())
        }
        ("fence.release", "fence.acquire") => {
            (format!("store p 4 1; {first}; {second}; store p 4 2"), "store p 4 2".into())
        }
        ("fence.acquire", _) => (format!("load.relaxed p 4 0; {first}; {second}"), format!("{other}; load p 4 0")),
        (_, "fence.release") => (format!("{first}; {second}; store.relaxed q 4 1"), format!("store q 4 1; {one}")),
        // Theorems 9 and 10: the access keeps its own ordering, and the fence loses nothing.
        (_, "fence.acquire") if a.contains("acq") || (a.contains("seq_cst") && !a.starts_with("store")) => {
            (format!("{first}; {second}; store q 4 1"), format!("{one}; store q 4 1"))
        }
        ("fence.release", _)
            if b.contains("rel") && !b.contains("relaxed") || (b.contains("seq_cst") && !b.starts_with("load")) =>
        {
            (format!("store p 4 1; {first}; {second}"), format!("store p 4 1; {other}"))
        }
        (_, "fence.acquire") => (format!("{first}; {second}; store q 4 1"), format!("store q 4 1; {one}")),
        ("fence.release", _) => (format!("store p 4 1; {first}; {second}"), format!("{other}; store p 4 1")),
        _ => (format!("{first}; {second}"), format!("{other}; {one}")),
    };
    is_derivable(&run(&reference, &optimised))
}

#[test]
fn every_cell_holds() {
    let mut cells = 0;
    for (firsts, verdicts) in ROWS {
        for (seconds, verdict) in COLUMNS.iter().zip(verdicts.chars()).filter(|(_, verdict)| *verdict != '=') {
            for (a, b) in firsts.iter().flat_map(|a| seconds.iter().map(move |b| (a, b))) {
                assert_eq!(swap_is_accepted(a, b), verdict == 'Y', "{a}; {b}");
            }
            cells += 1;
        }
    }
    assert_eq!(cells, 79);
}
