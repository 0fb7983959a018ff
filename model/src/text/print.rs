//! Traces to text.

use super::{ANNOTATIONS, CLASSES, HEADER, LINKS, OPS, PAIRS, VERSIONS, word_for};
use crate::shape::byte_mask;
use crate::{Action, Class, Hardware, Layout, Op, Order, Trace, Volatility, describe_value};
use std::collections::BTreeSet;
use std::fmt::Write;

fn values(layout: &Layout, trace: &Trace, action: &Action, bytes: &[u8], most: usize) -> String {
    let cells = layout.cells_touched(action.address, action.size);
    let shown = cells.iter().take(most).map(|cell| {
        let (value, covered) = cell.slice(action.address, bytes);
        describe_value(layout, &trace.addresses, cell, value, covered)
    });
    shown.chain((cells.len() > most).then(|| "..".into())).collect::<Vec<_>>().join(",")
}

fn verb(action: &Action) -> String {
    let mut words = word_for(&OPS, action.op).to_string();
    if action.order != Order::Plain {
        words = format!("{words}.{}", action.order.name());
    }
    if action.is_signal_fence() {
        words += ".signal";
    }
    if action.is_streaming() {
        words += ".streaming";
    }
    let annotations = ANNOTATIONS.iter().filter(|(it, _)| action.annotations().contains(*it)).map(|(_, word)| word);
    let pairs = PAIRS.iter().filter(|(it, _)| action.op == Op::PartialBarrier && action.pairs().contains(*it));
    for word in annotations.chain(pairs.map(|(_, word)| word)) {
        words = format!("{words}.{word}");
    }
    match action.volatility {
        Volatility::None => words,
        Volatility::Exact => words + ".volatile",
        Volatility::Loose => words + ".loose-volatile",
    }
}

/// One action for people to read: `store.release flag = 1`. The size shows where it is not the location's own.
pub fn describe_action(layout: &Layout, trace: &Trace, action: &Action) -> String {
    let verb = verb(action);
    match action.op {
        Op::Fence | Op::Barrier | Op::StoreBarrier | Op::PartialBarrier | Op::CompilerBarrier | Op::Call => verb,
        Op::Retire => format!("{verb} {}", layout.object_at(action.address).name),
        Op::Unset => format!("{verb} {} ({} bytes)", layout.name(action.address, action.size), action.size),
        Op::Lock | Op::Unlock | Op::FailedLock => format!("{verb} {}", layout.name(action.address, 0)),
        Op::Publish => {
            let values = values(layout, trace, action, trace.value(action), 4);
            format!("{verb} {} = {values}", layout.object_at(action.address).name)
        }
        _ => {
            let cell = layout.cell_at(action.address);
            let whole = cell.start == action.address && u32::from(cell.size) == action.size;
            let size = match action.size {
                _ if whole => String::new(),
                1 => " (1 byte)".into(),
                size => format!(" ({size} bytes)"),
            };
            let mut value = values(layout, trace, action, trace.value(action), 4);
            if action.op == Op::Rmw {
                value = format!("{value} -> {}", values(layout, trace, action, trace.value_after(action), 4));
            }
            format!("{verb} {}{size} = {value}", layout.name(action.address, action.size))
        }
    }
}

fn header(trace: &Trace) -> String {
    if trace.source_dependencies().is_some() {
        return format!("{HEADER} {}\nhardware {}\ndependencies source\n", VERSIONS[3], trace.hardware());
    }
    let needs_version_2 = |it: &Action| {
        it.is_streaming()
            || it.is_signal_fence()
            || it.is_about_lifetime()
            || matches!(it.op, Op::FailedLock | Op::StoreBarrier | Op::CompilerBarrier)
    };
    let needs_version_3 = |it: &Action| it.op == Op::PartialBarrier || !it.annotations().is_empty();
    let has_dependencies = trace.dependencies().is_some_and(|all| !all.is_empty());
    if trace.hardware() == Hardware::Tso && !has_dependencies && !trace.actions().iter().any(needs_version_3) {
        return format!("{HEADER} {}\n", VERSIONS[usize::from(trace.actions().iter().any(needs_version_2))]);
    }
    let unknown = if trace.dependencies().is_none() { "dependencies unknown\n" } else { "" };
    format!("{HEADER} {}\nhardware {}\n{unknown}", VERSIONS[2], trace.hardware())
}

