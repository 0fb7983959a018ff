//! Says why nothing can play a reference action.

use super::search::same_values;
use crate::ordering::{Position, index_after, position};
use crate::{Fault, Outcome, Pair, Violation, x86};
use cmmfuzz_model::{Action, Op};

/// `unclaimed` are the remaining optimised actions with the address and size of `source`.
pub fn diagnose(pair: &Pair, so_far: &Outcome, source: u32, unclaimed: &[u32], floor: Position) -> Violation {
    let action = pair.source(source);
    let violation = |fault, target| Violation::new(fault, action.address, Some(source), target);

    let is_piece = |piece: &Action| {
        let same_direction = if action.writes() { piece.writes() } else { piece.reads() };
        let is_odd = (piece.address, piece.size) != (action.address, action.size);
        // A wider load may be a neighbour's, so it proves nothing.
        same_direction && is_odd && piece.overlaps(action) && (piece.writes() || piece.size < action.size)
    };
    let pieces = (0..).zip(pair.optimised.actions());
    let pieces =
        pieces.filter(|&(target, piece)| is_piece(piece) && so_far.optimised[target as usize].partner.is_none());
    // An earlier action on the object may have been torn, and have taken this one's instruction.
    let piece = pieces.min_by_key(|&(target, _)| target < index_after(floor));
    let next = unclaimed.iter().copied().find(|&target| !action.writes() || pair.target(target).op != Op::Load);
    let fitting = next.filter(|&target| x86::fits(action, pair.target(target)));
    let later = pair.reference.actions()[source as usize + 1..].iter();
    let later = later.filter(|it| it.is_sync() && it.address == action.address && it.writes() == action.writes());
    // Instructions are too few, and a later action could be what this one stands for.
    let is_needed_later = |target: u32| {
        let offered = unclaimed.iter().filter(|&&target| pair.target(target).writes() == action.writes()).count();
        offered <= later.clone().count()
            && later.clone().any(|it| x86::fits(it, pair.target(target)) && same_values(pair, it, target))
    };

    match (fitting, piece) {
        (_, Some((piece, _))) if fitting.is_none_or(|target| !same_values(pair, action, target)) => {
            violation(Fault::TornAtomic, Some(piece))
        }
        (Some(target), _) if position(target) < floor && same_values(pair, action, target) => {
            violation(Fault::ReorderedSync, Some(target))
        }
        (Some(target), _) if !is_needed_later(target) => violation(Fault::WrongValue, Some(target)),
        _ => match unclaimed.first() {
            Some(&target) if action.op == Op::Rmw && matches!(pair.target(target).op, Op::Load | Op::Store) => {
                violation(Fault::WeakenedRmw, Some(target))
            }
            _ => violation(Fault::LostAtomic, None),
        },
    }
}
