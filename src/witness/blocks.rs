//! How a harness gets at memory that is no variable of the program.

use super::home::Home;
use super::memory::{Memory, Spot};
use super::stage::Stage;
use crate::check::is_made_up;
use cmmfuzz_model::{Address, Op, Trace};
use cmmfuzz_tracer::Blocks;

/// The made-up objects, each with the pointer that leads to it.
pub fn made_up(blocks: &Blocks) -> impl Iterator<Item = (usize, Address)> {
    let objects = (blocks.first_object()..blocks.layout().objects().len()).filter(|&it| is_made_up(blocks, it));
    objects.filter_map(|object| Some((object, blocks.holder(object)?)))
}

/// One step on the way to a published block.
#[derive(Clone, Copy, PartialEq)]
pub struct Link {
    pub block: usize,
    /// The pointer that leads to it. It is null at first, and never leads anywhere else.
    pub holder: Spot,
    /// The function never takes the pointer back.
    pub is_lasting: bool,
    /// Acquiring the pointer is enough to use the block. Otherwise some later release has to be acquired first.
    pub is_released: bool,
    pub is_retired: bool,
}

/// The links to the published blocks that `spots` lie in, outermost first. `None` if in one of these runs the other
/// thread could take another block for one of them.
pub fn path(stage: &Stage, start: &Memory, traces: &[&Trace], spots: &[Spot]) -> Option<Vec<Link>> {
    let mut links = Vec::<Link>::new();
    for &spot in spots {
        let (mut spot, outer) = (spot, links.len());
        while let Home::Published(block) = stage.home(spot) {
            if links.iter().any(|link| link.block == block) {
                break;
            }
            spot = Spot { address: stage.blocks.holder(block)?, size: 8 };
            links.insert(outer, link(stage, start, traces, block, spot)?);
        }
    }
    Some(links)
}

fn link(stage: &Stage, start: &Memory, traces: &[&Trace], block: usize, holder: Spot) -> Option<Link> {
    let (layout, flags) = (&*stage.layout, stage.flags());
    let is_in_block = matches!(stage.home(holder), Home::Published(_));
    if !holder.is_exported(layout) || !(is_in_block || start.get(layout, holder) == Some(0)) {
        return None;
    }
    let address = layout.objects()[block].start;
    let mut link = Link { block, holder, is_lasting: true, is_released: true, is_retired: false };
    for trace in traces {
        let (actions, history) = (trace.actions(), start.history(layout, trace, holder));
        let publication = actions.iter().position(|it| it.op == Op::Publish && it.address == address)?;
        let pointers: Vec<_> = history.iter().filter(|(_, value)| *value != 0).collect();
        if pointers.iter().any(|(_, value)| *value != pointers[0].1) {
            return None;
        }
        link.is_lasting &= history.last()?.1 != 0;
        link.is_released &=
            flags.is_written_as_flag(trace, holder) && flags.releases(actions, publication, pointers.first()?.0);
        link.is_retired |= actions.iter().any(|it| it.op == Op::Retire && it.address == address);
    }
    Some(link)
}
