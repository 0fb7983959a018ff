//! What a visit puts into its harness.

use super::schemes::Reading;
use super::{Pacing, Parts, Writer};
use crate::witness::blocks::Link;
use crate::witness::home::Home;
use crate::witness::memory::Spot;
use crate::witness::plan::{Act, Gate, Timing, Visit, Wait};

const PTHREAD_RWLOCK_SIZE: u32 = 56;

/// The other thread's statements, and the same in words.
#[derive(Default)]
struct Turn {
    lines: Vec<String>,
    words: Vec<String>,
    /// It may find that its moment has gone by, and leave.
    may_give_up: bool,
}

impl Turn {
    fn wait_while(&mut self, condition: &str, is_lasting: bool) {
        let body = if is_lasting { "{}" } else { "if (__atomic_load_n(&@returned, __ATOMIC_RELAXED)) return 0;" };
        self.lines.push(format!("while ({condition}) {body}"));
        self.may_give_up |= !is_lasting;
    }
}

/// A location that the function never takes back must still hold the other thread's value when both are done.
fn is_read_back_by_main(visit: &Visit) -> bool {
    matches!((visit.act, visit.gate), (Act::Hold(_), Gate::Handshake { answer: None, .. }))
}

impl Writer<'_, '_> {
    pub fn visit(&mut self, visit: &Visit, pacing: Pacing, entry: &str) -> Parts {
        let (harness, hold) = match pacing {
            _ if matches!(visit.timing, Timing::Pinned(_)) => (include_str!("../harness/pinned.c"), ""),
            Pacing::Once => (include_str!("../harness/once.c"), "usleep(50000);"),
            Pacing::Race => (include_str!("../harness/race.c"), "@delay(3000);"),
            Pacing::Stepped => (include_str!("../harness/stepped.c"), "usleep(8000);"),
            Pacing::Interrupted => (include_str!("../harness/interrupted.c"), "usleep(600);"),
        };
        let (mut parts, mut turn) = (Parts::new(harness), self.turn(visit, hold));
        if turn.may_give_up {
            let flags =
                if turn.lines.iter().any(|it| it.contains("@returned")) { "@acted, @returned" } else { "@acted" };
            self.declare(format!("static int {flags};"));
            turn.lines.push("@acted = 1;".into());
            parts.reset.push(format!("{} = 0;", flags.replace(", ", " = ")));
            parts.after_call.extend(
                flags.contains("@returned").then(|| "__atomic_store_n(&@returned, 1, __ATOMIC_RELAXED);".into()),
            );
        }
        let mut readings = Vec::new();
        if is_read_back_by_main(visit) {
            readings.push(self.final_value(visit.spot));
        } else if !matches!(visit.act, Act::Write(_)) {
            self.declare(format!("static {} @seen;", self.widest(visit.spot).0));
            let label = format!("the other thread read {{}} from {}", self.name(visit.spot));
            readings.push(Reading { label, value: "@seen".into(), spot: visit.spot });
        }
        let skipped = 1 - readings.len();
        readings.extend(visit.observed.iter().map(|&spot| self.final_value(spot)));
        let allowed = visit.allowed.iter().map(|outcome| &outcome[skipped..]);
        let (mut guard, mut remark) = (turn.may_give_up.then_some("@acted"), "");
        if pacing == Pacing::Stepped && !matches!(visit.timing, Timing::Pinned(_)) {
            parts.pause.push(self.pause(visit.gate));
        }
        if let Timing::Pinned(wait) = visit.timing {
            parts.pause.push(format!("if (@paused || {}) return;", self.is_released(wait, false)));
            guard = Some("@paused");
            remark = " The call leaves no sign of whether it acquired in time, so it is held up after its release \
                        until the other thread is done.";
        }
        parts.check = self.check(guard, &readings, allowed);
        parts.argument = format!(
            "One thread calls `{entry}`. The other {}. No timing makes that a data race.{remark}",
            turn.words.join(", then "),
        );
        parts.other = turn.lines;
        parts
    }

