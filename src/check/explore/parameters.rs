//! What an environment may do with the pointers that are made up for an entry point's parameters.

use cmmfuzz_generator::Language;
use cmmfuzz_model::{Address, Cell, Class};
use cmmfuzz_tracer::{Blocks, Storage};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

/// The objects that hold the parameters, by position.
pub fn parameter_objects(blocks: &Blocks) -> impl Iterator<Item = usize> {
    let objects = blocks.first_object()..blocks.layout().objects().len();
    objects.take_while(|&object| matches!(blocks.storage(object), Some(Storage::Parameter(_))))
}

/// Whether the object is a parameter, or memory that was made up for one.
pub fn is_made_up(blocks: &Blocks, mut object: usize) -> bool {
    while let Some(holder) = blocks.holder(object) {
        object = blocks.layout().object_index(holder);
    }
    blocks.storage(object).is_some()
}

/// Initial values that make some pointer parameters the same as earlier ones.
pub fn aliasing(blocks: &Blocks, rng: &mut ChaCha8Rng) -> Vec<(Address, u64)> {
    let mut initial = Vec::new();
    for (position, object) in (0..).zip(parameter_objects(blocks)) {
        if let Some(&other) = blocks.aliases(position).choose(rng)
            && rng.random_ratio(1, 4)
        {
            initial.push((blocks.layout().objects()[object].start, u64::from(other) + 1));
        }
    }
    initial
}

/// The parameter that the one at `address` is the same as, if `value` says that it is.
pub fn alias_of(blocks: &Blocks, address: Address, value: u64) -> Option<&str> {
    let Storage::Parameter(position) = blocks.storage(blocks.layout().object_index(address))? else { return None };
    let other = blocks.aliases(position).into_iter().find(|&other| u64::from(other) + 1 == value)?;
    Some(&blocks.layout().objects()[blocks.first_object() + other as usize].name)
}

/// Whether the cell is a pointer inside made-up memory, which a caller may as well have left null. C++ has references and
/// pointers to tables of virtual functions, which never are.
pub fn may_be_null(blocks: &Blocks, language: Language, cell: &Cell) -> bool {
    let object = blocks.layout().object_index(cell.start);
    (language, cell.class) == (Language::C, Class::Pointer)
        && blocks.holder(object).is_some()
        && is_made_up(blocks, object)
}
