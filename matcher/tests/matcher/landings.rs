//! Where the other thread lands.

use crate::parse;
use cmmfuzz_matcher::{Rules, derive};
use cmmfuzz_model::Model;

/// Both traces, a reference index, and the landings before and after it.
type Row<'a> = (&'a str, &'a str, u32, &'a [u32], &'a [u32]);

fn expect(rows: &[Row]) {
    let wrong = rows.iter().filter_map(|&(source, target, at, before, after)| {
        let (layout, [reference, optimised]) = parse(source, target);
        let derivation = derive(&layout, &reference, &optimised, Rules::new(Model::C11));
        let found = [false, true].map(|is_after| derivation.landings(&reference, &optimised, at, is_after));
        (found != [before, after]).then(|| format!("{source}  =>  {target}, at {at}: {found:?}"))
    });
    assert_eq!(wrong.collect::<Vec<_>>().join("\n"), "");
}

#[test]
fn a_certain_player_has_one_landing() {
    expect(&[
        ("other-thread x 4 1; lock m", "lock m; other-thread x 4 1", 1, &[0], &[0]),
        ("rmw.relaxed a 4 1 3", "load a 4 1; failed-cas a 4 1; rmw a 4 1 3", 0, &[0], &[2]),
        ("load.relaxed a 4 1; rmw.relaxed a 4 1 3", "load a 4 1; rmw a 4 1 3", 1, &[1], &[1]),
        ("store.relaxed a 16 1,2", "load a 8 0; load a+8 8 0; rmw a 16 0,0 1,2", 0, &[0], &[2]),
        ("fence.seq_cst; rmw.acquire a 4 1 1", "barrier; barrier; load a 4 1", 1, &[1], &[2]),
        ("rmw.acquire a 4 1 1; rmw.acquire a 4 1 1", "barrier; barrier; load a 4 1", 0, &[0], &[0]),
        ("rmw.acquire a 4 1 1; rmw.acquire a 4 1 1", "barrier; barrier; load a 4 1", 1, &[1], &[2]),
        ("store a 4 1; store.release a 4 2", "store a 4 1; store a 4 2", 1, &[1], &[1]),
    ]);
}

#[test]
fn an_uncertain_player_has_each_plausible_landing() {
    expect(&[
        ("load x 4 1; load.acquire x 4 1", "load x 4 1; load x 4 1", 1, &[1, 0], &[1, 0]),
        (
            "load x 4 1; rmw.seq_cst a 4 3 3; load x 4 1; rmw.acq_rel a 4 3 9; load x 4 1; store.release a 4 0",
            "load x 4 1; barrier; load a 4 3; rmw a 4 3 9; store a 4 0",
            3,
            &[3, 2],
            &[3],
        ),
        ("rmw.seq_cst a 4 1 1", "barrier; barrier", 0, &[0, 1], &[0, 1]),
        ("rmw.seq_cst a 4 1 1; load.relaxed a 4 1", "barrier; load a 4 1", 0, &[0], &[0, 1]),
    ]);
}

#[test]
fn there_is_no_landing_without_a_clean_cut() {
    let (twice, swapped) = ("load.relaxed a 4 1; load.relaxed a 4 1", "load.relaxed a 4 1; load.relaxed b 4 1");
    expect(&[
        (twice, "load a 4 1", 0, &[0], &[]),
        (twice, "load a 4 1", 1, &[], &[]),
        (swapped, "load b 4 1; load a 4 1", 0, &[], &[]),
        (swapped, "load b 4 1; load a 4 1", 1, &[], &[]),
        ("rmw.relaxed a 4 1 3", "load a 4 1; store a 4 3", 0, &[], &[]),
        ("load x 4 1", "load x 4 1", 0, &[], &[]),
    ]);
}
