//! Moves objects to simpler kinds of memory, and takes qualifiers from declarations.

use crate::relocate::to_global;
use crate::tree::{Allocation, Allocator, Program, Stmt, Storage};
use crate::walk::Node;

pub fn edits(program: &Program, propose: &mut dyn FnMut(Program)) {
    let mut edit = |change: &dyn Fn(&mut Program)| propose(program.edited(change));
    for position in 0..program.parameters.len() {
        edit(&|program| program.parameter_to_global(position));
    }
    for position in 0..program.restricted.len() {
        edit(&|program| _ = program.restricted.remove(position));
    }
    for (index, helper) in program.helpers.iter().enumerate() {
        if !helper.restricted.is_empty() {
            edit(&|program| program.helpers[index].restricted.clear());
        }
    }
    for (index, global) in program.globals.iter().enumerate() {
        if !global.storage.is_file() {
            edit(&|program| program.globals[index].dynamic_initialiser = None);
            edit(&|program| {
                let global = &mut program.globals[index];
                (global.storage, global.dynamic_initialiser) = (Storage::File, None);
            });
        }
        if global.ty.link().is_some() {
            edit(&|program| program.globals[index].target = None);
        }
    }
    let (mut found, mut position) = (Vec::new(), 0);
    program.clone().walk(&mut |node| {
        if let Node::Block(block) = node {
            let points = |at: &usize| matches!(block[*at], Stmt::Allocate(_) | Stmt::Follow(..));
            found.extend((0..block.len()).filter(points).map(|at| (position, at)));
        }
        position += 1;
    });
    for (position, at) in found {
        edit(&|program| pointee_to_global(program, position, at));
    }
}

/// Replaces statement `at` of the block at `position` with its body, which gets a global to work on.
fn pointee_to_global(program: &mut Program, position: usize, at: usize) {
    let (number, mut global) = (program.globals.len(), None);
    program.visit_at(position, &mut |node| {
        let Node::Block(block) = node else { return };
        let mut body: Vec<Stmt> = block[at].blocks_mut().into_iter().flat_map(std::mem::take).collect();
        global = block[at].declared().map(|(local, ty)| to_global(&mut body, local, ty, number));
        block.splice(at..=at, body);
    });
    program.globals.extend(global);
}

pub fn simpler_allocations(allocation: &Allocation) -> Vec<Allocation> {
    let zeroed = Allocation { is_zeroed: true, draft: None, ..allocation.clone() };
    let mut simpler = vec![
        Allocation { draft: None, ..allocation.clone() },
        Allocation { is_freed: false, ..allocation.clone() },
        Allocation { allocator: Allocator::Malloc, ..allocation.clone() },
        Allocation { allocator: Allocator::Stack, is_freed: true, ..zeroed.clone() },
    ];
    // Zeroing saves nothing by itself, but lets the statements that set the object go.
    if zeroed != *allocation {
        for at in 0..allocation.body.len() {
            let (before, after) = (&allocation.body[..at], &allocation.body[at + 1..]);
            simpler
                .extend([after.to_vec(), [before, after].concat()].map(|body| Allocation { body, ..zeroed.clone() }));
        }
    }
    simpler.retain(|simpler| simpler != allocation);
    simpler
}
