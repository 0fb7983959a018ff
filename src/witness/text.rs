//! Writes a plan out as C that is also C++: the program as it is, then a harness from `harness/`.

use super::blocks::{self, Home};
use super::plan::{Act, Gate, Ordering, Plan, Scheme};
use super::stage::{Spot, Stage};
use crate::source::bundle::{self, Part};
use cmmfuzz_model::Layout;
use cmmfuzz_tracer::ValueType;
use std::collections::BTreeSet;

const PROLOGUE: &str = "#ifndef _GNU_SOURCE\n#define _GNU_SOURCE\n#endif\n";
/// Keeps the program's own `main` out of the way.
const RENAMED_MAIN: &str = "witness_program_main";
const PTHREAD_RWLOCK_SIZE: u32 = 56;

pub struct Text {
    pub source: String,
    pub argument: String,
}

struct Writer<'a, 'b> {
    stage: &'a mut Stage<'b>,
    layout: &'a Layout,
    declarations: BTreeSet<String>,
}

/// The parts of a harness that depend on the scheme.
#[derive(Default)]
struct Parts {
    harness: &'static str,
    other: Vec<String>,
    check: Vec<String>,
    argument: String,
}

/// The harness goes at the end of the file with index `host`, which must declare all that it uses.
pub fn write(stage: &mut Stage, plan: &Plan, files: &[Part], host: usize) -> Text {
    let build = stage.build.clone();
    let layout = stage.layout.clone();
    let mut writer = Writer { stage, layout: &layout, declarations: BTreeSet::new() };
    let function = &build.functions()[writer.stage.entry];
    let mut parts = writer.parts(&plan.scheme, &function.name);
    if let Some((object, holder)) = plan.published.and_then(|it| Some((it, writer.stage.blocks.holder(it)?))) {
        let holder = Spot { address: holder, size: 8 };
        let (declaration, lines) =
            blocks::acquiring(&writer.address(holder), writer.stage.blocks.offset_of_pointer(object));
        writer.declarations.insert(declaration);
        parts.other.splice(..0, lines);
        parts.argument +=
            &format!(" It first acquires the address that the call publishes in `{}`.", writer.name(holder));
    }
    let (setup, reset) = writer.state(plan);
    let call = writer.call_entry(plan) + ";";
    let harness = format!("{}\n{}", include_str!("harness/common.c"), parts.harness);
    let declarations: Vec<_> = writer.declarations.into_iter().collect();
    let slots = [
        ("@DECLARATIONS@", declarations),
        ("@SETUP@", setup),
        ("@RESET@", reset),
        ("@CALL@", vec![call]),
        ("@OTHER@", parts.other),
        ("@CHECK@", parts.check),
    ];
    let fill = |line: &str| match slots.iter().find(|(slot, _)| *slot == line.trim()) {
        Some((slot, lines)) => lines.iter().map(|text| line.replace(slot, text) + "\n").collect(),
        None => format!("{line}\n"),
    };
    let without_main = |program: &str| match build.functions().iter().any(|function| function.name == "main") {
        true => format!("#define main {RENAMED_MAIN}\n{}\n#undef main", program.trim_end()),
        false => program.trim_end().to_owned(),
    };
    let harness: String = harness.lines().map(fill).collect();
    let mut files: Vec<_> = files.iter().map(|file| Part { text: without_main(&file.text), ..*file }).collect();
    files[host].text = format!("{PROLOGUE}\n{}\n\n{}{harness}", files[host].text, comment(&parts.argument));
    Text { source: bundle::join(&files), argument: parts.argument }
}

fn comment(text: &str) -> String {
    let mut lines = vec![String::from("/*")];
    for word in text.replace('`', "").replace("*/", "* /").split(' ') {
        if lines.last().is_some_and(|line| line.len() + word.len() > 110) {
            lines.push("  ".into());
        }
        lines.last_mut().into_iter().for_each(|line| line.extend([" ", word]));
    }
    lines.join("\n") + " */\n"
}

