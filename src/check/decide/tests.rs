use super::*;
use cmmfuzz_model::Trace;

fn violation(fault: Fault) -> Violation {
    Violation::new(fault, 0, None, Some(0))
}

/// Evidence with every question answered in the way that leaves a failure standing.
fn damning(fault: Fault, facts: Facts) -> Evidence {
    Evidence {
        stability: Some(Stability::Steady),
        freedoms: Some(Vec::new()),
        is_smallest: true,
        blame: Some(Some(Blame::of_violation(&violation(fault), &Trace::default()))),
        is_access_guarded: Some(true),
        are_reads_guarded: Some(true),
        confirmation: Some(Repeat::Persists),
        ..Evidence::new(Difference::Broken(violation(fault)), facts)
    }
}

fn outcome(evidence: &Evidence) -> String {
    match decide(evidence) {
        Ok(Decision::Fault(ruling)) => format!("{} {}", ruling.verdict, ruling.kind),
        Ok(Decision::Excused(excuse)) => format!("excused {}", excuse.name()),
        Ok(Decision::Unresolved(obstacle)) => format!("unresolved {}", obstacle.name()),
        Err(question) => format!("asks {question:?}"),
    }
}

#[test]
fn nothing_fails_until_it_is_validated_cut_down_blamed_and_confirmed() {
    let full = damning(Fault::WrongValue, Facts { has_interference: true, ..Facts::default() });
    assert_eq!(outcome(&full), "fail wrong-value");
    assert_eq!(outcome(&Evidence { stability: None, ..full.clone() }), "asks Stability");
    assert_eq!(outcome(&Evidence { freedoms: None, ..full.clone() }), "asks Freedoms");
    assert_eq!(outcome(&Evidence { is_smallest: false, ..full.clone() }), "asks Smallest");
    assert_eq!(outcome(&Evidence { blame: None, ..full.clone() }), "asks Blame");
    assert_eq!(outcome(&Evidence { are_reads_guarded: None, ..full.clone() }), "asks ReadsGuarded");
    assert_eq!(outcome(&Evidence { confirmation: None, ..full.clone() }), "asks Confirmation");
    assert_eq!(outcome(&Evidence { confirmation: Some(Repeat::Vanishes), ..full }), "unresolved unconfirmed");
}

#[test]
fn a_static_is_held_to_the_rules_that_another_thread_could_see_broken() {
    for (reach, fault, expected) in [
        (Reach::Private, Fault::InventedStore, "excused private-static"),
        (Reach::Private, Fault::LostVolatile, "fail volatile-mismatch"),
        (Reach::Unproven, Fault::InventedStore, "fail invented-store"),
        (Reach::Unproven, Fault::LostStore, "unresolved unproven-static"),
        (Reach::ThroughFunctions, Fault::LostStore, "excused static-value"),
        (Reach::Escaped, Fault::LostStore, "fail lost-store"),
    ] {
        assert_eq!(outcome(&damning(fault, Facts { reach, ..Facts::default() })), expected, "{reach:?} {fault:?}");
    }
    let missing = Facts { is_misplaced: true, ..Facts::default() };
    assert_eq!(outcome(&damning(Fault::LostStore, missing)), "unresolved missing-object");
}

#[test]
fn undefined_behaviour_discards_a_made_up_environment_but_not_the_program_as_written() {
    let undefined = |is_as_written| Evidence {
        stability: Some(Stability::Undefined("it traps")),
        ..damning(Fault::WrongValue, Facts { is_as_written, ..Facts::default() })
    };
    assert_eq!(outcome(&undefined(false)), "excused undefined-environment");
    assert_eq!(outcome(&undefined(true)), "unresolved undefined");
}

#[test]
fn an_open_value_does_not_excuse_a_store_that_writes_it_back() {
    let varying = |fault| Evidence {
        stability: Some(Stability::ValueVaries),
        ..damning(fault, Facts { writes_back: true, ..Facts::default() })
    };
    assert_eq!(outcome(&varying(Fault::WrongValue)), "excused unspecified-value");
    assert_eq!(outcome(&varying(Fault::InventedStore)), "fail invented-store");
}

