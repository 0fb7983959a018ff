//! Text to traces. Two traces are read together, because they must share one layout.

use super::{ANNOTATIONS, CLASSES, HEADER, LINKS, MACHINE_LINKS, OPS, PAIRS, VERSIONS, value_for};
use crate::shape::byte_mask;
use crate::{
    Action, Address, AddressMap, Cell, Class, Dependency, Layout, Link, Member, NOWHERE, Op, Order, Qualifiers, Shape,
    Trace, Volatility,
};
use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Parsed pointers are made up: object number `n` lies at `FIRST_OBJECT + n * OBJECT_SPACING`.
const PRIVATE_POINTER: u64 = 0x5a5a_0000_0000;
const FIRST_OBJECT: u64 = PRIVATE_POINTER + OBJECT_SPACING;
const OBJECT_SPACING: u64 = 2 * Layout::MAX_BYTES as u64;

pub struct TraceText<'a> {
    pub name: &'a str,
    pub text: &'a str,
}

#[derive(Debug, thiserror::Error)]
#[error("{file}:{line}: {problem}")]
pub struct ParseError {
    pub file: String,
    pub line: usize,
    pub problem: String,
}

type Parsed<T> = Result<T, String>;

impl<'a> TraceText<'a> {
    /// Hands each line after the header to `visit`, as its number and its words.
    fn each_line(&self, mut visit: impl FnMut(usize, &[&'a str]) -> Parsed<()>) -> Result<(), ParseError> {
        let error = |line, problem| ParseError { file: self.name.into(), line, problem };
        let no_header =
            || format!("not a trace: it must start with `{HEADER} {}`, as `cmmfuzz trace` writes it", VERSIONS[0]);
        let separator = if self.text.contains('\n') { '\n' } else { '\r' };
        let (mut words, mut started) = (Vec::new(), false);
        for (number, line) in (1..).zip(self.text.split(separator)) {
            words.clear();
            words.extend(line.split('#').next().unwrap_or("").split_whitespace());
            match words[..] {
                [] => {}
                _ if started => visit(number, &words).map_err(|problem| error(number, problem))?,
                [HEADER, version] if VERSIONS.contains(&version) => started = true,
                [HEADER, other] => {
                    return Err(error(number, format!("trace format {other} is not known here; upgrade cmmfuzz")));
                }
                _ => return Err(error(number, no_header())),
            }
        }
        if started { Ok(()) } else { Err(error(1, no_header())) }
    }
}

fn count(word: &str, what: &str) -> Parsed<u32> {
    let number = word.parse().ok().filter(|number| *number <= Layout::MAX_BYTES);
    number.ok_or_else(|| format!("`{word}` is not {what}: expected a number up to {}", Layout::MAX_BYTES))
}

fn split_offset(word: &str) -> Parsed<(&str, u32)> {
    word.rsplit_once('+').map_or(Ok((word, 0)), |(name, offset)| Ok((name, count(offset, "an offset")?)))
}

fn integer(word: &str) -> Parsed<i128> {
    let number = word.strip_prefix("0x").map_or_else(|| word.parse(), |hex| i128::from_str_radix(hex, 16));
    number.map_err(|_| format!("`{word}` is not a value: expected an integer, `&object` or `_`"))
}

#[derive(Default)]
struct Declared {
    size: u32,
    /// By offset. An object with none was never declared, and is read as plain bytes.
    members: BTreeMap<u32, Member>,
    /// The size of an undeclared object's first access, which is taken for the size of its elements.
    element: u32,
}

#[derive(Default)]
struct Declarations<'a> {
    objects: BTreeMap<&'a str, Declared>,
    /// A location's object, and its offset there.
    locations: HashMap<&'a str, (&'a str, u32)>,
}