fn calling(function: &str, arguments: &[String]) -> String {
    format!("WITNESS_CALL({})({})", if function == "main" { RENAMED_MAIN } else { function }, arguments.join(", "))
}

fn literal(value: u64) -> String {
    if value < 1000 { value.to_string() } else { format!("{value:#x}") }
}

/// Prints `message`, which may hold conversions for `arguments`, and returns 1.
fn forbid(message: &str, arguments: &str) -> [String; 2] {
    [format!("printf(\"forbidden: {message}\\n\", {arguments});"), "return 1;".into()]
}

fn forbid_if(condition: &str, message: &str, arguments: &str) -> Vec<String> {
    let body = forbid(message, arguments).map(|line| format!("    {line}"));
    [&[format!("if ({condition}) {{")], &body[..], &["}".into()]].concat()
}

impl Writer<'_, '_> {
    fn name(&self, spot: Spot) -> String {
        self.layout.locate(spot.address, spot.size).0.replace(['"', '\\', '%'], "")
    }

    fn address(&self, spot: Spot) -> String {
        let start = blocks::start(&self.stage.blocks, self.layout.object_index(spot.address));
        match spot.address - self.layout.object_at(spot.address).start {
            0 => start,
            offset => format!("((char *){start} + {offset})"),
        }
    }

    /// With the arguments that the setup gives, and 1 for any other number.
    fn call_entry(&mut self, plan: &Plan) -> String {
        let (function, blocks) = (&self.stage.build.functions()[self.stage.entry], &self.stage.blocks);
        let mut arguments = Vec::<String>::new();
        for (parameter, object) in function.parameters.iter().zip(&self.layout.objects()[blocks.first_object()..]) {
            let spot = Spot::cell_at(self.layout, object.start);
            let set = plan.setup.values.get(&spot).copied();
            let target = blocks::made_up(blocks).find(|(_, holder)| *holder == object.start);
            arguments.push(match (parameter, set) {
                (ValueType::Pointer { .. }, Some(alias @ 1..)) if alias as usize <= arguments.len() => {
                    arguments[alias as usize - 1].clone()
                }
                (ValueType::Pointer { .. }, _) => {
                    target.map_or("0".into(), |(it, _)| format!("(void *){}", blocks::start(blocks, it)))
                }
                (ValueType::Float { size: 4 }, Some(bits)) => format!("{:?}", f32::from_bits(bits as u32)),
                (ValueType::Float { .. }, Some(bits)) => format!("{:?}", f64::from_bits(bits)),
                (_, set) => literal(set.unwrap_or(1)),
            });
        }
        calling(&function.name, &arguments)
    }

    /// The arguments are those that the tracer passes.
    fn call(&mut self, function: &str, argument: i64) -> String {
        let build = self.stage.build.clone();
        let parameters = build.functions().iter().filter(|it| it.name == function).flat_map(|it| &it.parameters);
        let arguments = parameters.map(|parameter| match parameter {
            ValueType::Bool => (argument & 1).to_string(),
            ValueType::Float { .. } => (argument as i16).to_string(),
            ValueType::Integer { .. } if argument == i64::MIN => "-0x7fffffffffffffff - 1".into(),
            ValueType::Integer { .. } => argument.to_string(),
            ValueType::Pointer { pointee: 1.. } => format!("(void *)(long long[64]){{{argument}}}"),
            _ => "(void *)(long long[64]){0}".into(),
        });
        calling(function, &arguments.collect::<Vec<_>>())
    }

    fn masked(&self, spot: Spot, value: String) -> String {
        let mask = spot.mask(self.layout);
        if mask.count_ones() == 8 * spot.size { value } else { format!("({value} & {mask:#x})") }
    }

    fn read(&mut self, spot: Spot) -> String {
        if spot.is_exported(self.layout) {
            return self.masked(spot, format!("witness_read({}, {})", self.address(spot), spot.size));
        }
        let getter = self.stage.accessors(spot).getter.unwrap_or_default();
        let call = self.call(&getter, 0);
        format!("({{ __typeof__({getter}()) witness_got = {call}; witness_read(&witness_got, {}); }})", spot.size)
    }

