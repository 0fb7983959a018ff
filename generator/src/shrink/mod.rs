//! Proposes smaller programs to a reducer. Every edit is tried blindly; the check and the size sort them out.

mod block;
mod declaration;
mod handshake;
mod memory;
mod node;

use crate::tree::{Program, Stmt};
use crate::tuning::{POINTED_SIZE, TOKEN_SIZE, limit};
use crate::walk::Node;

impl Program {
    /// The valid programs that one cut or edit makes strictly smaller, smallest first and all different.
    pub fn shrinks(&self) -> Vec<Program> {
        let size = self.size();
        let mut smaller = Vec::new();
        let mut propose = |proposal: Program| {
            if let Some(mut program) = proposal.finished() {
                let source = program.source();
                smaller.extend(
                    Some((source_size(&source) + program.pointed_size(), source, program))
                        .filter(|(new, ..)| *new < size),
                );
            }
        };
        block::paths(self, &mut propose);
        node::replacements(self, &mut propose);
        declaration::edits(self, &mut propose);
        memory::edits(self, &mut propose);
        smaller.sort_by(|a, b| (a.0, &a.1).cmp(&(b.0, &b.1)));
        smaller.dedup_by(|a, b| a.1 == b.1);
        smaller.into_iter().map(|(_, _, program)| program).collect()
    }

    /// What shrinking lowers: mainly the tokens of `source()`, then their lengths and the sizes of the numbers.
    /// A global counts for less than any other memory.
    pub fn size(&self) -> usize {
        source_size(&self.source()) + self.clone().pointed_size()
    }

    fn pointed_size(&mut self) -> usize {
        let mut count = self.parameters.len();
        self.walk(&mut |node| count += usize::from(matches!(node, Node::Stmt(Stmt::Allocate(_)))));
        count * POINTED_SIZE
    }
}

fn source_size(source: &str) -> usize {
    let is_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
    let punctuation = source.chars().filter(|c| !is_word(*c) && !c.is_whitespace()).count();
    let words = source.split(|c| !is_word(c)).filter(|word| !word.is_empty()).map(|word| {
        // Small numbers are lengths and trip counts, which decide how long the traces are.
        let digits = word.trim_end_matches(['u', 'l']);
        let magnitude = if word.starts_with("0x") { usize::MAX } else { digits.parse().unwrap_or(0) };
        TOKEN_SIZE + word.len() + magnitude.min(limit::LENGTH as usize)
    });
    punctuation * TOKEN_SIZE + words.sum::<usize>()
}
