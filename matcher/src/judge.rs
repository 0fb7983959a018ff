//! Holds each cast that the search yields to all the other rules, and keeps the best.

use crate::barriers::{self, Events, Ordering};
use crate::compiler_barriers::CompilerBarriers;
use crate::dependencies::{self, BrokenDependency};
use crate::outcome::{Fault, Outcome};
use crate::pair::Pair;
use crate::roles::{self, Cast, Play, Price, Role, Search, SyncObjects};
use crate::unfinished::Cut;
use crate::windows::Windows;
use crate::{models, plain, volatile};
use cmmfuzz_model::Model;

/// How many actions may be judged again with other cuts, for one cast.
const RECUT_BUDGET: usize = 20_000;

/// How good a cast is; less is better. Damage goes first, since a damaged atomic orders its neighbours less, and would
/// otherwise explain away any number of moved stores.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Score {
    damage: u32,
    /// The harmful violations of the other rules that another cast might not have.
    avoidable: usize,
    /// Less than any of those, so that no cast gets rid of it by breaking another rule.
    breaks_dependency: bool,
    /// Whether there is a doubt or a harmless violation that another cast might not have.
    is_amiss: bool,
    price: Price,
}

/// What the rules say of one cast.
pub struct Verdict {
    pub outcome: Outcome,
    pub compiler_barriers: CompilerBarriers,
    pub ordering: Ordering,
    /// Each has its violation in the outcome.
    pub broken: Vec<BrokenDependency>,
}

struct Best {
    score: Score,
    /// Whether it has a violation that every cast has.
    is_doomed: bool,
    /// Absent while the search still has them.
    roles: Option<Vec<Role>>,
    /// Given up before the next cast is judged, since two of them may not fit in memory.
    verdict: Option<Verdict>,
}

pub fn best_cast(pair: &Pair, model: Model) -> (Verdict, Vec<Role>) {
    let (sync, roles) = SyncObjects::new(pair);
    let mut search = Search::new(pair, &sync, roles);
    let (mut best, mut is_cut_short): (Option<Best>, _) = (None, false);
    // Casts that the counts of actions suggest, then any sound cast, then any cast.
    let mut floor = Price::FREE;
    for ceiling in [Price::LIBERTY, Price::UNSOUND, Price::UNLIMITED] {
        if ceiling == Price::UNSOUND && !search.has_refused_below(ceiling) {
            continue;
        }
        if best.as_ref().is_some_and(|best| best.score.avoidable == 0 || ceiling == Price::UNLIMITED) {
            break;
        }
        search.start(ceiling);
        while let Some(price) = search.next_cast() {
            if price >= floor && improve(pair, &sync, model, &mut search, price, &mut best) {
                break;
            }
        }
        is_cut_short |= ceiling == Price::LIBERTY && search.is_cut_short();
        floor = if ceiling == Price::LIBERTY && !is_cut_short { ceiling } else { Price::FREE };
    }
    let best = best.expect("with no limit, the search has no dead end");

    let may_be_sound = best.score.damage > 0 || best.score.avoidable > 0 || best.score.breaks_dependency;
    let gave_up = is_cut_short && may_be_sound && !best.is_doomed && !search.is_damage_certain();
    let roles = best.roles.unwrap_or_else(|| search.into_roles());
    let mut verdict = best.verdict.unwrap_or_else(|| judge(pair, &sync, &roles, model).verdict);
    verdict.outcome.gave_up = gave_up;
    log::debug!(
        "cast {} roles: {:?}, {} violations, gave up: {gave_up}",
        roles.len(),
        best.score,
        verdict.outcome.violations.len()
    );
    (verdict, roles)
}

/// Judges the search's cast, and returns whether no other is worth looking for.
fn improve(
    pair: &Pair,
    sync: &SyncObjects,
    model: Model,
    search: &mut Search,
    price: Price,
    best: &mut Option<Best>,
) -> bool {
    if let Some(best) = best {
        best.verdict = None;
    }
    let judgement = judge(pair, sync, search.roles(), model);
    let (avoidable, Judgement { verdict, certain, .. }) = (judgement.avoidable(), judgement);
    let (harmful, is_amiss) = verdict.outcome.trouble();
    // Doubts are only followed up where there is no violation.
    let score = Score {
        damage: price.damage,
        avoidable,
        breaks_dependency: !verdict.broken.is_empty(),
        is_amiss: (is_amiss || verdict.ordering.lacks_dependencies) && harmful == 0,
        price,
    };
    if best.as_ref().is_some_and(|best| best.score <= score) {
        return false;
    }
    let is_clean = avoidable == 0 && !score.breaks_dependency && !score.is_amiss;
    search.lower_limit(if is_clean { price } else { Price::damage(price.damage.saturating_add(1)) });
    // A load that seems merged into an idle RMW's is more likely the only one that is made. Landings depend on which.
    let has = |play| search.roles().iter().any(|role| role.is_chosen && role.play == play);
    let is_likeliest = || price.oddity == 0 || !(has(Play::BarrierAndLoad) && has(Play::ReadAfterRead));
    let is_final = (is_clean && price.damage == 0 && is_likeliest()) || !search.may_go_on();
    let roles = if is_final { None } else { Some(search.roles().to_vec()) };
    *best = Some(Best { score, is_doomed: certain > 0, roles, verdict: Some(verdict) });
    is_final
}

