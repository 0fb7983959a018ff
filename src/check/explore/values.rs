//! Values for environments to put in memory.

use cmmfuzz_model::{Cell, Class};
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

/// How the cells of one object are filled. Branches inside loops go wrong when they are always taken, never
/// taken, or taken for only a few elements, so independent random values are not enough.
#[derive(Clone, Copy)]
pub enum Style {
    Untouched,
    Uniform(i64),
    /// The one value, with a few exceptions.
    Mostly(i64),
    Mixed,
}

pub struct Values {
    constants: Vec<i64>,
}

/// `number` as the cell would hold it, or `None` if an environment must leave the cell alone.
pub fn encode(cell: &Cell, number: i64) -> Option<u64> {
    // Small multiples of a quarter add and multiply exactly, however the compiler rounds.
    let small = if (-1024..1024).contains(&number) { number as f64 } else { f64::from(number as i8) / 4.0 };
    match cell.class {
        _ if cell.qualifiers.constant => None,
        Class::Integer | Class::BitFields => Some(number as u64 & cell.mask),
        Class::Bool => Some(number as u64 & 1),
        Class::Float if cell.size == 4 => Some((small as f32).to_bits().into()),
        Class::Float => Some(small.to_bits()),
        Class::Pointer | Class::Opaque | Class::Padding => None,
    }
}

/// The number that a cell holds, as near as [`encode`] can give it back.
pub fn decode(cell: &Cell, bits: u64) -> i64 {
    let unused = 64 - 8 * u32::from(cell.size);
    match cell.class {
        Class::Float if cell.size == 4 => f32::from_bits(bits as u32) as i64,
        Class::Float => f64::from_bits(bits) as i64,
        _ => (bits << unused) as i64 >> unused,
    }
}

impl Values {
    /// `constants` are those in the function's code.
    pub fn new(constants: impl Iterator<Item = i64>) -> Self {
        Self { constants: constants.collect() }
    }

    pub fn number(&self, rng: &mut ChaCha8Rng) -> i64 {
        match rng.random_range(0..16) {
            0..3 => 0,
            3..5 => 1,
            5 => -1,
            6..9 => rng.random_range(2..=20),
            9 => -rng.random_range(2..=20),
            10..14 => self
                .constants
                .choose(rng)
                .map_or(2, |constant| constant.wrapping_add([0, 0, 1, -1][rng.random_range(0..4)])),
            _ => rng.random(),
        }
    }

    /// The values likeliest to end a wait or flip a branch, likeliest first.
    pub fn likely(&self) -> Vec<i64> {
        let mut likely = vec![1, 0, 2];
        let mut constants = self.constants.clone();
        constants.sort_by_key(|constant| constant.unsigned_abs());
        for number in
            constants.into_iter().take(12).flat_map(|constant| [constant, constant.wrapping_add(1)]).chain([-1, 3])
        {
            likely.extend((!likely.contains(&number)).then_some(number));
        }
        likely
    }

    pub fn style(&self, rng: &mut ChaCha8Rng) -> Style {
        match rng.random_range(0..8) {
            0..2 => Style::Untouched,
            2 => Style::Uniform(self.number(rng)),
            3..5 => Style::Mostly(self.number(rng)),
            _ => Style::Mixed,
        }
    }

    pub fn fill(&self, cell: &Cell, style: Style, rng: &mut ChaCha8Rng) -> Option<u64> {
        let number = match style {
            Style::Untouched => return None,
            Style::Uniform(number) => number,
            Style::Mostly(number) if rng.random_ratio(5, 6) => number,
            // Small numbers would leave all but the first field of a run zero.
            _ if cell.class == Class::BitFields && rng.random() => rng.random(),
            _ => self.number(rng),
        };
        encode(cell, number)
    }
}
