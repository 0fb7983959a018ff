//! A set of indices that counts its members in constant time.

use crate::ordering::Position;
use cmmfuzz_model::Action;

pub struct Marks {
    /// Sixty-four indices each, with the number of members before them. The last word is empty.
    words: Vec<(u64, u32)>,
}

impl Marks {
    pub fn new(length: usize, members: impl Iterator<Item = u32>) -> Self {
        let mut marks = Self { words: vec![(0, 0); length.div_ceil(64) + 1] };
        marks.extend(members);
        marks
    }

    /// Takes time in the length, however few the members.
    pub fn extend(&mut self, members: impl Iterator<Item = u32>) {
        members.for_each(|index| self.words[index as usize / 64].0 |= 1 << (index % 64));
        let mut count = 0;
        for (bits, before) in &mut self.words {
            *before = count;
            count += bits.count_ones();
        }
    }

    pub fn of(actions: &[Action], is_member: impl Fn(&Action) -> bool) -> Self {
        Self::new(actions.len(), (0..).zip(actions).filter(|(_, action)| is_member(action)).map(|(index, _)| index))
    }

    #[inline]
    pub fn has(&self, index: u32) -> bool {
        self.words.get(index as usize / 64).is_some_and(|(bits, _)| bits >> (index % 64) & 1 == 1)
    }

    #[inline]
    pub fn count_before(&self, index: u32) -> u32 {
        let (bits, before) = self.words[(index as usize / 64).min(self.words.len() - 1)];
        before + (bits & ((1 << (index % 64)) - 1)).count_ones()
    }

    pub fn count_from(&self, index: u32) -> u32 {
        self.count_before(u32::MAX) - self.count_before(index)
    }

    /// For a set of optimised actions: how many stand from one position to another, both included.
    pub fn count_between(&self, from: Position, to: Position) -> u32 {
        self.count_before(to).saturating_sub(self.count_before(from.saturating_sub(1)))
    }

    /// The member that has `rank` members before it.
    pub fn nth(&self, rank: u32) -> Option<u32> {
        let word = self.words.partition_point(|&(_, before)| before <= rank) - 1;
        let (mut bits, before) = self.words[word];
        if rank - before >= bits.count_ones() {
            return None;
        }
        (before..rank).for_each(|_| bits &= bits - 1);
        Some(word as u32 * 64 + bits.trailing_zeros())
    }

    pub fn first_from(&self, index: u32) -> Option<u32> {
        self.nth(self.count_before(index))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn members_are_counted_and_found_across_empty_words() {
        let members = [0, 63, 64, 300, 319];
        let marks = Marks::new(320, members.into_iter());
        for index in (0..400).chain([u32::MAX]) {
            assert_eq!(marks.has(index), members.contains(&index));
            assert_eq!(marks.count_before(index) as usize, members.iter().filter(|&&it| it < index).count());
            assert_eq!(marks.first_from(index), members.into_iter().find(|&it| it >= index));
        }
    }
}