    fn write(&mut self, spot: Spot, value: u64) -> String {
        if spot.is_exported(self.layout) {
            return format!("witness_write({}, {}, {});", self.address(spot), spot.size, literal(value));
        }
        let setter = self.stage.accessors(spot).setter.unwrap_or_default();
        self.call(&setter, spot.decode(self.layout, value).unwrap_or(0)) + ";"
    }

    /// A call of the builtin `__atomic_<operation>`.
    fn atomic(&mut self, operation: &str, spot: Spot, operand: Option<u64>, order: &str) -> String {
        let bits = 8 * spot.size;
        self.declarations.insert(format!("typedef __UINT{bits}_TYPE__ __attribute__((may_alias)) witness_u{bits};"));
        let operand = operand.map(|value| literal(value) + ", ").unwrap_or_default();
        let call =
            format!("__atomic_{operation}((witness_u{bits} *){}, {operand}__ATOMIC_{order})", self.address(spot));
        if operation == "store_n" { call + ";" } else { self.masked(spot, call) }
    }

    /// The statements that make the initial state, and those that restore it.
    fn state(&mut self, plan: &Plan) -> (Vec<String>, Vec<String>) {
        let layout = self.layout;
        let mut setup = Vec::new();
        for (object, holder) in
            blocks::made_up(&self.stage.blocks).filter(|(object, _)| *object < layout.objects().len())
        {
            let (name, size) = (blocks::start(&self.stage.blocks, object), layout.objects()[object].size);
            self.declarations.insert(format!("static char {name}[{size}] __attribute__((aligned(64)));"));
            let holder = Spot { address: holder, size: 8 };
            if self.stage.home(holder) == Home::MadeUp {
                setup.push(format!("witness_write({}, 8, (witness_bits){name});", self.address(holder)));
            }
        }
        let in_memory = plan.setup.values.iter().filter(|(spot, _)| self.stage.home(**spot) != Home::Parameter);
        let (exported, statics): (Vec<_>, Vec<_>) = in_memory.partition(|it| it.0.is_exported(layout));
        setup.extend(exported.into_iter().map(|(&spot, &value)| self.write(spot, value)));
        setup.extend(plan.setup.calls.iter().map(|(function, argument)| self.call(function, *argument) + ";"));
        setup.extend(statics.into_iter().map(|(&spot, &value)| self.write(spot, value)));

        let (mut reset, mut spans, mut watched) = (Vec::new(), Vec::<Spot>::new(), 0..0);
        if let Scheme::Watch { spot, is_atomic: true, allowed } = &plan.scheme {
            reset.push(self.atomic("store_n", *spot, Some(allowed[0]), "RELAXED"));
            watched = spot.address..spot.address + spot.size;
        }
        for (&spot, &value) in plan.dirty.iter().filter(|(spot, _)| !watched.contains(&spot.address)) {
            let is_next = |last: &Spot| {
                last.address + last.size == spot.address && layout.object_at(spot.address).start != spot.address
            };
            match spans.last_mut() {
                _ if !spot.is_exported(layout) => reset.push(self.write(spot, value)),
                Some(last) if is_next(last) => last.size += spot.size,
                _ => spans.push(spot),
            }
        }
        for (index, span) in spans.into_iter().enumerate() {
            let (saved, address, size) = (format!("witness_saved{index}"), self.address(span), span.size);
            self.declarations.insert(format!("static char {saved}[{size}];"));
            setup.push(format!("__builtin_memcpy({saved}, (void *){address}, {size});"));
            reset.push(format!("__builtin_memcpy((void *){address}, {saved}, {size});"));
        }
        (setup, reset)
    }

    fn parts(&mut self, scheme: &Scheme, entry: &str) -> Parts {
        match scheme {
            Scheme::Overwrite { victim } => self.overwrite(*victim, entry),
            Scheme::Watch { spot, is_atomic, allowed } => self.watch(*spot, *is_atomic, allowed, entry),
            Scheme::Buffering(ordering) => self.buffering(*ordering, entry),
            Scheme::Visit { spot, act, gate, observed, allowed } => {
                let (other, argument) = self.visit(*spot, *act, *gate, entry);
                let check = self.check(*spot, *act, observed, allowed);
                Parts { harness: include_str!("harness/visit.c"), other, check, argument }
            }
        }
    }

