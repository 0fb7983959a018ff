//! Mutates the programs on which the compiler has reported a pass that it seldom runs on such memory.

use super::builds::Lesson;
use cmmfuzz_generator::Program;
use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};
use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::rc::Rc;

const MUTATED_SHARE: f64 = 0.4;
const LEAST_LEADS: usize = 300;

struct Lead {
    /// The functions that showed it, and the mutants that were made for it.
    effort: u32,
    /// A short program that shows it, and its length.
    champion: (Rc<Program>, usize),
}

#[derive(Default)]
pub struct Guide(BTreeMap<u64, Lead>);

fn hash(it: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    it.hash(&mut hasher);
    hasher.finish()
}

/// The flags that make a compiler write what it did to `path`.
pub fn reporting_flags(family: &str, path: &Path) -> Vec<String> {
    match family {
        "gcc" => vec![format!("-fdump-statistics={}", path.display())],
        _ => vec![
            format!("-foptimization-record-file={}", path.display()),
            "-foptimization-record-passes=licm|gvn|loop-|slp|^inline|argprom|atomic".into(),
        ],
    }
}

/// The index of a program, and something that a pass did to it.
pub fn activity(report: &str) -> Vec<(usize, u64)> {
    let index = |name: &str| name.split('.').next()?.rsplit('_').next()?.parse().ok();
    let counters = report.lines().filter(|line| !line.contains("==") && !line.contains("RPO")).filter_map(|line| {
        let parts = Vec::from_iter(line.split('"'));
        Some((index(parts.get(3)?)?, hash((parts[0].split(' ').nth(1)?, parts[1]))))
    });
    let remarks = report.split("--- !Passed").skip(1).filter_map(|remark| {
        let field = |name| Some(remark.split_once(name)?.1.lines().next()?.trim());
        Some((index(field("Function:")?)?, hash((field("Pass:")?, field("Name:")?))))
    });
    counters.chain(remarks).collect()
}

impl Guide {
    pub fn learn(&mut self, program: &Program, lesson: &Lesson, is_mutant: bool) {
        let (text, program) = (program.source(), Rc::new(program.clone()));
        let words = "volatile|acquire|ACQUIRE|release|RELEASE|relaxed|_fetch|fetch_|exchange|fence|_lock| : |packed|alloc|->|union|\
                     float|double|static|memcpy|memset|do {|_Bool|vector_size|restrict";
        let traits = Vec::from_iter(words.split('|').filter(|word| text.contains(word)).chain([""]));
        let crossed = lesson.activity.iter().flat_map(|pass| traits.iter().map(move |it| hash((pass, it))));
        let leads =
            std::collections::BTreeSet::from_iter(crossed.chain(lesson.faults.iter().map(|it| hash((it.0, &it.1.0)))));
        let known = self.0.len();
        for lead in leads {
            let own = (Rc::clone(&program), text.len());
            let lead = self.0.entry(lead).or_insert_with(|| Lead { effort: 2, champion: own.clone() });
            lead.effort += 1;
            if own.1 <= lead.champion.1 * 5 / 4 {
                lead.champion = own;
            }
        }
        let shapes = Vec::from_iter(lesson.faults.iter().map(|it| &it.1.0));
        log::trace!(target: "yield", "YIELD {is_mutant} {} {} {shapes:?}", text.len(), self.0.len() - known);
    }

    pub fn mutant(&mut self, rng: &mut impl Rng) -> Option<Program> {
        if self.0.len() < LEAST_LEADS || !rng.random_bool(MUTATED_SHARE) {
            return None;
        }
        let leads = Vec::from_iter(self.0.iter().map(|(key, lead)| (*key, lead.effort)));
        let donor = Rc::clone(&self.0[&leads.choose(rng)?.0].champion.0);
        let (key, _) = leads.choose_weighted(rng, |(_, effort)| 1.0 / f64::from(*effort)).ok()?;
        let lead = self.0.get_mut(key)?;
        lead.effort += 1;
        let mut program = (*lead.champion.0).clone();
        for _ in 0..rng.random_range(1..=3) {
            program = program.mutate(rng.next_u64(), Some(&donor));
        }
        Some(program)
    }
}