#[test]
fn a_stricter_build_excuses_only_if_it_finishes_and_the_difference_is_gone() {
    let both = vec![Freedom::Rounding, Freedom::Lifetime];
    let rebuilt = |without: &[(&[Freedom], Repeat)]| Evidence {
        freedoms: Some(both.clone()),
        without: without.iter().map(|(taken, repeat)| (taken.to_vec(), repeat.clone())).collect(),
        ..damning(Fault::LostStore, Facts::default())
    };
    assert_eq!(outcome(&rebuilt(&[])), "asks Without([Rounding, Lifetime])");
    assert_eq!(outcome(&rebuilt(&[(&both, Repeat::Persists)])), "fail lost-store");
    assert_eq!(outcome(&rebuilt(&[(&both, Repeat::Unfinished(String::new()))])), "unresolved rebuild-failed");
    assert_eq!(outcome(&rebuilt(&[(&both, Repeat::Vanishes), (&both[..1], Repeat::Persists)])), "excused lifetime");
    assert_eq!(outcome(&rebuilt(&[(&both, Repeat::Vanishes), (&both[..1], Repeat::Vanishes)])), "excused rounding");
}

#[test]
fn restrict_does_not_excuse_a_store_to_what_the_source_never_stores() {
    let promised = |is_ever_stored| Evidence {
        freedoms: Some(vec![Freedom::Restrict]),
        without: vec![(vec![Freedom::Restrict], Repeat::Vanishes)],
        ..damning(Fault::InventedStore, Facts { synchronises: true, is_ever_stored, ..Facts::default() })
    };
    assert_eq!(outcome(&promised(true)), "excused restrict");
    assert_eq!(outcome(&promised(false)), "fail invented-store");
}

#[test]
fn a_fault_that_needs_no_other_thread_and_no_synchronisation_is_a_wrong_value() {
    let lost =
        |synchronises| damning(Fault::LostStore, Facts { shows_at_return: true, synchronises, ..Facts::default() });
    assert_eq!([outcome(&lost(false)), outcome(&lost(true))], ["fail wrong-value", "fail lost-store"]);
}

#[test]
fn one_failure_hides_only_what_it_can_have_caused() {
    for (earlier, fault, expected) in [
        (Earlier::StructuralFailure, Fault::LostStore, "fail lost-store"),
        (Earlier::Failure, Fault::LostStore, "excused consequence"),
        (Earlier::Failure, Fault::InventedStore, "fail invented-store"),
        (Earlier::Cause, Fault::InventedStore, "excused consequence"),
    ] {
        assert_eq!(outcome(&damning(fault, Facts { earlier, writes_back: true, ..Facts::default() })), expected);
    }
}

#[test]
fn a_fault_behind_acquires_that_guard_nothing_is_a_warning() {
    let mut evidence = damning(Fault::HoistedStore, Facts::default());
    evidence.blame.iter_mut().flatten().for_each(|blame| blame.is_behind_acquires = true);
    assert_eq!(outcome(&evidence), "fail moved-access");
    assert_eq!(outcome(&Evidence { is_access_guarded: Some(false), ..evidence }), "warn moved-access");
}

#[test]
fn an_assumption_is_settled_only_by_experiment() {
    let doubt = Doubt { suspicion: Suspicion::Reused, address: 0, reference: 0, optimised: None, exposed_from: 0 };
    let after =
        |experiment| outcome(&Evidence { experiment, ..Evidence::new(Difference::Assumed(doubt), Facts::default()) });
    assert_eq!(after(None), "asks Experiment");
    assert_eq!(after(Some(Experiment::Made)), "excused irrelevant-access");
    assert_eq!(after(Some(Experiment::OutOfBudget)), "unresolved experiment-budget");
    assert_eq!(after(Some(Experiment::Impossible)), "warn stale-load");
}

#[test]
fn an_unresolved_difference_keeps_any_verdict_but_a_failure_from_standing() {
    let verdict = |fault: Verdict, obstacle: Option<Obstacle>| {
        let mut tally = Tally::default();
        (tally.judged, tally.shares_something) = (1, true);
        tally.fault(fault);
        obstacle.into_iter().for_each(|obstacle| tally.obstruct(obstacle));
        tally.conclude().0
    };
    assert_eq!(verdict(Verdict::Warn, None), Verdict::Warn);
    assert_eq!(verdict(Verdict::Warn, Some(Obstacle::NotRepeatable)), Verdict::Inconclusive);
    assert_eq!(verdict(Verdict::Fail, Some(Obstacle::NotRepeatable)), Verdict::Fail);
}
