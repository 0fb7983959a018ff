//! A compiler's assembly output, as lines that can be edited.

use crate::compiler::Compiler;
use crate::source::Source;
use anyhow::Result;
use cmmfuzz_tracer::Target;
use std::fmt::Write;

/// Where inserted code keeps the register that it borrows.
const SAVED: &str = "sabotage_saved";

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
        let comment = if compiler.target() == Target::Aarch64 { "//" } else { "#" };
        let mut lines = Vec::new();
        for line in String::from_utf8_lossy(&std::fs::read(file)?).lines().map(|line| line.trim().replace('\t', " ")) {
            if line.contains('"') {
                lines.push(line);
                continue;
            }
            let code = line.split(comment).next().unwrap_or("");
            if compiler.target() == Target::X86_64 {
                lines.push(code.trim().into());
            } else {
                // gcc writes a whole loop of exclusives on one line, with its labels.
                lines.extend(code.replace(": ", ":;").split(';').map(|statement| statement.trim().to_string()));
            }
        }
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
        text + &format!(".lcomm {SAVED}, 8\n")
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

    pub fn instruction_after(&self, number: u32) -> Option<u32> {
        (number + 1..=self.lines.len() as u32).find(|&later| is_instruction(self.line(later)))
    }

    /// Whether control always goes straight from one line to the other, and enters nowhere between.
    pub fn is_straight(&self, from: u32, to: u32) -> bool {
        let leaves = |line: &str| line.starts_with('j') || line.starts_with("ret");
        from < to && self.is_entered_only_at(from, to) && !(from + 1..=to).any(|number| leaves(self.line(number)))
    }

    /// Whether control comes to the second line only by way of the first.
    pub fn is_entered_only_at(&self, from: u32, to: u32) -> bool {
        let is_target = |line: &str| {
            line.ends_with(':') && (line.starts_with(".LBB") || line[2..].starts_with(|c: char| c.is_ascii_digit()))
        };
        !(from + 1..=to).any(|number| is_target(self.line(number)))
    }

    /// A memory operand that no other thread can see.
    pub fn private_slot(&mut self) -> String {
        self.slots += 1;
        format!("sabotage{}(%rip)", self.slots - 1)
    }
}

/// The operand through which an instruction accesses data, as in `g+4(%rip)` or `8(%rdi,%rax,4)`.
pub fn memory_operand(line: &str) -> Option<&str> {
    let open =
        line.find('(').filter(|_| !line.starts_with("lea") && !line.starts_with("rep") && !line.contains(':'))?;
    let start = line[..open].rfind([' ', ',']).map_or(0, |at| at + 1);
    let operand = &line[start..=open + line[open..].find(')')?];
    (!operand.starts_with(['.', '*']) && !operand.contains('@')).then_some(operand)
}

pub fn displaced(operand: &str, bytes: i64) -> String {
    format!("{bytes}{}{operand}", if operand.starts_with('(') { "" } else { "+" })
}

/// What the names of a general register have in common at every width: `a` for `%rax` and `%al`.
fn family(register: &str) -> &str {
    let name = register.trim_start_matches('%');
    if name.contains(|c: char| c.is_ascii_digit()) {
        return name.trim_end_matches(['d', 'w', 'b']);
    }
    name.trim_start_matches(['r', 'e']).trim_end_matches(['x', 'l', 'h'])
}

fn registers(text: &str) -> impl Iterator<Item = &str> {
    text.split([' ', ',', '(', ')']).filter(|word| word.starts_with('%')).map(family)
}

/// Whether the instruction may change where `operand` leads.
pub fn may_redirect(line: &str, operand: &str) -> bool {
    let is_implicit = ["call", "push", "pop", "rep", "cltq", "cltd", "cqto", "cwtl", "div", "idiv", "mul", "imul"]
        .iter()
        .any(|name| line.starts_with(name))
        || line.contains("xchg")
        || line.contains("xadd");
    let last = line.rsplit([' ', ',']).next().filter(|last| !last.ends_with(')')).unwrap_or("");
    !operand.ends_with("(%rip)") && (is_implicit || registers(last).any(|it| registers(operand).any(|used| used == it)))
}

/// The letter of a register that neither operand uses. Each uses two at most.
fn spare(from: &str, to: &str) -> Option<&'static str> {
    ["a", "c", "d", "b"].into_iter().find(|letter| !registers(from).chain(registers(to)).any(|used| used == *letter))
}

fn preserving(letter: &str, code: &str) -> String {
    format!("mov %r{letter}x, {SAVED}(%rip)\n{code}mov {SAVED}(%rip), %r{letter}x")
}

/// Instructions that load `size` bytes and, if there is a destination, store them. They keep all registers and flags.
pub fn copy(from: &str, to: Option<&str>, size: u32) -> Option<String> {
    let letter = spare(from, to.unwrap_or(""))?;
    let register = match size {
        1 => format!("%{letter}l"),
        2 => format!("%{letter}x"),
        4 => format!("%e{letter}x"),
        8 => format!("%r{letter}x"),
        _ => return None,
    };
    let store = to.map(|to| format!("mov {register}, {to}\n")).unwrap_or_default();
    Some(preserving(letter, &format!("mov {from}, {register}\n{store}")))
}

/// Instructions that put the address of `operand` in `slot`.
pub fn save_address(operand: &str, slot: &str) -> Option<String> {
    let letter = spare(operand, "")?;
    Some(preserving(letter, &format!("lea {operand}, %r{letter}x\nmov %r{letter}x, {slot}\n")))
}

/// As [`copy`], to the address that `slot` holds.
pub fn copy_through(from: &str, slot: &str, size: u32) -> Option<String> {
    Some(format!("mov %rdi, 8+{slot}\nmov {slot}, %rdi\n{}\nmov 8+{slot}, %rdi", copy(from, Some("(%rdi)"), size)?))
}