    fn overwrite(&mut self, victim: Spot, entry: &str) -> Parts {
        let (name, mask) = (self.name(victim), victim.mask(self.layout));
        let one =
            if victim.is_exported(self.layout) { mask & mask.wrapping_neg() } else { victim.encode(self.layout, 1) };
        let mut other = Vec::new();
        for value in [one, 0] {
            let changed = format!("{} != {}", self.read(victim), literal(value));
            other.extend([
                self.write(victim, value),
                "for (int witness_look = 0; witness_look < 20; witness_look++)".into(),
            ]);
            let lost = forbid_if(&changed, "%s changed, though only this thread writes it", &format!("\"{name}\""));
            other.extend(lost.into_iter().map(|line| format!("    {line}")));
        }
        let argument = format!(
            "One thread calls `{entry}` again and again, from a state in which the source does not touch `{name}`. So \
             the other thread has `{name}` to itself, and must always read back what it last wrote there."
        );
        Parts { harness: include_str!("harness/repeat.c"), other, argument, ..Parts::default() }
    }

    fn watch(&mut self, spot: Spot, is_atomic: bool, allowed: &[u64], entry: &str) -> Parts {
        let name = self.name(spot);
        let read = if is_atomic { self.atomic("load_n", spot, None, "RELAXED") } else { self.read(spot) };
        let unlike: Vec<_> = allowed.iter().map(|value| format!("witness_seen != {}", literal(*value))).collect();
        let mut other = vec![format!("witness_bits witness_seen = {read};")];
        other.extend(forbid_if(
            &unlike.join(" && "),
            &format!("{name} held %#llx, which nobody wrote"),
            "witness_seen",
        ));
        let argument = format!(
            "One thread calls `{entry}` again and again from one state, while the other reads `{name}`, which {}. The \
             reader may see only {}.",
            if is_atomic { "is atomic" } else { "the source only reads" },
            allowed.iter().map(|value| literal(*value)).collect::<Vec<_>>().join(" or "),
        );
        Parts { harness: include_str!("harness/repeat.c"), other, argument, ..Parts::default() }
    }

    fn buffering(&mut self, ordering: Ordering, entry: &str) -> Parts {
        let mine = "witness_missed = !__atomic_load_n(&witness_mine, __ATOMIC_SEQ_CST);".to_owned();
        let missed = |read: String, old: u64| vec![format!("witness_missed = {read} == {};", literal(old))];
        let (other, reason) = match ordering {
            Ordering::Fence => (vec![mine], "has a seq_cst fence, which orders the store before the call".into()),
            Ordering::Through(spot) => (
                vec![format!("(void){};", self.atomic("fetch_add", spot, Some(0), "SEQ_CST")), mine],
                format!(
                    "comes after a store, and both threads acquire and release in a read-modify-write of `{}`",
                    self.name(spot)
                ),
            ),
            Ordering::Store((spot, old)) => (
                missed(self.atomic("load_n", spot, None, "SEQ_CST"), old),
                format!("stores to `{}`, with seq_cst order or before a seq_cst fence", self.name(spot)),
            ),
            Ordering::Exchange((spot, old)) => (
                missed(self.atomic("fetch_add", spot, Some(0), "SEQ_CST"), old),
                format!("acquires through its read-modify-write of `{}`, if the other's came first", self.name(spot)),
            ),
        };
        let argument = format!(
            "This is the store-buffering test. One thread calls `{entry}` and then loads a flag; the other sets the flag \
             and then looks for the first thread's store. The call {reason}. So one at least must see the other's store."
        );
        Parts { harness: include_str!("harness/buffering.c"), other, argument, ..Parts::default() }
    }

