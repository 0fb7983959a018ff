//! What a cast costs. The cheapest one that the other rules accept is the derivation, or else gets the blame.

use std::ops::{Add, Sub};

/// Compared field by field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Price {
    pub damage: u32,
    /// Sound moves that the number of actions on the object gives no reason for.
    pub liberties: u32,
    /// Only breaks ties, towards what compilers do.
    pub oddity: u32,
}

impl Price {
    pub const FREE: Self = Self::oddity(0);
    /// An elimination or a spare load.
    pub const UNUSUAL: Self = Self::oddity(2);
    pub const LIBERTY: Self = Self { damage: 0, liberties: 1, oddity: 0 };
    /// The least price that is not that of a sound cast.
    pub const UNSOUND: Self = Self::damage(1);
    /// One damaged action.
    pub const FAULT: Self = Self::damage(2);
    /// Loads that make up an atomic object and play nothing. A torn load is the better account of them.
    pub const STRAY_PIECES: Self = Self::damage(3);
    /// A write to an atomic object that plays nothing. Where values coincide, two weakened RMWs are the better account.
    pub const STRAY_WRITE: Self = Self::damage(5);
    pub const UNLIMITED: Self = Self::damage(u32::MAX);

    pub const fn damage(damage: u32) -> Self {
        Self { damage, liberties: 0, oddity: 0 }
    }

    pub const fn oddity(oddity: u32) -> Self {
        Self { damage: 0, liberties: 0, oddity }
    }
}

impl Add for Price {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            damage: self.damage.saturating_add(other.damage),
            liberties: self.liberties.saturating_add(other.liberties),
            oddity: self.oddity.saturating_add(other.oddity),
        }
    }
}

impl Sub for Price {
    type Output = Self;

    fn sub(self, part: Self) -> Self {
        Self {
            damage: self.damage - part.damage,
            liberties: self.liberties - part.liberties,
            oddity: self.oddity - part.oddity,
        }
    }
}
