//! Guesses the value of one input that makes a comparison go the other way. The compared value is taken to be the
//! input itself, a linear function of it, or some of its bits; what a few probes show settles which.

use cmmfuzz_tracer::{Comparison, Relation};

/// The operands of a comparison, as numbers that can be subtracted. Floats are rounded, since environments give
/// them small whole values anyway.
fn operands(comparison: &Comparison) -> (i64, i64) {
    let unused = 64 - 8 * u32::from(comparison.size).clamp(1, 8);
    let number = |bits: u64| match comparison.relation {
        Relation::FloatEqual | Relation::FloatLess | Relation::FloatLessOrEqual => f64::from_bits(bits) as i64,
        Relation::Below | Relation::BelowOrEqual => bits as i64,
        _ => (bits << unused) as i64 >> unused,
    };
    (number(comparison.left), number(comparison.right))
}

/// The outcomes that a comparison can have, as bits.
pub fn possible_outcomes(comparison: &Comparison) -> u64 {
    match comparison.relation {
        Relation::Index => ((2 << comparison.right.min(62)) - 1) | 1 << 63,
        _ => 0b11,
    }
}

/// One comparison, and the outcome that it has not had yet.
#[derive(Clone, Copy)]
pub struct Aim {
    left: i64,
    right: i64,
    /// What `left - right` has to be.
    gap: i64,
}

impl Aim {
    /// `outcome` is the number of a bit of [`Comparison::outcomes`].
    pub fn new(comparison: &Comparison, outcome: u32) -> Self {
        let (left, right) = operands(comparison);
        let gap = match (comparison.relation, outcome == 1) {
            (Relation::Index, _) if outcome == 63 => 1,
            (Relation::Index, _) => i64::from(outcome) - right,
            (Relation::Less | Relation::Below | Relation::FloatLess, true) => -1,
            (Relation::Less | Relation::Below | Relation::FloatLess, false) | (_, true) => 0,
            (_, false) => 1,
        };
        Self { left, right, gap }
    }

    fn shortfall(&self) -> i64 {
        self.gap.wrapping_sub(self.left.wrapping_sub(self.right))
    }

    /// The bits of the left operand that have to change.
    fn flips(&self) -> i64 {
        self.left ^ self.left.wrapping_add(self.shortfall())
    }

    /// The new value, if an input that holds `value` is one of the operands.
    pub fn directly(&self, value: i64, mask: u64) -> Option<i64> {
        let is = |operand: i64| (operand ^ value) as u64 & mask == 0;
        if is(self.left) {
            Some(value.wrapping_add(self.shortfall()))
        } else {
            is(self.right).then(|| value.wrapping_sub(self.shortfall()))
        }
    }

    /// Values to try first: the likeliest answer, and two that show how the comparison depends on the input.
    pub fn probes(&self, value: i64) -> [i64; 3] {
        [value.wrapping_add(self.shortfall()), value.wrapping_add(1), !value]
    }

    /// Better values, given that the comparison was `seen` when the input held `probe` in place of `value`.
    pub fn refine(&self, value: i64, probe: i64, seen: &Comparison) -> Vec<i64> {
        let ((left, right), step) = (operands(seen), probe.wrapping_sub(value));
        let moved = left.wrapping_sub(right).wrapping_sub(self.left.wrapping_sub(self.right));
        let mut values = Vec::new();
        if moved == 0 {
            return values;
        }
        let along_the_line = i128::from(self.shortfall()) * i128::from(step) / i128::from(moved);
        values.push(value.wrapping_add(along_the_line as i64));
        if step == 1 && moved.unsigned_abs() > 1 && moved % 2 != 0 {
            values.push(value.wrapping_add(self.shortfall().wrapping_mul(inverse(moved))));
        }
        if probe == !value {
            // The bits of the operand that flipped with the input are its own, moved by some distance.
            let field = left ^ self.left;
            let distances = (0..64).filter(|&by| (value >> by ^ self.left) & field == 0 || by == 0);
            let mut flips: Vec<i64> = distances.map(|by| value ^ (self.flips() & field) << by).collect();
            flips.extend([value ^ (self.flips() & field) >> field.trailing_zeros().min(63), value ^ field]);
            flips.dedup();
            values.extend(flips.into_iter().take(34));
        }
        values
    }
}

/// The multiplicative inverse of an odd number, modulo 2^64, by Newton's method.
fn inverse(odd: i64) -> i64 {
    (0..6).fold(odd, |guess, _| guess.wrapping_mul(2i64.wrapping_sub(odd.wrapping_mul(guess))))
}