/// The lines that stand before the action at `index`.
fn write_dependencies(text: &mut String, trace: &Trace, index: usize) {
    let all = trace.dependencies().or(trace.source_dependencies()).unwrap_or_default();
    for dependency in
        all[all.partition_point(|it| (it.to as usize) < index)..].iter().take_while(|it| it.to as usize == index)
    {
        let _ = writeln!(text, "depends {} {}", word_for(&LINKS, dependency.link), dependency.to - dependency.from);
    }
}

/// The whole trace in the text format. `remark` gives each action's trailing comment.
pub fn print_trace(layout: &Layout, trace: &Trace, remark: &dyn Fn(&Action) -> String) -> String {
    let has_place = |action: &&Action| action.address != crate::NOWHERE;
    let touched = trace.actions().iter().filter(has_place).flat_map(|a| layout.locations_of(a.address, a.size.max(1)));
    let cells: BTreeSet<usize> = touched.collect();
    // One name for each cell, whatever the width of the access.
    let name = |address| {
        if address == crate::NOWHERE {
            return layout.name(address, 0);
        }
        let cell = layout.cell_at(address);
        let (name, offset) = layout.locate(cell.start, cell.size.into());
        match offset + address - cell.start {
            0 => name,
            offset => format!("{name}+{offset}"),
        }
    };

    let mut text = header(trace);
    for object in layout.objects() {
        let _ = writeln!(text, "object {} {}", object.name, object.size);
    }
    for cell in cells.iter().map(|&index| layout.cell(index)) {
        let (object, class) = (layout.object_at(cell.start), word_for(&CLASSES, cell.class));
        let (offset, size, q) = (cell.start - object.start, cell.size, cell.qualifiers);
        let _ = write!(text, "location {} {} {offset} {size} {class}", name(cell.start), object.name);
        if cell.mask != byte_mask(size.into()) && cell.class != Class::Padding {
            let _ = write!(text, " mask={:#x}", cell.mask);
        }
        let flags = [(q.volatile, " volatile"), (q.atomic, " atomic"), (q.slack, " slack"), (q.joined, " joined")];
        text.extend(flags.iter().filter(|(set, _)| *set).map(|(_, word)| *word));
        text.push('\n');
    }
    for &(address, value) in &trace.initial {
        let cell = layout.cell_at(address);
        if cell.mask != 0 && cells.contains(&layout.cell_index(address)) {
            let value = describe_value(layout, &trace.addresses, cell, value, byte_mask(cell.size.into()));
            let _ = writeln!(text, "init {} {} {value}", name(address), cell.size);
        }
    }
    for (index, action) in trace.actions().iter().enumerate() {
        write_dependencies(&mut text, trace, index);
        let mut line = verb(action);
        if action.is_lock_operation() {
            let _ = write!(line, " {}", name(action.address));
        } else if matches!(action.op, Op::Unset | Op::Retire) {
            let _ = write!(line, " {} {}", name(action.address), action.size);
        } else if action.size > 0 {
            let value = values(layout, trace, action, trace.value(action), usize::MAX);
            let _ = write!(line, " {} {} {value}", name(action.address), action.size);
            if action.op == Op::Rmw {
                let _ = write!(line, " {}", values(layout, trace, action, trace.value_after(action), usize::MAX));
            }
        }
        let _ = match remark(action) {
            remark if remark.is_empty() => writeln!(text, "{line}"),
            remark => writeln!(text, "{line:<43} # {remark}"),
        };
    }
    write_dependencies(&mut text, trace, trace.actions().len());
    text
}
