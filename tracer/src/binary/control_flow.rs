//! Where the arms of each branch of an unoptimised function join, and which of them may store.
//!
//! Paths that cannot be followed to a return are left out: those through a jump table, and those that never end. That can
//! only make a join come sooner.

use super::Build;
use crate::instruction_set::{Flow, Outline};
use crate::routines::Routine;
use crate::routines::atomics::Operation;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

struct Block {
    start: u64,
    /// The address of its last instruction, and where that leads.
    last: u64,
    flow: Flow,
    /// The return is the block after the last.
    successors: Vec<usize>,
    may_store: bool,
}

pub struct ControlFlow {
    pub range: Range<u64>,
    blocks: Vec<Block>,
    /// Each block's immediate post-dominator.
    joins: Vec<Option<usize>>,
}

/// Those of a build's functions, each worked out when it is first asked for.
#[derive(Default)]
pub struct ControlFlows {
    functions: HashMap<u64, Arc<ControlFlow>>,
    may_store: HashMap<u64, bool>,
}

/// The instrumentation calls one of these for each store that is not to a plain variable of the frame.
fn announces_store(name: &str) -> bool {
    match Routine::named(name) {
        Routine::Atomic(atomic) => !matches!(atomic.operation, Operation::Load),
        _ => name.starts_with("__tsan_") && name.contains("write"),
    }
}

impl ControlFlows {
    /// Of the function that starts at this link-time address, if one does.
    pub fn starting_at(&mut self, build: &Build, start: u64) -> Option<Arc<ControlFlow>> {
        let range = build.executable.function_at(start).filter(|it| it.range.start == start)?.range.clone();
        if !self.functions.contains_key(&start) {
            let stores = |callee| *self.may_store.entry(callee).or_insert_with(|| may_store(build, callee));
            let blocks = blocks(&build.executable.outlines(start), &range, stores);
            self.functions.insert(start, Arc::new(ControlFlow { range, joins: post_dominators(&blocks), blocks }));
        }
        self.functions.get(&start).cloned()
    }
}

/// Whether a call to `callee` can reach a store by direct calls.
fn may_store(build: &Build, callee: u64) -> bool {
    let (mut pending, mut seen) = (vec![callee], HashSet::from([callee]));
    while let Some(start) = pending.pop() {
        match build.routine_at(start) {
            Some(name) if announces_store(name) => return true,
            Some(_) => {}
            None => {
                let calls = build.executable.outlines(start).into_iter().filter(|it| it.flow == Flow::Call);
                pending.extend(calls.filter_map(|it| it.target).filter(|&target| seen.insert(target)));
            }
        }
    }
    false
}

fn blocks(code: &[Outline], range: &Range<u64>, mut may_store: impl FnMut(u64) -> bool) -> Vec<Block> {
    let ends_block = |it: &Outline| !matches!(it.flow, Flow::Next | Flow::Call);
    let targets: BTreeSet<u64> = code.iter().filter(|it| ends_block(it)).filter_map(|it| it.target).collect();
    let runs: Vec<_> = code.chunk_by(|one, next| !ends_block(one) && !targets.contains(&next.address)).collect();
    let block = |(number, run): (usize, &&[Outline])| {
        let last = &run[run.len() - 1];
        let next = Some(number + 1).filter(|&next| next < runs.len());
        let target = last.target.and_then(|target| match range.contains(&target) {
            true => runs.binary_search_by_key(&target, |run| run[0].address).ok(),
            false => Some(runs.len()),
        });
        let successors = match last.flow {
            Flow::Next | Flow::Call => [next, None],
            Flow::Branch => [next, target],
            Flow::Jump => [target, None],
            Flow::Return => [Some(runs.len()), None],
        };
        Block {
            start: run[0].address,
            last: last.address,
            flow: last.flow,
            successors: successors.into_iter().flatten().collect(),
            may_store: run.iter().filter(|it| it.flow == Flow::Call).filter_map(|it| it.target).any(&mut may_store),
        }
    };
    runs.iter().enumerate().map(block).collect()
}

/// By Cooper, Harvey and Kennedy's iteration, on the reversed graph.
fn post_dominators(blocks: &[Block]) -> Vec<Option<usize>> {
    let exit = blocks.len();
    let mut unvisited = vec![Vec::new(); exit + 1];
    for (number, block) in blocks.iter().enumerate() {
        block.successors.iter().for_each(|&successor| unvisited[successor].push(number));
    }
    let (mut order, mut rank, mut path) = (Vec::new(), vec![0; exit + 1], vec![exit]);
    let mut is_seen = vec![false; exit + 1];
    while let Some(&block) = path.last() {
        match unvisited[block].pop() {
            Some(earlier) if !std::mem::replace(&mut is_seen[earlier], true) => path.push(earlier),
            Some(_) => {}
            None => {
                rank[block] = order.len();
                order.extend(path.pop());
            }
        }
    }
    let mut joins = vec![None; exit + 1];
    joins[exit] = Some(exit);
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for &block in order.iter().rev().skip(1) {
            let common = |mut one: usize, mut other: usize| {
                while one != other {
                    let lower = if rank[one] < rank[other] { &mut one } else { &mut other };
                    *lower = joins[*lower].unwrap_or(exit);
                }
                one
            };
            let join = blocks[block].successors.iter().copied().filter(|&it| joins[it].is_some()).reduce(common);
            has_changed |= std::mem::replace(&mut joins[block], join) != join;
        }
    }
    joins.into_iter().take(exit).map(|join| join.filter(|&it| it != exit)).collect()
}

impl ControlFlow {
    /// The block that holds the address, which lies in the function.
    pub fn block_at(&self, address: u64) -> usize {
        self.blocks.partition_point(|block| block.start <= address).saturating_sub(1)
    }

    pub fn returns_at(&self, address: u64) -> bool {
        self.blocks.get(self.block_at(address)).is_some_and(|it| (it.last, it.flow) == (address, Flow::Return))
    }

    /// Whether the block ends in a branch whose arms join before the return.
    pub fn forks(&self, block: usize) -> bool {
        self.blocks.get(block).is_some_and(|it| it.flow == Flow::Branch) && self.joins[block].is_some()
    }

    /// Whether every path from `fork` to the return goes through `block`.
    pub fn is_past_join(&self, fork: usize, block: usize) -> bool {
        std::iter::successors(self.joins[fork], |&join| self.joins[join]).any(|join| join == block)
    }

    /// Whether the other arm of `fork` than `taken` has a store before the join.
    pub fn has_untaken_store(&self, fork: usize, taken: usize) -> bool {
        let mut pending: Vec<usize> = self.blocks[fork].successors.iter().copied().filter(|&it| it != taken).collect();
        let mut seen = HashSet::new();
        while let Some(number) = pending.pop() {
            let is_inside = Some(number) != self.joins[fork] && self.joins.get(number).is_some_and(Option::is_some);
            if is_inside && seen.insert(number) {
                if self.blocks[number].may_store {
                    return true;
                }
                pending.extend(&self.blocks[number].successors);
            }
        }
        false
    }
}
