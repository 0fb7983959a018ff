//! Names the pass that makes the fault, and the flags that cure it.
//!
//! Turning off a pass that only prepares the ground cures a fault too. The pass that makes it runs after all of
//! those, so of several cures the latest is named.

use super::{Budget, Goal, Specimen};
use crate::check::Reference;
use crate::compiler::{Compiler, spelled};
use crate::source::Source;
use cmmfuzz_reports::Culprit;
use std::cmp::Reverse;
use std::process::Command;

/// gcc's passes are turned off this many at a time when no `-fno-` option helps.
const PASS_GROUP: usize = 8;
/// clang's passes that put locals in registers or inline calls, and leave shared accesses as they are.
const PREPARING: [&str; 5] = ["sroa", "mem2reg", "promotepass", "inline", "alwaysinline"];
const OLD_VARIABLE_TRACKING: [&str; 2] = ["-mllvm", "-experimental-debug-variable-locations=false"];
const CODE_GENERATION: &str = "code generation";

pub struct Diagnosis {
    pub culprit: Culprit,
    /// Flags that turn the culprit off in any program. Empty if the compiler has none.
    pub cure: Vec<String>,
    /// For clang, the `-opt-bisect-limit` at which the fault first appears.
    pub step: Option<usize>,
}

impl Diagnosis {
    /// `None` if the fault lies in what always runs.
    pub fn pass(&self) -> Option<&str> {
        Some(&*self.culprit.name).filter(|name| *name != CODE_GENERATION)
    }
}

/// What a stored reduction has as its culprit, and users' suppressions match: gcc's options, or else the pass.
pub fn stored_name(culprit: &Culprit, family: &str) -> String {
    if family == "gcc" { culprit.options.clone() } else { culprit.name.clone() }
}

struct Inquiry<'a> {
    goal: &'a Goal,
    specimen: &'a Specimen,
    source: &'a Source,
    reference: Reference<'a>,
    budget: &'a Budget,
}

/// The culprit, or why there is none.
pub fn find(goal: &Goal, specimen: &Specimen, budget: &Budget) -> Result<Diagnosis, String> {
    let source = Source::from_text("the program", &specimen.text, goal.language).map_err(|error| error.to_string())?;
    let reference = Reference::build(&source, &goal.reference()).map_err(|error| error.to_string())?;
    let mut inquiry = Inquiry { goal, specimen, source: &source, reference, budget };
    let found = match goal.compiler.info.family.as_str() {
        "clang" => inquiry.clang(),
        "gcc" => inquiry.gcc(),
        _ => return Err("the compiler is neither gcc nor clang".into()),
    };
    // A search that was cut short may have passed over the right answer.
    if budget.is_spent() {
        return Err("the search was stopped".into());
    }
    found.ok_or_else(|| "no pass that can be turned off makes the fault".into())
}

/// Flags that turn off every optimisation that a flag can. None for a compiler that is neither gcc nor clang.
pub fn without_optional_passes(compiler: &Compiler) -> Vec<String> {
    match compiler.info.family.as_str() {
        "clang" => [bisect_limit(0), OLD_VARIABLE_TRACKING.map(String::from)].concat(),
        "gcc" => gcc_options(compiler).unwrap_or_default(),
        _ => Vec::new(),
    }
}

/// A `-fno-` option for each optimisation that is on, less those that the command itself asks for.
fn gcc_options(compiler: &Compiler) -> Option<Vec<String>> {
    let answer = compiler.answer(&["-Q", "--help=optimizers"])?;
    let enabled = answer.lines().filter_map(|line| Some(line.strip_suffix("[enabled]")?.trim()));
    let optional =
        enabled.filter(|option| !option.contains(['=', ' ']) && !compiler.words().iter().any(|word| word == option));
    Some(optional.filter_map(|option| Some(format!("-fno-{}", option.strip_prefix("-f")?))).collect())
}

/// The least number up to `most` that `holds`, given that `most` does.
fn least(most: usize, mut holds: impl FnMut(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, most);
    while low < high {
        let middle = (low + high) / 2;
        if holds(middle) { high = middle } else { low = middle + 1 }
    }
    high
}

