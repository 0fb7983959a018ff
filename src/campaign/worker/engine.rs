//! The fuzzing loop, on LibAFL. Compiling is batched, so one stage draws many inputs and builds them together, and
//! then evaluates each through an executor that examines that function of the build.

use super::builds::Builds;
use super::energy::EnergyScheduler;
use super::ledger::{Hit, Ledger, Origin};
use crate::campaign::protocol::News;
use crate::campaign::{Plan, Programs, tuning};
use crate::source::{Source, generate_for};
use anyhow::{Result, anyhow};
use cmmfuzz_corpus::{MOST_PROGRAMS, kept_programs};
use cmmfuzz_generator::{Language, Program, batch_source};
use cmmfuzz_model::Model;
use libafl::corpus::{Corpus, CorpusId, InMemoryCorpus, Testcase};
use libafl::events::NopEventManager;
use libafl::executors::{Executor, ExitKind, HasObservers};
use libafl::feedbacks::{ConstFeedback, MapFeedbackMetadata, MaxMapFeedback};
use libafl::generators::Generator;
use libafl::inputs::{BytesInputConverter, Input};
use libafl::mutators::{MutationResult, Mutator};
use libafl::observers::StdMapObserver;
use libafl::schedulers::Scheduler;
use libafl::stages::Stage;
use libafl::state::{HasCorpus, HasExecutions, HasRand, StdState};
use libafl::{Error, Evaluator, HasNamedMetadata, HasScheduler, NopInputFilter, StdFuzzer};
use libafl_bolts::Named;
use libafl_bolts::rands::{Rand, StdRand};
use libafl_bolts::tuples::RefIndexable;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::collections::HashMap;
use std::path::Path;

const MAP: &str = "features";

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
struct Tree(Program);

impl Input for Tree {}

type Map = StdMapObserver<'static, u8, false>;
type State = StdState<InMemoryCorpus<Tree>, Tree, StdRand, InMemoryCorpus<Tree>>;
/// It has no objective, because findings are the supervisor's to store.
type Fuzzer = StdFuzzer<EnergyScheduler, MaxMapFeedback<Map, Map>, BytesInputConverter, NopInputFilter, ConstFeedback>;

/// Each feature gets the next place in the map when it is first seen, so that no two collide.
#[derive(Default)]
struct Places(HashMap<u32, usize>);

impl Places {
    fn mark(&mut self, features: &[u32], map: &mut Vec<u8>) {
        for &feature in features {
            let next = self.0.len();
            let place = *self.0.entry(feature).or_insert(next);
            map.resize(self.0.len(), 0);
            map[place] = 1;
        }
    }
}

pub struct Engine {
    state: State,
    fuzzer: Fuzzer,
    stage: BatchStage,
}

impl Engine {
    /// Starts from the programs that are kept in `dir`.
    pub fn new(plan: &Plan, dir: &Path) -> Result<Self> {
        let (mut feedback, mut objective) = (MaxMapFeedback::new(&Map::owned(MAP, Vec::new())), ConstFeedback::False);
        let (corpus, solutions) = (InMemoryCorpus::new(), InMemoryCorpus::new());
        let state = StdState::new(StdRand::with_seed(0), corpus, solutions, &mut feedback, &mut objective)?;
        let is_guided = matches!(plan.programs, Programs::Guided);
        let needs_pointers = matches!(plan.programs, Programs::Pointers);
        let generator =
            Fresh { language: plan.language, model: plan.model, needs_pointers, needs_portable_layout: false };
        let stage = BatchStage { generator, is_guided, size: 0, places: Places::default() };
        let mut engine = Self { state, fuzzer: StdFuzzer::new(EnergyScheduler::default(), feedback, objective), stage };
        if is_guided {
            let programs = kept_programs(dir).filter_map(|value| serde_json::from_value::<Program>(value).ok());
            engine.adopt(programs.filter(|program| program.is_valid() && program.language() == plan.language))?;
        }
        Ok(engine)
    }

    pub fn learn(&mut self, news: News) -> Result<()> {
        let seen: &mut MapFeedbackMetadata<u8> = self.state.named_metadata_mut(MAP)?;
        self.stage.places.mark(&news.features, &mut seen.history_map);
        seen.num_covered_map_indexes = seen.history_map.iter().filter(|&&mark| mark != 0).count();
        self.adopt(news.programs)
    }

