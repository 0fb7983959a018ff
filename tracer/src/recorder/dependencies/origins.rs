//! The reads of shared memory that a value is made from.

use crate::cpu::RegisterSet;
use std::rc::Rc;

/// How a read bears on a value, from the most direct way to the least.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Way {
    Computed,
    /// Only through a conditional select.
    Selected,
    /// Only through an assignment inside a branch.
    Chosen,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Origin {
    /// The step that made the read.
    pub step: u32,
    pub way: Way,
    /// For its follower to say where the value has been.
    pub trail: u32,
    /// A bit for each byte of a register that it has a part in. The others may hold another member of a structure.
    pub bytes: u8,
}

/// In the order of their steps, each step once. Most values have none, and a move copies no list.
#[derive(Clone, Default)]
pub struct Origins(Option<Rc<[Origin]>>);

impl std::ops::Deref for Origins {
    type Target = [Origin];

    fn deref(&self) -> &[Origin] {
        self.0.as_deref().unwrap_or_default()
    }
}

impl Origins {
    pub fn of_read(step: u32, trail: u32) -> Self {
        Self(Some(Rc::new([Origin { step, way: Way::Computed, trail, bytes: u8::MAX }])))
    }

    pub fn and(self, other: &Self) -> Self {
        match (&self.0, &other.0) {
            (None, _) => other.clone(),
            (Some(one), Some(other)) if !Rc::ptr_eq(one, other) => {
                let mut all = [&one[..], other].concat();
                all.sort_by_key(|origin| (origin.step, origin.way));
                all.dedup_by(|later, first| {
                    first.bytes |= if later.step == first.step { later.bytes } else { 0 };
                    later.step == first.step
                });
                Self(Some(all.into()))
            }
            _ => self,
        }
    }

    /// `change` keeps the step.
    pub fn changed(&self, change: impl FnMut(Origin) -> Origin) -> Self {
        Self(self.0.as_ref().map(|all| all.iter().copied().map(change).collect()))
    }

    /// Without those that are left in no byte.
    pub fn in_bytes(&self, change: impl Fn(u8) -> u8) -> Self {
        if self.iter().all(|origin| change(origin.bytes) == origin.bytes) {
            return self.clone();
        }
        let changed = self.iter().map(|origin| Origin { bytes: change(origin.bytes), ..*origin });
        let left: Rc<[Origin]> = changed.filter(|origin| origin.bytes != 0).collect();
        Self(Some(left).filter(|left| !left.is_empty()))
    }

    pub fn by_way_of(&self, way: Way) -> Self {
        self.changed(|origin| Origin { way: origin.way.max(way), ..origin })
    }
}

pub struct RegisterFile {
    origins: Vec<Origins>,
    /// The registers that have any.
    dependent: RegisterSet,
}

fn members(mut registers: RegisterSet) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (registers != 0).then(|| registers.trailing_zeros())?;
        registers &= registers - 1;
        Some(lowest as usize)
    })
}

impl RegisterFile {
    pub fn new() -> Self {
        Self { origins: vec![Origins::default(); RegisterSet::BITS as usize], dependent: 0 }
    }

    pub fn get(&self, registers: RegisterSet) -> Origins {
        members(registers & self.dependent).fold(Origins::default(), |all, at| all.and(&self.origins[at]))
    }

    pub fn clear(&mut self, registers: RegisterSet) {
        self.dependent &= !registers;
    }

    pub fn add(&mut self, registers: RegisterSet, origins: &Origins) {
        for at in members(if origins.is_empty() { 0 } else { registers }) {
            self.origins[at] = self.get(1 << at).and(origins);
            self.dependent |= 1 << at;
        }
    }
}