    fn visit(&mut self, spot: Spot, act: Act, gate: Gate, entry: &str) -> (Vec<String>, String) {
        let name = self.name(spot);
        let (mut lines, deed) = match act {
            Act::Nothing => (Vec::new(), "does nothing, since the fault shows once the call returns".into()),
            Act::Read => (vec![format!("witness_seen = {};", self.read(spot))], format!("reads `{name}`")),
            Act::Write(value) => (vec![self.write(spot, value)], format!("writes {} to `{name}`", literal(value))),
            Act::Hold(value) => {
                let wait =
                    "for (int witness_wait = 0; witness_wait < 20 && witness_let_run(); witness_wait++) {}".into();
                let lines = vec![self.write(spot, value), wait, format!("witness_seen = {};", self.read(spot))];
                (lines, format!("writes {} to `{name}` and reads it back", literal(value)))
            }
            Act::Exchange(value) => (
                vec![format!("witness_seen = {};", self.atomic("exchange_n", spot, Some(value), "SEQ_CST"))],
                format!("exchanges {} into `{name}` atomically", literal(value)),
            ),
        };
        let mut steps = vec![deed];
        match gate {
            Gate::Lock(lock) => {
                let is_rwlock = self.layout.object_at(lock.address).size == PTHREAD_RWLOCK_SIZE;
                let (kind, take) = if is_rwlock { ("rwlock", "wrlock") } else { ("mutex", "lock") };
                let call = |verb: &str| format!("pthread_{kind}_{verb}((pthread_{kind}_t *){});", self.address(lock));
                lines = [vec![call(take)], lines, vec![call("unlock")]].concat();
                steps[0] += &format!(" while it holds the lock in `{}`", self.layout.object_at(lock.address).name);
            }
            Gate::Handshake { wait, answer } => {
                if let Some((flag, value)) = wait {
                    let test =
                        format!("while ({} != {})", self.atomic("load_n", flag, None, "ACQUIRE"), literal(value));
                    lines.splice(..0, [test, "    if (!witness_let_run())".into(), "        return 0;".into()]);
                    steps.insert(
                        0,
                        format!("acquires the {} that the call releases in `{}`", literal(value), self.name(flag)),
                    );
                }
                if let Some((flag, value)) = answer {
                    lines.push(self.atomic("store_n", flag, Some(value), "RELEASE"));
                    steps.push(format!("releases {} in `{}`", literal(value), self.name(flag)));
                }
            }
        }
        let argument = format!(
            "In each round one thread calls `{entry}`, and the other {}. Whenever it does so, the source makes no access \
             that races with it. The outcomes allowed are those of the unoptimised code over all such timings.",
            steps.join(", then "),
        );
        (lines, argument)
    }

    fn check(&mut self, spot: Spot, act: Act, observed: &[Spot], allowed: &BTreeSet<Vec<u64>>) -> Vec<String> {
        let first = match act {
            Act::Write(_) => None,
            Act::Nothing => Some((format!("{} ends as", self.name(spot)), self.read(spot))),
            _ => Some((format!("the other thread read {} =", self.name(spot)), "witness_seen".into())),
        };
        let skipped = usize::from(first.is_none());
        let finals = observed.iter().map(|&spot| (format!("{} ends as", self.name(spot)), self.read(spot)));
        let (labels, reads): (Vec<_>, Vec<_>) = first.into_iter().chain(finals).unzip();
        let variables: Vec<_> = (0..reads.len()).map(|index| format!("witness_{index}")).collect();
        let mut lines: Vec<_> =
            variables.iter().zip(reads).map(|(it, read)| format!("witness_bits {it} = {read};")).collect();
        for outcome in allowed {
            let tests =
                variables.iter().zip(&outcome[skipped..]).map(|(it, value)| format!("{it} == {}", literal(*value)));
            lines.extend([format!("if ({})", tests.collect::<Vec<_>>().join(" && ")), "    return 0;".into()]);
        }
        let message: Vec<_> = labels.iter().map(|label| format!("{label} %#llx")).collect();
        lines.extend(forbid(&message.join(", and "), &variables.join(", ")));
        lines
    }
}