    fn turn(&mut self, visit: &Visit, hold: &str) -> Turn {
        let mut turn = Turn::default();
        // The gate's own blocks can be acquired at once. The others are safe to look for only inside it.
        let (outer, inner): (Vec<Link>, Vec<Link>) =
            self.plan.links.iter().partition(|link| link.is_released && self.leads_to_gate(link, visit.gate));
        outer.iter().for_each(|link| self.follow(&mut turn, link, None));
        match visit.gate {
            Gate::Lock(lock) => {
                let is_rwlock = self.layout.object_at(lock.address).size == PTHREAD_RWLOCK_SIZE;
                let (kind, take) = if is_rwlock { ("rwlock", "wrlock") } else { ("mutex", "lock") };
                let argument = format!("((pthread_{kind}_t *){});", self.address(lock));
                let unlock = format!("pthread_{kind}_unlock{argument}");
                turn.lines.push(format!("pthread_{kind}_{take}{argument}"));
                turn.words.push(format!("takes the lock in `{}`", self.layout.object_at(lock.address).name));
                inner.iter().for_each(|link| self.follow(&mut turn, link, Some(&unlock)));
                self.act(&mut turn, visit.spot, visit.act, hold);
                turn.lines.push(unlock);
            }
            Gate::Handshake { wait, answer } => {
                // Following a link is itself a wait for its pointer.
                if let Some(wait) = wait.filter(|wait| outer.iter().all(|link| link.holder != wait.flag)) {
                    self.wait(&mut turn, wait);
                }
                inner.iter().for_each(|link| self.follow(&mut turn, link, None));
                let act = match visit.act {
                    Act::Hold(value) if is_read_back_by_main(visit) => Act::Write(value),
                    act => act,
                };
                self.act(&mut turn, visit.spot, act, hold);
                if let Some((flag, value)) = answer {
                    turn.lines.push(self.store(flag, value, "RELEASE"));
                    turn.words.push(format!("releases {} in `{}`", self.constant(flag, value), self.name(flag)));
                }
            }
        }
        turn
    }

    /// Whether the link's pointer is a flag of the gate, or is on the way to one.
    fn leads_to_gate(&self, link: &Link, gate: Gate) -> bool {
        let is_inside = |spot: Spot| self.layout.object_index(spot.address) == link.block;
        gate.flags().into_iter().any(|flag| flag == link.holder || is_inside(flag))
            || self.plan.links.iter().any(|next| is_inside(next.holder) && self.leads_to_gate(next, gate))
    }

    /// Under a lock it cannot wait, and leaves with `unlock` if the block is not there yet.
    fn follow(&mut self, turn: &mut Turn, link: &Link, unlock: Option<&str>) {
        let block = self.block(link.block);
        self.declare(format!("static char *{block};"));
        let is_null = format!("!({block} = {})", self.load_pointer(link.holder));
        match unlock {
            Some(unlock) => turn.lines.push(format!("if ({is_null}) {{ {unlock} return 0; }}")),
            None => turn.wait_while(&is_null, link.is_lasting),
        }
        turn.may_give_up |= unlock.is_some();
        let offset = self.stage.blocks.offset_of_pointer(link.block);
        turn.lines.extend((offset > 0).then(|| format!("{block} -= {offset};")));
        turn.words.push(format!("follows the pointer that the call publishes in `{}`", self.name(link.holder)));
    }

    /// Whether the awaited release has been made: `is` it there, or is it not?
    fn is_released(&mut self, Wait { flag, value, .. }: Wait, is: bool) -> String {
        let Some(value) = value else { return format!("{}{}", if is { "" } else { "!" }, self.load_pointer(flag)) };
        let load = self.load(flag, "ACQUIRE");
        self.compare(flag, &load, is, value)
    }

    /// What the trap's handler does. Before the release the other thread could do nothing, so those steps do not count.
    fn pause(&mut self, gate: Gate) -> String {
        let condition = match gate {
            Gate::Handshake { wait: Some(wait), .. } if !matches!(self.stage.home(wait.flag), Home::Published(_)) => {
                self.is_released(wait, true) + " && "
            }
            _ => String::new(),
        };
        format!("if ({condition}@steps-- == 0) __atomic_store_n(&@paused, 1, __ATOMIC_RELAXED), usleep(3000);")
    }

    fn wait(&mut self, turn: &mut Turn, wait: Wait) {
        turn.wait_while(&self.is_released(wait, false), wait.is_lasting);
        let awaited = wait.value.map_or("a pointer".into(), |value| self.constant(wait.flag, value));
        turn.words.push(format!("acquires {awaited} from `{}`", self.name(wait.flag)));
    }

    fn act(&mut self, turn: &mut Turn, spot: Spot, act: Act, hold: &str) {
        let name = self.name(spot);
        let (lines, words) = match act {
            Act::Read => (vec![format!("@seen = {};", self.read(spot))], format!("reads `{name}`")),
            Act::Write(value) => {
                (vec![self.write(spot, value)], format!("writes {} to `{name}`", self.constant(spot, value)))
            }
            Act::Hold(value) => (
                vec![self.write(spot, value), hold.into(), format!("@seen = {};", self.read(spot))],
                format!("writes {} to `{name}` and reads it back", self.constant(spot, value)),
            ),
            Act::Exchange(value) => (
                vec![format!("@seen = {};", self.atomic("exchange_n", spot, Some(value), "SEQ_CST"))],
                format!("exchanges {} into `{name}` atomically", self.constant(spot, value)),
            ),
        };
        turn.lines.extend(lines);
        turn.words.push(words);
    }
}
