//! A compiler's assembly output, as lines that can be edited.

use crate::compiler::Compiler;
use crate::source::Source;
use anyhow::Result;
use std::fmt::Write;

#[derive(Clone)]
pub struct Assembly {
    /// One entry for each original line, numbered from 1, whatever has been inserted.
    lines: Vec<String>,
    slots: usize,
}

fn is_instruction(line: &str) -> bool {
    !line.is_empty() && !line.starts_with(['.', '#']) && !line.ends_with(':')
}

impl Assembly {
    pub fn compile(compiler: &Compiler, source: &Source) -> Result<Self> {
        let folder = crate::scratch::folder()?;
        let (file, mut command) = (folder.path().join("out.s"), compiler.command());
        // gcc's views are labels defined by the `.loc` directives, which are replaced below.
        command
            .args(["-g", "-w", "-S"])
            .args((compiler.info.family == "gcc").then_some("-gno-variable-location-views"));
        compiler.run(command.args(source.paths()).arg("-o").arg(&file), &folder, source)?;
        let uncommented = |line: &str| {
            if line.contains('"') { line } else { line.split('#').next().unwrap_or("") }.trim().replace('\t', " ")
        };
        let mut lines: Vec<String> = String::from_utf8_lossy(&std::fs::read(file)?).lines().map(uncommented).collect();
        for at in 1..lines.len() {
            if matches!(lines[at - 1].as_str(), "lock" | "rep") {
                lines[at] = format!("{} {}", std::mem::take(&mut lines[at - 1]), lines[at]);
            }
        }
        Ok(Self { lines, slots: 0 })
    }

    /// Each instruction claims to come from the source line with its own number, so that traces point into this text.
    pub fn text(&self) -> String {
        let (mut text, mut file) = (String::new(), None);
        for (number, line) in (1..).zip(&self.lines) {
            if let Some(rest) = line.strip_prefix(".loc ") {
                file = file.or(rest.split(' ').next());
                continue;
            }
            if let (true, Some(file)) = (is_instruction(line), file) {
                let _ = writeln!(text, ".loc {file} {number}");
            }
            let _ = writeln!(text, "{line}");
        }
        text.extend((0..self.slots).map(|slot| format!(".lcomm sabotage{slot}, 64\n")));
        text
    }

    pub fn line(&self, number: u32) -> &str {
        &self.lines[number as usize - 1]
    }

    pub fn replace(&mut self, number: u32, text: String) {
        self.lines[number as usize - 1] = text;
    }

    pub fn insert_before(&mut self, number: u32, text: &str) {
        self.replace(number, format!("{text}\n{}", self.line(number)));
    }

    pub fn insert_after(&mut self, number: u32, text: &str) {
        self.replace(number, format!("{}\n{text}", self.line(number)));
    }

    /// The first instruction of a function.
    pub fn start_of(&self, function: &str) -> Option<u32> {
        let label = self.lines.iter().position(|line| line.strip_suffix(':') == Some(function))?;
        (label..self.lines.len()).find(|&at| is_instruction(&self.lines[at])).map(|at| at as u32 + 1)
    }

    /// Whether control always goes straight from one line to the other, and enters nowhere between.
    pub fn is_straight(&self, from: u32, to: u32) -> bool {
        let is_target = |line: &str| {
            line.ends_with(':') && (line.starts_with(".LBB") || line[2..].starts_with(|c: char| c.is_ascii_digit()))
        };
        from < to
            && (from + 1..=to)
                .map(|number| self.line(number))
                .all(|line| !line.starts_with('j') && !line.starts_with("ret") && !is_target(line))
    }

    /// A memory operand that no other thread can see.
    pub fn private_slot(&mut self) -> String {
        self.slots += 1;
        format!("sabotage{}(%rip)", self.slots - 1)
    }
}

/// The operand of an instruction that names a global, as in `g+4(%rip)`.
pub fn global_operand(line: &str) -> Option<&str> {
    line.split([' ', ','])
        .find(|operand| operand.ends_with("(%rip)") && !operand.starts_with(['.', '*']) && !line.starts_with("lea"))
}

/// Instructions that load `size` bytes and, if there is a destination, store them. They keep all registers and flags.
pub fn copy(from: &str, to: Option<&str>, size: u32) -> Option<String> {
    let register = match size {
        1 => "%al",
        2 => "%ax",
        4 => "%eax",
        8 => "%rax",
        _ => return None,
    };
    let store = to.map(|to| format!("mov {register}, {to}\n")).unwrap_or_default();
    Some(format!("lea -128(%rsp), %rsp\npush %rax\nmov {from}, {register}\n{store}pop %rax\nlea 128(%rsp), %rsp"))
}