fn bisect_limit(limit: impl std::fmt::Display) -> [String; 2] {
    ["-mllvm".into(), format!("-opt-bisect-limit={limit}")]
}

impl Inquiry<'_> {
    fn has_fault(&mut self, flags: &[String]) -> Option<bool> {
        let compiler = Some(self.goal.compiler.with_flags(flags)).filter(|_| !self.budget.is_spent())?;
        self.goal.is_shown_by(&compiler, &mut self.reference, self.specimen)
    }

    fn cures(&mut self, flags: &[String]) -> bool {
        self.has_fault(flags) == Some(false)
    }

    /// All that the compiler prints while it compiles the faulty file, which is more than `process` keeps.
    fn transcript(&self, flags: &[String]) -> Option<String> {
        let folder = crate::scratch::folder().ok()?;
        let log = folder.path().join("log");
        let file = &self.source.files[self.source.file_of(&self.specimen.finding).unwrap_or(0)];
        let (mut command, compiler) = (Command::new("sh"), self.goal.compiler.for_file(self.source, file));
        command.args(["-c", r#"exec "$@" >"$0" 2>&1"#]).arg(&log).args(compiler.words()).args(flags);
        command.args(["-g", "-w", "-c"]).arg(&file.path).arg("-o").arg(folder.path().join("program.o"));
        // A compiler that crashes has still said what it was doing.
        let _ = self.goal.compiler.run(&mut command, &folder, self.source);
        std::fs::read(log).ok().map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    }

    /// With some passes left out, clang's newer way of following variables for the debugger can crash.
    fn has_fault_when_cut_short(&mut self, limit: &[String]) -> Option<bool> {
        self.has_fault(limit).or_else(|| self.has_fault(&[limit, &OLD_VARIABLE_TRACKING.map(String::from)].concat()))
    }

    fn clang(&mut self) -> Option<Diagnosis> {
        let transcript = self.transcript(&bisect_limit(-1))?;
        let passes: Vec<(&str, &str)> = transcript
            .lines()
            .filter_map(|line| line.strip_prefix("BISECT: running pass (")?.split_once(") "))
            .collect();
        let limit = |count: usize| bisect_limit(count.checked_sub(1).map_or("0", |last| passes[last].0));
        let count = least(passes.len(), |count| self.has_fault_when_cut_short(&limit(count)) == Some(true));
        // A build that could not be judged is no cure, and the search has then gone astray.
        if let Some(earlier) = count.checked_sub(1) {
            self.has_fault_when_cut_short(&limit(earlier))?;
        }
        let Some((_, step)) = passes[..count].last() else {
            let evidence = "The fault is there with every optional pass turned off, so it lies in the front end or in a \
                            pass that always runs:";
            let culprit =
                Culprit { name: CODE_GENERATION.into(), evidence: evidence.into(), options: limit(0).join(" ") };
            return (!passes.is_empty()).then_some(Diagnosis { culprit, cure: Vec::new(), step: Some(0) });
        };
        let pass = step.split_once(" on ").map_or(*step, |(pass, _)| pass);
        let only_prepares = PREPARING.iter().any(|name| pass.to_lowercase().starts_with(name));
        let remark = if only_prepares { ", which only exposes values to the passes that always run" } else { "" };
        let appears = format!("The fault appears with step {count}, {step}{remark}.");
        // Older releases reject this option, and a later pass may make the same fault.
        let mut cure = vec!["-mllvm".into(), format!("-opt-disable={pass}")];
        if only_prepares || !self.cures(&cure) {
            cure.clear();
        }
        let (evidence, options) = match &cure[..] {
            [] => (format!("{appears} It is gone when the passes stop one earlier:"), limit(count - 1).join(" ")),
            cure => (format!("{appears} It is gone with:"), spelled(cure)),
        };
        let name = if only_prepares { CODE_GENERATION } else { pass }.into();
        Some(Diagnosis { culprit: Culprit { name, evidence, options }, cure, step: Some(count) })
    }

    fn gcc(&mut self) -> Option<Diagnosis> {
        let (options, passes) = (gcc_options(&self.goal.compiler)?, self.gcc_passes(&[]));
        let mut cures = Vec::new();
        self.single_cures(&options, &mut cures);
        let blamed = cures.iter().map(|option| (self.rank(option, &passes), option)).max();
        let (pass, cure) = match blamed {
            Some(((pass, _), option)) => (pass, vec![option.clone()]),
            None => match self.last_curing_pass(&passes) {
                Some(pass) => (Some(pass), vec![passes[pass].clone()]),
                None => (None, self.joint_cure(&options)?),
            },
        };
        let options = cure.join(" ");
        let pass = pass.and_then(|pass| passes[pass].strip_prefix("-fdisable-"));
        let mut evidence = String::new();
        if let Some(pass) = pass {
            evidence += &format!("Of the passes that the fault needs, the last found is {pass}. ");
        }
        cures.retain(|option| *option != options);
        if !cures.is_empty() {
            evidence += &format!("Each of these hides it too: {}. ", cures.join(" "));
        }
        // A number tells the runs of one pass apart. An option with no pass of its own changes what another does.
        let name = match pass {
            Some(pass) => pass.trim_end_matches(|c: char| c.is_ascii_digit()).into(),
            None => options.replace("-fno-", ""),
        };
        let culprit = Culprit { name, evidence: evidence + "The fault is gone with:", options };
        Some(Diagnosis { culprit, cure, step: None })
    }

    /// A `-fdisable-` option for each pass that runs, in their order.
    fn gcc_passes(&self, flags: &[String]) -> Vec<String> {
        let transcript = self.transcript(&[flags, &["-fdump-passes".into()]].concat()).unwrap_or_default();
        let (mut passes, mut skipped_depth) = (Vec::new(), None);
        for (name, state) in transcript.lines().filter_map(|line| line.split_once(':')) {
            // The passes inside one that is off are still listed as on.
            let depth = name.len() - name.trim_start().len();
            if skipped_depth.is_some_and(|skipped| depth > skipped) {
                continue;
            }
            skipped_depth = (state.trim() != "ON").then_some(depth);
            if skipped_depth.is_none() && ["tree-", "ipa-", "rtl-"].iter().any(|it| name.trim().starts_with(it)) {
                passes.push(format!("-fdisable-{}", name.trim()));
            }
        }
        passes
    }

    /// Collects the options that cure the fault alone, by halving each group that does.
    fn single_cures(&mut self, options: &[String], cures: &mut Vec<String>) {
        match (options, self.has_fault(options)) {
            ([], _) | (_, Some(true)) | ([_], None) => {}
            ([only], Some(false)) => cures.push(only.clone()),
            _ => options.chunks(options.len().div_ceil(2)).for_each(|half| self.single_cures(half, cures)),
        }
    }

    /// The pass that `option` blames, and how narrowly. That is the last of those it turns off that cures the fault
    /// alone. If none does, each makes the fault in the absence of the others, so it is the first.
    fn rank(&mut self, option: &str, passes: &[String]) -> (Option<usize>, Reverse<usize>) {
        let left = self.gcc_passes(&[option.into()]);
        let off: Vec<_> = (0..passes.len()).filter(|&at| !left.contains(&passes[at])).collect();
        let pass = off.iter().skip(1).rfind(|&&at| self.cures(&passes[at..=at])).or(off.first());
        (pass.copied(), Reverse(off.len()))
    }

    fn last_curing_pass(&mut self, passes: &[String]) -> Option<usize> {
        // Without register allocation and what follows it there is no program.
        let end = passes.iter().position(|pass| pass == "-fdisable-rtl-ira").unwrap_or(passes.len());
        passes[..end].chunks(PASS_GROUP).rev().find_map(|group| {
            let mut cures = Vec::new();
            self.single_cures(group, &mut cures);
            passes.iter().position(|pass| Some(pass) == cures.last())
        })
    }

    /// A set of options that cures the fault, from which none can be left out.
    fn joint_cure(&mut self, mut options: &[String]) -> Option<Vec<String>> {
        let mut needed = self.cures(options).then(Vec::new)?;
        while let Some(last) =
            least(options.len(), |count| self.cures(&[&options[..count], &needed].concat())).checked_sub(1)
        {
            needed.push(options[last].clone());
            options = &options[..last];
        }
        Some(needed).filter(|needed| !needed.is_empty())
    }
}
