//! Mutates programs. Each mutation is a proposal, and one that fails the check is drawn again.

mod tweak;

use crate::dice::Dice;
use crate::generate::Builder;
use crate::generate::choices::Mutation;
use crate::tidy::{PerDeclaration, excerpt, shift_locals};
use crate::tree::{Expr, FORMAT, Program, Stmt};
use crate::tuning::{self, chance};
use crate::types::Type;
use crate::walk::{Node, walk_block};

impl Program {
    /// A valid program one edit away, which may take a statement from a `donor` of the same language.
    pub fn mutate(&self, seed: u64, donor: Option<&Program>) -> Program {
        let mut dice = Dice::new(seed);
        let donor = donor.filter(|donor| donor.language == self.language);
        let mutant = (0..tuning::ATTEMPTS).find_map(|_| {
            let proposal = match dice.weighted(tuning::MUTATIONS) {
                Mutation::Tweak => tweak::tweak(self.clone(), &mut dice),
                Mutation::Qualify => Builder::new(&mut dice, self.clone()).requalified(),
                Mutation::Splice => splice(self.clone(), donor?.clone(), &mut dice),
                mutation => edit_function(self.clone(), mutation, &mut dice),
            };
            let is_new = |mutant: &Program| Program { format: self.format, ..mutant.clone() } != *self;
            Program { format: FORMAT, ..proposal }.finished().filter(|mutant| is_new(mutant) && mutant.can_share())
        });
        mutant.unwrap_or_else(|| Program::generate(dice.bits(), self.language))
    }
}

fn edit_function(program: Program, mutation: Mutation, dice: &mut Dice) -> Program {
    let mut builder = Builder::new(dice, program);
    let helper = builder.dice.among(0..builder.program.helpers.len()).filter(|_| builder.dice.coin());
    let parameters = helper.map_or(&builder.program.parameters, |helper| &builder.program.helpers[helper].parameters);
    builder.enter_function(&parameters.clone());
    fn body(program: &mut Program, helper: Option<usize>) -> &mut Vec<Stmt> {
        helper.map_or(&mut program.body, |helper| &mut program.helpers[helper].body)
    }
    let mut edited = std::mem::take(body(&mut builder.program, helper));
    edit_block(&mut edited, mutation, &mut builder);
    *body(&mut builder.program, helper) = edited;
    builder.program
}

/// Goes down to a random statement, telling the builder what is in scope there, and edits it.
fn edit_block(block: &mut Vec<Stmt>, mutation: Mutation, builder: &mut Builder) {
    let (at, mut added) = (builder.dice.index(block.len()), Vec::new());
    block[..at].iter().for_each(|earlier| builder.pass(earlier));
    let Some(stmt) = block.get_mut(at) else { return builder.stmt(block) };
    let blocks = stmt.blocks_mut().len();
    if blocks > 0 && builder.dice.percent(chance::DESCEND) {
        builder.enter(stmt);
        return edit_block(stmt.blocks_mut().swap_remove(builder.dice.index(blocks)), mutation, builder);
    }
    match mutation {
        Mutation::Insert if builder.dice.coin() => {
            builder.stmt(&mut added);
            added.push(stmt.clone());
        }
        Mutation::Insert => {
            builder.pass(stmt);
            added.push(stmt.clone());
            builder.stmt(&mut added);
        }
        Mutation::Replace => builder.stmt(&mut added),
        Mutation::Delete => {}
        Mutation::Wrap => builder.wrap(vec![stmt.clone()], &mut added),
        Mutation::Duplicate => {
            let copy = stmt.clone();
            return block.insert(builder.dice.index(block.len() + 1), copy);
        }
        Mutation::Swap => {
            let other = builder.dice.index(block.len());
            return block.swap(at, other);
        }
        Mutation::Expression | Mutation::Tweak | Mutation::Qualify | Mutation::Splice => {
            return replace_expression(stmt, builder);
        }
    }
    block.splice(at..=at, added);
}

fn replace_expression(stmt: &mut Stmt, builder: &mut Builder) {
    let mut count = 0;
    stmt.walk_head(&mut |node| count += usize::from(matches!(node, Node::Expr(_))));
    let chosen = builder.dice.index(count);
    let is_condition = chosen == 0 && matches!(stmt, Stmt::If(..));
    let (mut replacement, mut seen) = (if is_condition { builder.condition() } else { builder.integer() }, 0);
    stmt.walk_head(&mut |node| {
        if let Node::Expr(expr) = node {
            if seen == chosen {
                *expr = std::mem::replace(&mut replacement, Expr::Int(0));
            }
            seen += 1;
        }
    });
}

fn splice(mut program: Program, mut donor: Program, dice: &mut Dice) -> Program {
    (0..donor.parameters.len()).for_each(|position| donor.parameter_to_global(position));
    let chosen = dice.index(donor.body.len());
    donor.body = excerpt(&donor.body, |index| index == chosen);
    walk_block(&mut donor.body, &mut shift_locals(program.unused_local()));
    // The graft meets the host in memory where they have globals of one type.
    let globals = donor.globals.iter().enumerate().map(|(index, global)| {
        let is_portable = !matches!(global.ty.clone().core_mut(), Type::Record(_));
        let alike = (0..program.globals.len()).filter(|own| is_portable && program.globals[*own].ty == global.ty);
        dice.among(alike).unwrap_or(program.globals.len() + index)
    });
    let numbers = PerDeclaration {
        globals: globals.collect(),
        records: (program.records.len()..).take(donor.records.len()).collect(),
        helpers: (program.helpers.len()..).take(donor.helpers.len()).collect(),
    };
    donor.renumber(&numbers);
    program.records.append(&mut donor.records);
    program.globals.append(&mut donor.globals);
    program.helpers.append(&mut donor.helpers);
    let at = dice.index(program.body.len() + 1);
    program.body.splice(at..at, donor.body);
    program
}