impl<'a> Declarations<'a> {
    fn declare(&mut self, words: &[&'a str]) -> Parsed<()> {
        match *words {
            ["object", name, size] => {
                let object = self.objects.entry(name).or_default();
                object.size = object.size.max(count(size, "a size")?);
            }
            ["object", ..] => return Err("expected `object NAME SIZE`".into()),
            ["location", name, object, offset, size, class, ref flags @ ..] => {
                let (offset, size) = (count(offset, "an offset")?, count(size, "a size")?);
                let (name, within) = split_offset(name)?;
                let class =
                    value_for(&CLASSES, class).ok_or_else(|| format!("`{class}` is not a class of location"))?;
                let declared =
                    self.objects.get_mut(object).ok_or_else(|| format!("no `object {object}` line before"))?;
                if !(1..=8).contains(&size) || offset + size > declared.size || within > offset {
                    return Err(format!("`{name}` must be 1 to 8 bytes inside `{object}`"));
                }
                let path = name.strip_prefix(object).unwrap_or("").to_string();
                declared.members.insert(offset, Member { path, offset, shape: scalar(class, size, flags)? });
                self.locations.insert(name, (object, offset - within));
            }
            ["location", ..] => return Err("expected `location NAME OBJECT OFFSET SIZE CLASS`".into()),
            _ => {}
        }
        Ok(())
    }

    /// Makes room for the names that a line uses without declaring them.
    fn imply(&mut self, words: &[&'a str]) -> Parsed<()> {
        let [verb, place, rest @ ..] = words else { return Ok(()) };
        if matches!(*verb, "object" | "location" | "hardware" | "dependencies" | "depends") || *place == "(private)" {
            return Ok(());
        }
        let (name, offset) = split_offset(place)?;
        if !self.locations.contains_key(name) {
            let size = rest.first().map_or(Ok(1), |size| count(size, "a size"))?;
            let object = self.objects.entry(name).or_default();
            object.size = object.size.max(offset + size);
            if object.element == 0 {
                object.element = size.clamp(1, 8);
            }
        }
        for target in rest.iter().flat_map(|word| word.split(',')).filter_map(|value| value.strip_prefix('&')) {
            let (name, offset) = split_offset(target)?;
            let object = self.objects.entry(name).or_default();
            object.size = object.size.max(offset).max(1);
        }
        Ok(())
    }
}

fn scalar(class: Class, size: u32, flags: &[&str]) -> Parsed<Arc<Shape>> {
    let (mut mask, mut qualifiers) = (if class == Class::Padding { 0 } else { u64::MAX }, Qualifiers::default());
    for flag in flags {
        match (*flag, flag.strip_prefix("mask=")) {
            (_, Some(bits)) => mask = integer(bits)? as u64,
            ("volatile", _) => qualifiers.volatile = true,
            ("atomic", _) => qualifiers.atomic = true,
            ("slack", _) => qualifiers.slack = true,
            ("joined", _) => qualifiers.joined = true,
            _ => return Err(format!("`{flag}` is not a property of a location")),
        }
    }
    Ok(Arc::new(Shape::Qualified(qualifiers, Arc::new(Shape::Scalar { class, size, mask }))))
}

struct Reader<'a> {
    layout: Layout,
    objects: HashMap<&'a str, usize>,
    locations: HashMap<&'a str, (&'a str, u32)>,
}

