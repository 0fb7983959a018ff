//! The words for a dependency that the optimised code breaks: its chain in the source, and what is left of it.

use super::Scene;
use super::message::{location, noun};
use super::unordered::BY_THE_PROCESSOR;
use cmmfuzz_matcher::{Breach, BrokenDependency};
use cmmfuzz_model::{Action, Dependency, Link, Op};
use cmmfuzz_tracer::Chain;

/// A longer chain loses its middle.
const MOST_LINES: usize = 12;

fn link_of(broken: &BrokenDependency) -> Link {
    broken.path[broken.path.len() - 1].link
}

/// Finding ids hash these words.
pub fn shape(broken: &BrokenDependency, dependent: &Action) -> String {
    let link = match link_of(broken) {
        Link::Address => "address",
        Link::Data => "data",
        Link::UntakenStore => "implicit control",
        Link::StoreAddress => "implicit address",
        _ => "control",
    };
    let breach = match broken.breach {
        Breach::LoadIsGone => " has lost its load",
        Breach::LoadIsLater(_) => " is reversed",
        _ => &format!(" is unordered{BY_THE_PROCESSOR}"),
    };
    format!("{link} dependency of a {}{breach}", if dependent.writes() { "store" } else { "load" })
}

impl Scene<'_> {
    fn access_in_words(&self, action: &Action) -> String {
        let preposition = match action.op {
            Op::Store => "to",
            Op::Rmw => "on",
            _ => "of",
        };
        format!("the {} {preposition} `{}`", noun(Some(action)), location(self.layout, action.address, Some(action)))
    }

    /// One sentence, and then a line for each step of the chain and for what the optimised code has of it.
    pub(super) fn broken_dependency(&self, broken: &BrokenDependency) -> String {
        let [load, dependent] = [broken.path[0].from, broken.dependent]
            .map(|at| self.access_in_words(&self.reference.actions()[at as usize]));
        let rule = match link_of(broken) {
            Link::Address => format!("The address of {dependent} comes from {load}"),
            Link::Data => format!("What {dependent} writes comes from {load}"),
            Link::Choice => format!("A branch on {load} chooses the address or the value of {dependent}"),
            Link::UntakenStore => format!("A branch on {load} has passed over a store before {dependent}"),
            Link::StoreAddress => format!("The address of a store before {dependent} comes from {load}"),
            _ => format!("A branch on {load} decides whether {dependent} is made"),
        };
        let breach = match broken.breach {
            Breach::Unordered(pair) => format!(
                "{}, so the processor may reorder them; `{}` between them would keep the order",
                self.what_is_left(pair.first.optimised, broken.optimised),
                pair.remedy
            ),
            Breach::LoadIsLater(_) => "the optimised code makes the two in the other order".into(),
            _ => "the optimised code has no such load".into(),
        };
        let lines = self.source_lines(broken).into_iter().chain(self.optimised_line(broken));
        lines.fold(format!("{rule}, but {breach}."), |text, line| format!("{text}\n{line}"))
    }

    fn what_is_left(&self, load: Option<u32>, dependent: u32) -> &'static str {
        let edges = || self.optimised.dependencies().unwrap_or_default().iter().filter(|it| Some(it.from) == load);
        if edges().any(|it| (it.to, it.link) == (dependent, Link::Data)) {
            "in the optimised code only a conditional select joins the two, which orders no load"
        } else if edges().any(|it| it.to <= dependent && it.link == Link::Control) {
            "in the optimised code only a branch or an earlier address joins the two, which orders no load"
        } else {
            "in the optimised code nothing joins the two"
        }
    }

    /// The reference's instructions that an edge goes through.
    fn sites_of(&self, edge: &Dependency, chains: &[Chain]) -> Vec<u32> {
        let site = |at: u32| self.reference.actions()[at as usize].site;
        let (from, to) = (site(edge.from), (!edge.link.is_lasting()).then(|| site(edge.to)));
        let chain = chains.iter().find(|it| (it.from, it.link, it.to) == (from, Some(edge.link), to));
        [from].into_iter().chain(chain.into_iter().flat_map(|it| it.via.iter().copied())).chain(to).collect()
    }

    fn source_lines(&self, broken: &BrokenDependency) -> Vec<String> {
        let Some(program) = &self.program else { return Vec::new() };
        let (build, files) = (program.builds.0, &program.source.files);
        let sites = broken.path.iter().flat_map(|edge| self.sites_of(edge, program.chains[0]));
        let sites = sites.chain([self.reference.actions()[broken.dependent as usize].site]);
        let mut places: Vec<(usize, u32)> = sites.filter_map(|site| build.file(site).zip(build.line(site))).collect();
        places.dedup();
        let line = |&(file, number): &(usize, u32)| {
            let text = files[file].text.lines().nth(number as usize - 1).unwrap_or_default().trim();
            let place = if files.len() > 1 { format!("{}:", files[file].name) } else { "line ".into() };
            format!("{place}{number}: {text}")
        };
        let mut lines: Vec<String> = places.iter().map(line).collect();
        if lines.len() > MOST_LINES {
            lines.splice(MOST_LINES / 2..lines.len() - MOST_LINES / 2, ["...".into()]);
        }
        lines
    }

    /// Where the loaded value ends up.
    fn optimised_line(&self, broken: &BrokenDependency) -> Option<String> {
        let (Some(program), Breach::Unordered(pair)) = (&self.program, broken.breach) else { return None };
        let site = |at: u32| self.optimised.actions()[at as usize].site;
        let (load, dependent) = (site(pair.first.optimised?), site(broken.optimised));
        let quoted = |&site: &u32| format!("`{}`", program.builds.1.instruction(site));
        let uses = match program.chains[1].iter().find(|it| it.from == load) {
            Some(chain) => format!("goes to {}", chain.via.iter().map(quoted).collect::<Vec<_>>().join(", ")),
            None => "is never used".into(),
        };
        Some(format!("optimised: the value of {} {uses}; nothing holds back {}", quoted(&load), quoted(&dependent)))
    }
}