    fn adopt(&mut self, programs: impl IntoIterator<Item = Program>) -> Result<()> {
        for program in programs {
            let id = self.state.corpus_mut().add(Testcase::new(Tree(program)))?;
            scheduler(&mut self.fuzzer).on_add(&mut self.state, id)?;
        }
        while self.state.corpus().count() > MOST_PROGRAMS
            && let Some(id) = scheduler(&mut self.fuzzer).remove_weakest()
        {
            self.state.corpus_mut().remove(id)?;
        }
        Ok(())
    }

    pub fn run_batch(&mut self, seed: u64, size: usize, ledger: &mut Ledger) -> Result<()> {
        self.state.rand_mut().set_seed(seed);
        self.stage.size = size;
        let performed = self.stage.perform(&mut self.fuzzer, ledger, &mut self.state, &mut NopEventManager::new());
        performed.map_err(|error| match error {
            Error::Unknown(message, _) => anyhow!(message),
            error => error.into(),
        })
    }
}

fn scheduler(fuzzer: &mut Fuzzer) -> &mut EnergyScheduler {
    HasScheduler::<Tree, State>::scheduler_mut(fuzzer)
}

/// Takes an error of ours through LibAFL.
fn carried(error: anyhow::Error) -> Error {
    Error::unknown(format!("{error:#}"))
}

struct Fresh {
    language: Language,
    model: Model,
    needs_pointers: bool,
    /// For a batch whose reference is another family's.
    needs_portable_layout: bool,
}

impl Fresh {
    fn allows(&self, program: &Program) -> bool {
        !self.needs_portable_layout || program.has_portable_layout()
    }
}

impl Generator<Tree, State> for Fresh {
    fn generate(&mut self, state: &mut State) -> Result<Tree, Error> {
        loop {
            let program = generate_for(self.model, state.rand_mut().next(), self.language);
            if self.allows(&program) && (!self.needs_pointers || program.uses_pointed_memory()) {
                return Ok(Tree(program));
            }
        }
    }
}

struct Edits;

impl Named for Edits {
    fn name(&self) -> &Cow<'static, str> {
        &Cow::Borrowed("edits")
    }
}

impl Mutator<Tree, State> for Edits {
    fn mutate(&mut self, state: &mut State, input: &mut Tree) -> Result<MutationResult, Error> {
        let count = state.corpus().count();
        let nth = state.rand_mut().below_or_zero(count);
        let donor = state.corpus().cloned_input_for_id(state.corpus().nth(nth))?;
        for _ in 0..state.rand_mut().between(1, tuning::MOST_EDITS) {
            input.0 = input.0.mutate(state.rand_mut().next(), Some(&donor.0));
        }
        Ok(MutationResult::Mutated)
    }

    fn post_exec(&mut self, _: &mut State, _: Option<CorpusId>) -> Result<(), Error> {
        Ok(())
    }
}

struct Drawn {
    input: Tree,
    parent: Option<CorpusId>,
}

struct BatchStage {
    generator: Fresh,
    is_guided: bool,
    size: usize,
    places: Places,
}

impl Stage<Ledger, NopEventManager, State, Fuzzer> for BatchStage {
    fn perform(
        &mut self,
        fuzzer: &mut Fuzzer,
        ledger: &mut Ledger,
        state: &mut State,
        _: &mut NopEventManager,
    ) -> Result<(), Error> {
        self.generator.needs_portable_layout = ledger.draws.iter().any(|draw| draw.is_borrowed);
        let batch = (0..self.size).map(|_| self.draw(fuzzer, state)).collect::<Result<Vec<_>, _>>()?;
        self.build_and_evaluate(&batch, fuzzer, state, ledger).map(drop)
    }
}

impl BatchStage {
    fn draw(&mut self, fuzzer: &mut Fuzzer, state: &mut State) -> Result<Drawn, Error> {
        if state.corpus().count() >= tuning::LEAST_CORPUS && state.rand_mut().coinflip(tuning::MUTATED_SHARE) {
            let parent = scheduler(fuzzer).next(state)?;
            let mut input = state.corpus().cloned_input_for_id(parent)?;
            Edits.mutate(state, &mut input)?;
            if self.generator.allows(&input.0) {
                return Ok(Drawn { input, parent: Some(parent) });
            }
        }
        Ok(Drawn { input: self.generator.generate(state)?, parent: None })
    }

