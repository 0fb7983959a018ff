//! The findings of one function, with each fault once.
//!
//! A run that passes through a damaged atomic operation has no derivation whatever else is right. Where values
//! coincide, the matcher may cast a neighbour in its place and put the blame further on; and the other thread's writes,
//! which are tied to operations, come at the wrong time. So what such a run shows is dropped once another
//! has shown the damage more plainly. The verdict is `fail` either way.

use super::diagnosis::Diagnosis;
use super::wording::Cause;
use cmmfuzz_matcher::Fault;
use cmmfuzz_model::{Action, Address, Finding, Verdict};
use std::collections::BTreeSet;

/// How plainly a finding shows that an atomic operation is damaged.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Damage {
    None,
    /// An RMW that changes nothing has no instruction, unless its neighbour was taken for it.
    Missing,
    /// The instruction that stands for the operation is of the wrong sort.
    Visible,
}

/// Operations of one sort on one object are not told apart, since the blame may have fallen on either.
type Operation = (Address, u8);

struct Entry {
    finding: Finding,
    damage: Damage,
    blamed: Option<Operation>,
    /// All the synchronisation of its run.
    passed: BTreeSet<Operation>,
}

impl Entry {
    fn new(finding: Finding, Diagnosis { trial, evidence, .. }: &Diagnosis) -> Self {
        let operation = |action: &Action| (action.address, action.op as u8);
        let source = evidence.reference.map(|index| &trial.actions()[index as usize]);
        let is_idle = source.is_some_and(|action| trial.reference.trace.is_idle_rmw(action));
        let damage = match evidence.cause {
            _ if finding.verdict != Verdict::Fail => Damage::None,
            Cause::Broken(Fault::WeakenedRmw | Fault::TornAtomic) => Damage::Visible,
            Cause::Broken(Fault::LostAtomic) if is_idle => Damage::Missing,
            _ => Damage::None,
        };
        let passed = trial.actions().iter().filter(|action| action.is_sync()).map(operation).collect();
        Self { finding, damage, blamed: source.map(operation), passed }
    }

    fn is_echo_of(&self, other: &Self) -> bool {
        self.damage < other.damage && other.blamed.is_some_and(|operation| self.passed.contains(&operation))
    }

    fn repeats(&self, other: &Self) -> bool {
        fn object(finding: &Finding) -> Option<&str> {
            finding.location.split(['.', '[', '+']).next()
        }
        let (a, b) = (&self.finding, &other.finding);
        (a.kind, a.verdict, object(a)) == (b.kind, b.verdict, object(b))
    }
}

#[derive(Default)]
pub struct Findings(Vec<Entry>);

impl Findings {
    /// Keeps one finding of each kind for each object.
    pub fn record(&mut self, finding: Finding, diagnosis: &Diagnosis) {
        let entry = Entry::new(finding, diagnosis);
        if self.0.iter().any(|known| entry.is_echo_of(known)) {
            return;
        }
        self.0.retain(|known| !known.is_echo_of(&entry));
        if !self.0.iter().any(|known| entry.repeats(known)) {
            self.0.push(entry);
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Finding> {
        self.0.iter().map(|entry| &entry.finding)
    }

    /// Failures first.
    pub fn sorted(self) -> Vec<Finding> {
        let mut findings: Vec<Finding> = self.0.into_iter().map(|entry| entry.finding).collect();
        findings.sort_by_key(|finding| std::cmp::Reverse(finding.verdict));
        findings
    }
}