struct Judgement {
    verdict: Verdict,
    /// How many harmful violations of the other rules every cast has, and how many are the cast's own damage.
    certain: usize,
    of_cast: usize,
}

impl Judgement {
    fn avoidable(&self) -> usize {
        self.verdict.outcome.trouble().0.saturating_sub(self.certain + self.of_cast + self.verdict.broken.len())
    }

    /// Where a plain store and a volatile one compete for one player, it is the plain one that a compiler has dropped.
    fn loses_volatile(&self) -> bool {
        self.verdict.outcome.violations.iter().any(|it| it.fault == Fault::LostVolatile && it.optimised.is_none())
    }

    /// Less is better.
    fn rank(&self) -> (usize, bool) {
        (self.avoidable(), self.loses_volatile())
    }
}

/// The search for cuts goes by prices that only mirror the rules. So before a violation stands, the rules themselves are
/// asked whether moving the cuts would remove it.
fn judge(whole: &Pair, sync: &SyncObjects, roles: &[Role], model: Model) -> Judgement {
    let first = judge_with(whole, sync, roles, model, None);
    if first.verdict.compiler_barriers.barriers.is_empty() || first.avoidable() == 0 {
        return first;
    }
    let cast = Cast::new(whole, sync, roles);
    let mut tries = RECUT_BUDGET / (whole.reference.actions().len() + whole.targets.len());
    let mut best = first;
    let (mut cuts, mut rank) = (best.verdict.compiler_barriers.clone(), best.rank());
    loop {
        let others = cuts.nearby(whole, &cast).take(tries).inspect(|_| tries -= 1);
        let mut judged = others.map(|other| judge_with(whole, sync, roles, model, Some(other)));
        let better = judged.find(|other| other.rank() < rank);
        drop(judged);
        let Some(better) = better else { return best };
        if better.avoidable() == 0 {
            return better;
        }
        (rank, cuts) = (better.rank(), better.verdict.compiler_barriers.clone());
        if best.loses_volatile() && !better.loses_volatile() {
            best = better;
        }
    }
}

fn judge_with(
    whole: &Pair,
    sync: &SyncObjects,
    roles: &[Role],
    model: Model,
    cuts: Option<CompilerBarriers>,
) -> Judgement {
    let (mut outcome, mut cast) = (Outcome::new(whole), Cast::new(whole, sync, roles));
    let compiler_barriers = cuts.unwrap_or_else(|| CompilerBarriers::place(whole, &cast));
    let cut = Cut::new(whole, sync, &cast);
    cut.exempt(&mut cast, &mut outcome);
    let (pair, cast) = (&Pair { targets: &whole.targets[..cut.end], ..*whole }, &cast);

    let damage = roles::record(pair, sync, cast, &mut outcome);
    let of_cast = outcome.violations.len();
    let windows = Windows::new(pair, cast, &compiler_barriers);
    let plain::Findings { survivors, mut certain } = plain::account(pair, cast, &windows, &cut, model, &mut outcome);
    let mut others = outcome.violations.split_off(of_cast);
    others.retain(|violation| !damage.explains(violation));
    outcome.violations.append(&mut others);

    let mut volatiles = Vec::new();
    if model != Model::Regions {
        let findings = volatile::check(pair, &windows, &cut, &mut outcome);
        (volatiles, certain) = (findings.played, certain + findings.certain);
    }
    let mut ordering = Ordering::default();
    let events = Events { pair, cast, volatiles: &volatiles };
    let unordered = barriers::check_pairs(&events, &windows, &outcome, &mut ordering);
    let overtaken = barriers::check_streaming_stores(pair, cast, &outcome);
    // One dropped barrier may have served both.
    let overtaken = overtaken.filter(|it| unordered.is_none_or(|other| other.reference != it.reference));
    outcome.violations.extend(unordered.into_iter().chain(overtaken));
    models::check(pair, cast, survivors.unwrap_or_default(), model, &mut outcome, &mut ordering);
    let broken = dependencies::check(&events, &windows, model, &mut outcome, &mut ordering);
    outcome.finish(pair);
    Judgement { verdict: Verdict { outcome, compiler_barriers, ordering, broken }, certain, of_cast }
}