impl Reader<'_> {
    fn address(&self, word: &str, size: u32) -> Parsed<Address> {
        let (name, offset) = split_offset(word)?;
        let (object, base) = self.locations.get(name).copied().unwrap_or((name, 0));
        let object = self.objects.get(object).map(|&index| &self.layout.objects()[index]);
        let object = object.filter(|object| size > 0 && base + offset + size <= object.size);
        object.map(|object| object.start + base + offset).ok_or_else(|| format!("{size} bytes do not fit at `{word}`"))
    }

    fn value(&self, cell: &Cell, length: u32, word: &str) -> Parsed<u64> {
        if word == "_" {
            return Ok(0);
        }
        if let Some(target) = word.strip_prefix('&') {
            let (name, offset) = split_offset(target)?;
            let object = self.objects.get(name).filter(|_| name != "(private)");
            return Ok(
                object.map_or(PRIVATE_POINTER, |&n| FIRST_OBJECT + n as u64 * OBJECT_SPACING + u64::from(offset))
            );
        }
        if cell.class == Class::Float && length == u32::from(cell.size) {
            let bits = if length == 4 {
                word.parse().map(|f: f32| f.to_bits().into())
            } else {
                word.parse().map(f64::to_bits)
            };
            return bits.map_err(|_| format!("`{word}` is not a floating value"));
        }
        let number = integer(word)?;
        if !(-(1 << (length * 8 - 1))..1 << (length * 8)).contains(&number) {
            return Err(format!("{word} does not fit in {length} bytes"));
        }
        Ok(number as u64 & byte_mask(length))
    }

    /// Takes one value for each cell, or one integer for the whole access.
    fn bytes(&self, address: Address, size: u32, word: &str, bytes: &mut Vec<u8>) -> Parsed<()> {
        let cells = self.layout.cells_touched(address, size);
        let given = word.split(',').count();
        if given == 1 && cells.len() > 1 && size <= 8 {
            let whole = Cell { class: Class::Integer, ..cells[0] };
            bytes.extend(&self.value(&whole, size, word)?.to_le_bytes()[..size as usize]);
        } else if given == cells.len() {
            for (cell, word) in cells.iter().zip(word.split(',')) {
                let length = cell.end().min(address + size) - cell.start.max(address);
                bytes.extend(&self.value(cell, length, word)?.to_le_bytes()[..length as usize]);
            }
        } else {
            return Err(format!("the access covers {} locations but has {given} values", cells.len()));
        }
        Ok(())
    }

    fn line(&self, number: usize, words: &[&str], trace: &mut Trace) -> Parsed<()> {
        let mut parts = words[0].split('.');
        let verb = parts.next().unwrap_or("");
        let op = match verb {
            "object" | "location" => return Ok(()),
            "init" => Op::Foreign,
            _ => value_for(&OPS, verb).ok_or_else(|| {
                format!("`{verb}` is not an action: expected init, {}", OPS.map(|(_, word)| word).join(", "))
            })?,
        };
        let mut action = Action::new(op, Order::Plain, NOWHERE, 0).at_site(number as u32);
        for part in parts {
            if let Some(annotation) = value_for(&ANNOTATIONS, part).filter(|_| action.is_access()) {
                action = action.annotated(action.annotations() | annotation);
                continue;
            }
            if let Some(pairs) = value_for(&PAIRS, part).filter(|_| op == Op::PartialBarrier) {
                action = Action::barrier(action.pairs() | pairs).at_site(action.site);
                continue;
            }
            match (part, Order::ATOMIC.iter().find(|order| order.name() == part)) {
                (_, Some(order)) => action.order = *order,
                ("volatile", _) => action.volatility = Volatility::Exact,
                ("loose-volatile", _) => action.volatility = Volatility::Loose,
                ("streaming", _) => action = action.streaming(),
                ("signal", _) if op == Op::Fence => action = action.for_signals(),
                _ => {
                    return Err(format!(
                        "`{part}` is not a memory order, `volatile`, `loose-volatile`, `streaming` or another suffix of `{verb}`"
                    ));
                }
            }
        }
        let mut bytes = Vec::new();
        match (op, &words[1..]) {
            (Op::CompilerBarrier, []) if !matches!(action.order, Order::Release | Order::Acquire) => {
                return Err("expected `compiler-barrier.release` or `compiler-barrier.acquire`".into());
            }
            (Op::Fence, []) if action.order == Order::Plain => {
                return Err("a fence needs an order: `fence.acquire`".into());
            }
            (Op::Fence | Op::Barrier | Op::StoreBarrier | Op::PartialBarrier | Op::CompilerBarrier | Op::Call, [])
            | (Op::Lock | Op::Unlock | Op::FailedLock, ["(private)"]) => {}
            (Op::Fence | Op::Barrier | Op::StoreBarrier | Op::PartialBarrier | Op::CompilerBarrier | Op::Call, _) => {
                return Err(format!("`{verb}` takes no operands"));
            }
            (Op::Lock | Op::Unlock | Op::FailedLock, [place]) => action.address = self.address(place, 1)?,
            (Op::Lock | Op::Unlock | Op::FailedLock, _) => return Err(format!("expected `{verb} LOCATION`")),
            (Op::Unset | Op::Retire, [place, size]) => {
                action.size = count(size, "a size")?;
                action.address = self.address(place, action.size)?;
                bytes.resize(action.size as usize, 0);
            }
            (Op::Unset | Op::Retire, _) => return Err(format!("expected `{verb} LOCATION SIZE`")),
            (_, [place, size, values @ ..]) if values.len() == 1 + usize::from(op == Op::Rmw) => {
                action.size = count(size, "a size")?;
                action.address = self.address(place, action.size)?;
                values.iter().try_for_each(|word| self.bytes(action.address, action.size, word, &mut bytes))?;
            }
            (Op::Rmw, _) => return Err("expected `rmw LOCATION SIZE OLD NEW`".into()),
            _ => return Err(format!("expected `{verb} LOCATION SIZE VALUE`")),
        }
        if verb == "init" {
            let cells = self.layout.cells_touched(action.address, action.size);
            trace.initial.extend(cells.iter().map(|cell| (cell.start, cell.slice(action.address, &bytes).0)));
        } else {
            trace.push(action, &bytes);
        }
        Ok(())
    }
}

