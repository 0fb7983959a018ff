//! Makes findings and derivations that can be shown and stored without the binaries.

use super::wording::{self, Cause, Facts};
use cmmfuzz_matcher::{Fault, Outcome, Rule, Step, Suspicion, Violation};
use cmmfuzz_model::{
    Action, Address, Comparison, Environment, Finding, Kind, Layout, Model, NOWHERE, Row, RowStatus, SourceLine, Trace,
    Verdict, describe_action,
};
use cmmfuzz_tracer::Build;
use std::collections::BTreeSet;

/// A trace this short is shown whole. A longer one is cut to the nearest actions that bear on the fault.
const SHOWN_WHOLE: usize = 20;
const NEIGHBOURS: usize = 2;
const RELATED: usize = 5;
const DERIVATION_ROWS: usize = 2000;
const ASSEMBLY_LINES: usize = 400;

/// A fault, and the actions that show it.
pub struct Evidence {
    pub cause: Cause,
    pub verdict: Verdict,
    pub address: Address,
    pub reference: Option<u32>,
    pub optimised: Option<u32>,
    /// Why a broken rule is only a `warn`.
    pub caveat: Option<&'static str>,
}

impl Evidence {
    pub fn new(cause: Cause, address: Address, reference: Option<u32>, optimised: Option<u32>) -> Self {
        let verdict =
            if matches!(cause, Cause::Broken(fault) if fault.is_harmless()) { Verdict::Warn } else { Verdict::Fail };
        Self { cause, verdict, address, reference, optimised, caveat: None }
    }

    pub fn of(violation: &Violation) -> Self {
        Self::new(Cause::Broken(violation.fault), violation.address, violation.reference, violation.optimised)
    }

    pub fn weigh(&mut self, is_guarded: bool) {
        if !is_guarded {
            (self.verdict, self.caveat) =
                (Verdict::Warn, Some("no acquire guards the access, so no race-free program can tell"));
        }
    }

    pub fn kind(&self, reference: &[Action]) -> Kind {
        wording::kind(&self.cause, self.reference.map(|index| &reference[index as usize]))
    }
}

/// Where two traces came from.
pub struct Program<'a> {
    /// The reference and the optimised build.
    pub builds: (&'a Build, &'a Build),
    pub entry: usize,
    pub text: &'a str,
    pub environment: &'a Environment,
}

pub struct Scene<'a> {
    pub layout: &'a Layout,
    pub reference: &'a Trace,
    pub optimised: &'a Trace,
    pub outcome: Option<&'a Outcome>,
    pub model: Model,
    /// `None` for traces read from text, whose sites are line numbers.
    pub program: Option<Program<'a>>,
}

struct Side<'a> {
    layout: &'a Layout,
    trace: &'a Trace,
    steps: &'a [Step],
    build: Option<&'a Build>,
}

impl<'a> Scene<'a> {
    fn sides(&self) -> [Side<'a>; 2] {
        let (layout, builds) = (self.layout, self.program.as_ref().map(|program| program.builds));
        [
            Side {
                layout,
                trace: self.reference,
                steps: self.outcome.map_or(&[], |it| &it.reference),
                build: builds.map(|it| it.0),
            },
            Side {
                layout,
                trace: self.optimised,
                steps: self.outcome.map_or(&[], |it| &it.optimised),
                build: builds.map(|it| it.1),
            },
        ]
    }

    /// Whether the synchronisation that the faulty access has crossed is in a function that does not access its location.
    fn crosses_a_call(&self, evidence: &Evidence) -> Option<bool> {
        let (build, steps) = (self.program.as_ref()?.builds.1, &self.outcome?.reference);
        let at = evidence.reference.filter(|_| evidence.address != NOWHERE)? as usize;
        let player = |index: usize| steps[index].partner.filter(|_| self.reference.actions()[index].is_sync());
        let crossed = match evidence.cause {
            Cause::Doubted(Suspicion::Sunk | Suspicion::Reloaded)
            | Cause::Broken(Fault::LostStore | Fault::SunkStore) => (at..steps.len()).find_map(player)?,
            _ => (0..at).rev().find_map(player)?,
        };
        let actions = self.optimised.actions();
        let accesses = actions.iter().filter(|it| Trace::touches(self.layout, it, evidence.address));
        let sites: BTreeSet<u32> = accesses.map(|it| it.site).collect();
        let callee = build.function_start(actions[crossed as usize].site);
        Some(!sites.is_empty() && sites.iter().all(|&site| build.function_start(site) != callee))
    }

    fn comparison(&self, [reference, optimised]: [Vec<Row>; 2]) -> Comparison {
        Comparison {
            reference,
            optimised,
            reference_length: self.reference.actions().len(),
            optimised_length: self.optimised.actions().len(),
        }
    }
}

