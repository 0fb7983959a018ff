//! How a harness gets at memory that is no variable of the program.

use crate::check::is_made_up;
use cmmfuzz_model::{Address, NOWHERE};
use cmmfuzz_tracer::{Blocks, Storage};

/// The pointer to the published block, once the other thread has acquired it.
const PUBLISHED: &str = "witness_block";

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

/// An expression for the start of the object.
pub fn start(blocks: &Blocks, object: usize) -> String {
    let described = &blocks.layout().objects()[object];
    match home(blocks, described.start) {
        Home::Variable => format!("&{}", described.name),
        Home::Parameter | Home::MadeUp => format!("witness_memory{object}"),
        Home::Published(_) => PUBLISHED.into(),
    }
}

/// The made-up objects, each with the pointer that leads to it.
pub fn made_up(blocks: &Blocks) -> impl Iterator<Item = (usize, Address)> {
    let objects = (blocks.first_object()..blocks.layout().objects().len()).filter(|&it| is_made_up(blocks, it));
    objects.filter_map(|object| Some((object, blocks.holder(object)?)))
}

/// The declaration of the pointer to a published block, and the statements with which the other thread waits for it.
/// `holder` is the address of the atomic pointer through which it is published.
pub fn acquiring(holder: &str, offset: u32) -> (String, Vec<String>) {
    let mut lines = vec![
        format!("while (!({PUBLISHED} = __atomic_load_n((char **){holder}, __ATOMIC_ACQUIRE)))"),
        "    if (!witness_let_run())".into(),
        "        return 0;".into(),
    ];
    lines.extend((offset > 0).then(|| format!("{PUBLISHED} -= {offset};")));
    (format!("static char *{PUBLISHED};"), lines)
}
