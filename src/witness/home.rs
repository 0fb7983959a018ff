//! Where an address lies, which decides how a harness can name it.

use crate::check::is_made_up;
use cmmfuzz_model::{Address, NOWHERE};
use cmmfuzz_tracer::{Blocks, Storage};

#[derive(Clone, Copy, PartialEq)]
pub enum Home {
    Variable,
    Parameter,
    /// A parameter leads to it, so the harness provides it.
    MadeUp,
    /// Each call publishes it anew. Holds its index among the objects.
    Published(usize),
}

pub fn home(blocks: &Blocks, address: Address) -> Home {
    if address == NOWHERE {
        return Home::Variable;
    }
    let object = blocks.layout().object_index(address);
    match blocks.storage(object) {
        None => Home::Variable,
        Some(Storage::Parameter(_)) => Home::Parameter,
        Some(_) if is_made_up(blocks, object) => Home::MadeUp,
        Some(_) => Home::Published(object),
    }
}