impl Side<'_> {
    fn line(&self, action: &Action) -> Option<u32> {
        self.build.map_or(Some(action.site), |build| build.line(action.site))
    }

    fn row(&self, index: usize, is_violation: bool) -> Row {
        let (action, step) = (
            &self.trace.actions()[index],
            self.steps.get(index).copied().unwrap_or(Step { rule: Rule::Unaccounted, partner: None }),
        );
        let status = match step.rule {
            _ if is_violation => RowStatus::Violation,
            _ if step.partner.is_some() => RowStatus::Matched,
            Rule::Unaccounted | Rule::Exempt | Rule::Fence => RowStatus::Context,
            Rule::IntroducedLoad | Rule::IntroducedStore => RowStatus::Introduced,
            _ => RowStatus::Eliminated,
        };
        let rule = if is_violation || step.rule == Rule::Fence { "" } else { step.rule.label() };
        let (text, partner) =
            (describe_action(self.layout, self.trace, action), step.partner.map(|partner| partner as usize));
        Row { index, text, line: self.line(action), status, rule: rule.into(), partner }
    }

    /// The rows around `focus`: its neighbours, and the nearest synchronisation and accesses to `address`.
    fn excerpt(&self, focus: usize, address: Address, violation: Option<u32>) -> Vec<Row> {
        let actions = self.trace.actions();
        let is_there = |action: &Action| {
            address != NOWHERE
                && self.layout.locations_of(action.address, action.size).contains(&self.layout.cell_index(address))
        };
        let is_related =
            |index: &usize| actions[*index].size == 0 || actions[*index].is_sync() || is_there(&actions[*index]);
        let focus = focus.min(actions.len());
        let mut shown: Vec<usize> =
            (focus.saturating_sub(NEIGHBOURS)..(focus + NEIGHBOURS + 1).min(actions.len())).collect();
        shown.extend(
            (0..focus)
                .rev()
                .filter(is_related)
                .take(RELATED)
                .chain((focus..actions.len()).filter(is_related).take(RELATED)),
        );
        shown.extend(0..if actions.len() <= SHOWN_WHOLE { actions.len() } else { 0 });
        shown.sort_unstable();
        shown.dedup();
        shown.into_iter().map(|index| self.row(index, violation == Some(index as u32))).collect()
    }

    /// The place in the other trace that corresponds to `index` in this one.
    fn counterpart(&self, index: u32) -> usize {
        let earlier = self.steps.get(..=index as usize).unwrap_or(&[]);
        earlier.iter().rev().find_map(|step| step.partner).map_or(0, |partner| partner as usize)
    }
}

pub fn derivation(scene: &Scene) -> Comparison {
    scene.comparison(
        scene.sides().map(|side| {
            (0..side.trace.actions().len().min(DERIVATION_ROWS)).map(|index| side.row(index, false)).collect()
        }),
    )
}

pub fn finding(scene: &Scene, evidence: &Evidence) -> Finding {
    let [reference, optimised] = scene.sides();
    let source = evidence.reference.map(|index| &scene.reference.actions()[index as usize]);
    let target = evidence.optimised.map(|index| &scene.optimised.actions()[index as usize]);
    let is_store = target.is_some_and(Action::writes) && evidence.address != NOWHERE;
    let facts = Facts {
        cause: &evidence.cause,
        layout: scene.layout,
        address: evidence.address,
        source,
        target,
        writes_back: evidence.optimised.is_some_and(|index| {
            is_store && wording::writes_back(scene.layout, scene.optimised, index, evidence.address)
        }),
        is_idle_rmw: source.is_some_and(|action| scene.reference.is_idle_rmw(action)),
        crosses_a_call: scene.crosses_a_call(evidence) == Some(true),
    };
    let focus = |own: Option<u32>, other: Option<u32>, other_side: &Side| {
        own.map(|index| index as usize).or(other.map(|index| other_side.counterpart(index))).unwrap_or(usize::MAX)
    };
    let traces = scene.comparison([
        reference.excerpt(
            focus(evidence.reference, evidence.optimised, &optimised),
            evidence.address,
            evidence.reference,
        ),
        optimised.excerpt(
            focus(evidence.optimised, evidence.reference, &reference),
            evidence.address,
            evidence.optimised,
        ),
    ]);
    let mut finding = Finding {
        kind: evidence.kind(scene.reference.actions()),
        verdict: evidence.verdict,
        model: scene.model,
        entry: "trace".into(),
        location: facts.location(),
        message: evidence.caveat.map_or_else(
            || facts.message(),
            |caveat| format!("{}; but {caveat}.", facts.message().trim_end_matches('.')),
        ),
        shape: facts.shape(),
        instruction: None,
        source_line: None,
        environment: Environment::default(),
        other_thread: Vec::new(),
        traces,
        assembly: Vec::new(),
    };
    if let Some(Program { builds, entry, text, environment }) = &scene.program {
        let number =
            source.and_then(|action| reference.line(action)).or(target.and_then(|action| optimised.line(action)));
        let line =
            |number: u32| Some(SourceLine { number, text: text.lines().nth(number as usize - 1)?.trim_end().into() });
        let site = target.map(|action| action.site);
        finding.entry = builds.0.functions()[*entry].name.clone();
        finding.source_line = number.and_then(line);
        finding.instruction = site.map(|site| builds.1.instruction(site));
        finding.environment = environment.named(scene.layout);
        finding.other_thread = wording::other_thread(builds.0, scene.reference, environment);
        finding.assembly = builds.1.listing(*entry, site);
        let marked = finding.assembly.iter().position(|line| line.offending).unwrap_or(0);
        finding.assembly.drain(
            ..marked.saturating_sub(ASSEMBLY_LINES / 2).min(finding.assembly.len().saturating_sub(ASSEMBLY_LINES)),
        );
        finding.assembly.truncate(ASSEMBLY_LINES);
    }
    finding
}
