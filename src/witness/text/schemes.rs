//! What each scheme but a visit puts into its harness.

use super::access::literal;
use super::{Parts, Writer};
use crate::witness::memory::Spot;
use crate::witness::plan::{Ordering, Signal};

/// A value that is checked: what the message calls it, its expression, and where it was read.
pub struct Reading {
    pub label: String,
    pub value: String,
    pub spot: Spot,
}

pub const WIDTH: usize = 100;

pub fn indented(lines: impl IntoIterator<Item = String>) -> impl Iterator<Item = String> {
    lines.into_iter().map(|line| format!("    {line}"))
}

impl Writer<'_, '_> {
    /// Ends the program with status 1 if `guard` holds and the readings are none of the `allowed` outcomes.
    pub fn check<'o>(
        &self,
        guard: Option<&str>,
        readings: &[Reading],
        allowed: impl IntoIterator<Item = &'o [u64]>,
    ) -> Vec<String> {
        let differs = |outcome: &[u64]| match readings {
            [only] => self.compare(only.spot, &only.value, false, outcome[0]),
            _ => {
                let tests =
                    readings.iter().zip(outcome).map(|(it, bits)| self.compare(it.spot, &it.value, true, *bits));
                format!("!({})", tests.collect::<Vec<_>>().join(" && "))
            }
        };
        let mut lines = Vec::<String>::new();
        for test in guard.map(String::from).into_iter().chain(allowed.into_iter().map(differs)) {
            match lines.last_mut() {
                None => lines.push(format!("if ({test}")),
                Some(line) if line.len() + test.len() < WIDTH => *line += &format!(" && {test}"),
                Some(_) => lines.push(format!("    && {test}")),
            }
        }
        lines.last_mut().into_iter().for_each(|line| line.push(')'));
        let said: Vec<_> = readings.iter().map(|it| it.label.replace("{}", self.widest(it.spot).1)).collect();
        let values: String = readings.iter().map(|it| format!(", ({}){}", self.widest(it.spot).0, it.value)).collect();
        lines.push(format!("    printf(\"forbidden: {}\\n\"{values}), exit(1);", said.join(", and ")));
        lines
    }

    pub fn final_value(&mut self, spot: Spot) -> Reading {
        Reading { label: format!("{} ends as {{}}", self.name(spot)), value: self.read(spot), spot }
    }

    pub fn alone(&mut self, expected: Option<Signal>, entry: &str) -> Parts {
        let mut parts = Parts::new(include_str!("../harness/alone.c"));
        let Some((spot, value)) = expected else {
            parts.before_call.push("alarm(3);".into());
            parts.argument = format!("No second thread is needed: `{entry}` must return, and it crashes or hangs.");
            return parts;
        };
        for link in &self.plan.links {
            let pointer = format!("char *{} = *(char **){}", self.block(link.block), self.address(link.holder));
            parts.check.push(match self.stage.blocks.offset_of_pointer(link.block) {
                0 => format!("{pointer};"),
                offset => format!("{pointer} - {offset};"),
            });
        }
        let reading = self.final_value(spot);
        parts.check.extend(self.check(None, &[reading], [&[value][..]]));
        let (name, value) = (self.name(spot), self.constant(spot, value));
        parts.argument = format!("No second thread is needed: one call of `{entry}` must leave {value} in `{name}`.");
        parts
    }

    pub fn twice(&mut self, (word, free): Signal, (spot, value): Signal, entry: &str) -> Parts {
        let (mut parts, load) = (Parts::new(include_str!("../harness/pinned.c")), self.load(word, "RELAXED"));
        parts.pause = vec![
            "static int @was_held;".into(),
            format!("if ({}) {{ @was_held = 1; return; }}", self.compare(word, &load, false, free)),
            "if (@paused || !@was_held) return;".into(),
        ];
        parts.other =
            vec!["while (!&@sanitizer && !__atomic_load_n(&@paused, __ATOMIC_RELAXED)) {}".into(), "@call();".into()];
        let reading = self.final_value(spot);
        parts.check = self.check(Some("@paused"), &[reading], [&[value][..]]);
        parts.argument = format!(
            "Two threads call `{entry}`, which guards its data with the spin lock `{}`. The first is held up when it has \
             given the lock back, until the second is done. The source then leaves {} in `{}`.",
            self.layout.object_at(word.address).name,
            self.constant(spot, value),
            self.name(spot),
        );
        parts
    }

    pub fn overwrite(&mut self, victim: Spot, bits: u64, entry: &str) -> Parts {
        let (name, mut parts) = (self.name(victim), Parts::new(include_str!("../harness/repeat.c")));
        let label = format!("{name} became {{}}, though only this thread writes it");
        let reading = [Reading { label, value: "@seen".into(), spot: victim }];
        self.declare(format!("static {} @seen;", self.widest(victim).0));
        parts.other.push("while (!__atomic_load_n(&@stop, __ATOMIC_RELAXED)) {".into());
        for value in [bits, 0] {
            let turn = format!("{} @delay(100); @seen = {};", self.write(victim, value), self.read(victim));
            parts.other.extend(indented([turn].into_iter().chain(self.check(None, &reading, [&[value][..]]))));
        }
        parts.other.push("}".into());
        parts.argument = format!(
            "One thread calls `{entry}` again and again, from a state in which the source does not touch `{name}`. So \
             the other thread has `{name}` to itself, and must always read back what it last wrote there."
        );
        parts
    }

    pub fn watch(&mut self, spot: Spot, is_atomic: bool, allowed: &[u64], entry: &str) -> Parts {
        let (name, mut parts) = (self.name(spot), Parts::new(include_str!("../harness/repeat.c")));
        let read = if is_atomic { self.load(spot, "RELAXED") } else { self.read(spot) };
        let reading = Reading { label: format!("{name} held {{}}, which nobody wrote"), value: "@seen".into(), spot };
        let mut turn = Vec::from_iter((!is_atomic).then(|| "@delay(1);".into()));
        turn.push(format!("{} @seen = {read};", self.widest(spot).0));
        turn.extend(self.check(None, &[reading], allowed.chunks(1)));
        parts.other = ["while (!__atomic_load_n(&@stop, __ATOMIC_RELAXED)) {".into()]
            .into_iter()
            .chain(indented(turn))
            .chain(["}".into()])
            .collect();
        parts.argument = format!(
            "One thread calls `{entry}` again and again from one state, while the other reads `{name}`, which {}. The \
             reader may see only {}.",
            if is_atomic { "is atomic" } else { "the source only reads" },
            allowed.iter().map(|value| literal(*value)).collect::<Vec<_>>().join(" or "),
        );
        parts
    }

    pub fn buffering(&mut self, ordering: Ordering, entry: &str) -> Parts {
        let mut parts = Parts::new(include_str!("../harness/buffering.c"));
        let mine = "@missed = !__atomic_load_n(&@mine, __ATOMIC_SEQ_CST);".to_owned();
        let reason = match ordering {
            Ordering::Fence => {
                parts.other.push(mine);
                "The call's seq_cst fence orders the store before it".into()
            }
            Ordering::Through { spot, releases, acquires } => {
                parts.other = vec![format!("(void){};", self.atomic("fetch_add", spot, Some(0), "SEQ_CST")), mine];
                parts.before_call.extend((!releases).then(|| "__atomic_thread_fence(__ATOMIC_RELEASE);".into()));
                parts.after_call.extend((!acquires).then(|| "__atomic_thread_fence(__ATOMIC_ACQUIRE);".into()));
                format!("Of the two read-modify-writes of `{}`, the later acquires from the earlier", self.name(spot))
            }
            Ordering::Store((spot, old)) => {
                let load = self.load(spot, "SEQ_CST");
                parts.other.push(format!("@missed = {};", self.compare(spot, &load, true, old)));
                format!("The call stores to `{}`, with seq_cst order or before a seq_cst fence", self.name(spot))
            }
        };
        parts.argument = format!(
            "This is the store-buffering test, with `{entry}` between one thread's store and its load. {reason}, so one \
             thread at least must see the other's store. It needs two cores."
        );
        parts
    }
}