    /// A file that does not build is halved until the function at fault stands alone. Gives the targets that crashed.
    fn build_and_evaluate(
        &mut self,
        batch: &[Drawn],
        fuzzer: &mut Fuzzer,
        state: &mut State,
        ledger: &mut Ledger,
    ) -> Result<Vec<usize>, Error> {
        let text = batch_source(&batch.iter().map(|drawn| &drawn.input.0).collect::<Vec<_>>());
        let source = Source::generated("a generated program", &text, ledger.language).map_err(carried)?;
        let builds = Builds::new(&source, ledger).map_err(carried)?;
        let crashes = builds.crashes();
        if builds.is_complete() || batch.len() == 1 {
            return self.evaluate(batch, builds, fuzzer, state, ledger).map(|()| crashes);
        }
        drop(builds);
        let (first, second) = batch.split_at(batch.len() / 2);
        let mut pinned = self.build_and_evaluate(first, fuzzer, state, ledger)?;
        pinned.extend(self.build_and_evaluate(second, fuzzer, state, ledger)?);
        for &target in crashes.iter().filter(|target| !pinned.contains(target)) {
            // It takes functions of both halves.
            ledger.crash(target, Origin { source: &source, generated: None }).map_err(carried)?;
        }
        Ok(crashes)
    }

    fn evaluate(
        &mut self,
        batch: &[Drawn],
        builds: Builds,
        fuzzer: &mut Fuzzer,
        state: &mut State,
        ledger: &mut Ledger,
    ) -> Result<(), Error> {
        let (places, observers) = (self.is_guided.then_some(&mut self.places), (Map::owned(MAP, Vec::new()), ()));
        let mut examiner = Examiner { builds, ledger, places, observers, index: 0, hits: Vec::new() };
        for (index, Drawn { input, parent }) in batch.iter().enumerate() {
            examiner.index = index;
            let (_, kept) = fuzzer.evaluate_input(state, &mut examiner, &mut NopEventManager::new(), input)?;
            examiner.ledger.outcome.programs.extend(kept.map(|_| input.0.clone()));
            let is_old_news = !examiner.hits.is_empty() && examiner.hits.iter().all(|&hit| hit == Hit::Known);
            if is_old_news {
                parent.iter().chain(&kept).for_each(|&id| scheduler(fuzzer).drain(id, tuning::KNOWN_HIT_DECAY));
            } else if let (Some(parent), None, []) = (parent, kept, &examiner.hits[..]) {
                scheduler(fuzzer).drain(*parent, tuning::BARREN_DECAY);
            }
        }
        Ok(())
    }
}

/// Examines the function `index` of a built batch.
struct Examiner<'a, 'source> {
    builds: Builds<'source>,
    ledger: &'a mut Ledger,
    /// Absent in a blind campaign, whose map stays empty.
    places: Option<&'a mut Places>,
    observers: (Map, ()),
    index: usize,
    hits: Vec<Hit>,
}

impl<EM, Z> Executor<EM, Tree, State, Z> for Examiner<'_, '_> {
    fn run_target(&mut self, _: &mut Z, state: &mut State, _: &mut EM, input: &Tree) -> Result<ExitKind, Error> {
        *state.executions_mut() += 1;
        let lesson = self.builds.examine(Some((&input.0, self.index)), self.ledger).map_err(carried)?;
        let mut map = Vec::new();
        if let Some(places) = &mut self.places {
            places.mark(&lesson.features, &mut map);
        }
        (self.observers.0, self.hits) = (Map::owned(MAP, map), lesson.hits);
        Ok(ExitKind::Ok)
    }
}

impl HasObservers for Examiner<'_, '_> {
    type Observers = (Map, ());

    fn observers(&self) -> RefIndexable<&Self::Observers, Self::Observers> {
        RefIndexable::from(&self.observers)
    }

    fn observers_mut(&mut self) -> RefIndexable<&mut Self::Observers, Self::Observers> {
        RefIndexable::from(&mut self.observers)
    }
}