/// One of the action that is to follow `trace`.
fn dependency(operands: &[&str], trace: &Trace, is_of_source: bool) -> Parsed<Dependency> {
    let [link, distance] = operands else { return Err("expected `depends LINK DISTANCE`".into()) };
    let fits = |it: &Link| if is_of_source { *it != Link::Control } else { MACHINE_LINKS.contains(it) };
    let link = value_for(&LINKS, link).filter(fits).ok_or_else(|| {
        let words = Vec::from_iter(LINKS.iter().filter(|(it, _)| fits(it)).map(|(_, word)| *word)).join("`, `");
        let others = if is_of_source { "" } else { "; `dependencies source` allows others" };
        format!("`{link}` is not one of `{words}`{others}")
    })?;
    let to = trace.actions().len() as u32;
    match to.checked_sub(count(distance, "a distance")?) {
        Some(from) if trace.actions().get(from as usize).is_some_and(Action::reads) => {
            Ok(Dependency::new(from, to, link))
        }
        _ => Err(format!("no read stands {distance} actions before")),
    }
}

/// Reads a reference and an optimised trace. An action's `site` is its line number.
pub fn parse_pair(texts: [TraceText; 2]) -> Result<(Layout, [Trace; 2]), ParseError> {
    let mut declarations = Declarations::default();
    texts.iter().try_for_each(|text| text.each_line(|_, words| declarations.declare(words)))?;
    texts.iter().try_for_each(|text| text.each_line(|_, words| declarations.imply(words)))?;

    let mut reader = Reader { layout: Layout::default(), objects: HashMap::new(), locations: declarations.locations };
    let mut placed = Vec::new();
    for (name, Declared { size, members, element }) in declarations.objects {
        let shape = match Shape::scalar(Class::Integer, element.max(1)) {
            _ if !members.is_empty() => Shape::Record { size, union: false, members: members.into_values().collect() },
            scalar if element == size => scalar,
            scalar => Shape::Array { count: size / element.max(1), element: Arc::new(scalar) },
        };
        let index = reader.layout.add(name.into(), size.into(), Arc::new(shape), true).ok_or_else(|| ParseError {
            file: texts[0].name.into(),
            line: 1,
            problem: format!("the objects take more than {} MiB", Layout::MAX_BYTES >> 20),
        })?;
        let pointer = FIRST_OBJECT + index as u64 * OBJECT_SPACING;
        placed.push((pointer..pointer + u64::from(size), reader.layout.objects()[index].start));
        reader.objects.insert(name, index);
    }
    placed.retain(|(range, _)| !range.is_empty());
    let addresses = Arc::new(AddressMap::new(placed, PRIVATE_POINTER..FIRST_OBJECT));

    let mut traces = [Trace::default(), Trace::default()];
    for (text, trace) in texts.iter().zip(&mut traces) {
        trace.addresses = Arc::clone(&addresses);
        let (mut dependencies, mut are_known, mut are_of_source) = (Vec::new(), true, false);
        text.each_line(|number, words| {
            match *words {
                ["hardware", name] => trace.set_hardware(name.parse()?),
                ["hardware", ..] => return Err("expected `hardware NAME`".into()),
                ["dependencies", "unknown"] => are_known = false,
                ["dependencies", "source"] if dependencies.is_empty() => are_of_source = true,
                ["dependencies", ..] => {
                    return Err("expected `dependencies unknown`, or `dependencies source` before any `depends`".into());
                }
                ["depends", ref operands @ ..] => dependencies.push(dependency(operands, trace, are_of_source)?),
                _ => reader.line(number, words, trace)?,
            }
            Ok(())
        })?;
        if are_known && are_of_source {
            trace.set_source_dependencies(dependencies);
        } else if are_known {
            trace.set_dependencies(dependencies);
        }
    }
    Ok((reader.layout, traces))
}
