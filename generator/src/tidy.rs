//! Clears up after an edit: drops the declarations that nothing uses and renumbers the rest.

use crate::tree::{Program, Stmt};
use crate::types::Type;
use crate::walk::{Name, Node, walk_block};

/// Something for each record, global and helper.
pub struct PerDeclaration<T> {
    pub records: Vec<T>,
    pub globals: Vec<T>,
    pub helpers: Vec<T>,
}

impl PerDeclaration<bool> {
    fn mark(&mut self, node: Node) {
        match node.name() {
            Some(Name::Record(record)) => self.records[*record] = true,
            Some(Name::Global(global)) => self.globals[*global] = true,
            Some(Name::Helper(helper)) => self.helpers[*helper] = true,
            Some(Name::Local(_)) | None => {}
        }
    }
}

/// Keeps the used items, and gives the new number of each.
fn compact<T>(items: &mut Vec<T>, used: &[bool]) -> Vec<usize> {
    let mut keep = used.iter();
    items.retain(|_| keep.next() == Some(&true));
    used.iter().scan(0, |next, used| Some(std::mem::replace(next, *next + usize::from(*used)))).collect()
}

impl Program {
    /// The tidied program, if it is valid. Every number in `self` must name a declaration.
    pub(crate) fn finished(mut self) -> Option<Program> {
        self.tidy();
        self.is_valid().then_some(self)
    }

    pub(crate) fn edited(&self, change: impl FnOnce(&mut Program)) -> Program {
        let mut edited = self.clone();
        change(&mut edited);
        edited
    }

    pub(crate) fn tidy(&mut self) {
        self.drop_unused_parameters();
        let used = self.used();
        let numbers = PerDeclaration {
            records: compact(&mut self.records, &used.records),
            globals: compact(&mut self.globals, &used.globals),
            helpers: compact(&mut self.helpers, &used.helpers),
        };
        self.renumber(&numbers);
        // An edit to a type may have left values without a home.
        for global in 0..self.globals.len() {
            let mut initial = std::mem::take(&mut self.globals[global].initial);
            initial.retain(|(path, bits)| self.can_start_at(&self.globals[global].ty, path, *bits));
            self.globals[global].initial = initial;
        }
    }

    fn drop_unused_parameters(&mut self) {
        for position in (0..self.parameters.len()).rev() {
            if !self.body.iter_mut().any(|stmt| stmt.mentions(position as u32)) {
                let unused = self.unused_local();
                let mut renumber = remove_parameter(&mut self.parameters, &mut self.restricted, position, unused);
                walk_block(&mut self.body, &mut renumber);
            }
        }
    }

    /// Helpers and records name only earlier ones, so one pass from the back finds all.
    fn used(&mut self) -> PerDeclaration<bool> {
        let [records, globals, helpers] =
            [self.records.len(), self.globals.len(), self.helpers.len()].map(|n| vec![false; n]);
        let mut used = PerDeclaration { records, globals, helpers };
        self.parameters.iter_mut().for_each(|parameter| used.mark(Node::Type(parameter)));
        walk_block(&mut self.body, &mut |node| used.mark(node));
        for (index, helper) in self.helpers.iter_mut().enumerate().rev() {
            if used.helpers[index] {
                helper.walk(&mut |node| used.mark(node));
            }
        }
        for (index, global) in self.globals.iter_mut().enumerate() {
            if let (true, Some(value)) = (used.globals[index], &mut global.dynamic_initialiser) {
                value.walk(&mut |node| used.mark(node));
            }
        }
        for (index, global) in self.globals.iter_mut().enumerate() {
            if let (true, Some(target)) = (used.globals[index], &mut global.target) {
                target.walk(&mut |node| used.mark(node));
            }
        }
        for (index, global) in self.globals.iter_mut().enumerate() {
            if used.globals[index] {
                used.mark(Node::Type(&mut global.ty));
            }
        }
        for (index, record) in self.records.iter_mut().enumerate().rev() {
            if used.records[index] {
                record.fields.iter_mut().for_each(|field| used.mark(Node::Type(field)));
            }
        }
        used
    }

    pub(crate) fn renumber(&mut self, numbers: &PerDeclaration<usize>) {
        self.walk(&mut |node| match node.name() {
            Some(Name::Record(record)) => *record = numbers.records[*record],
            Some(Name::Global(global)) => *global = numbers.globals[*global],
            Some(Name::Helper(helper)) => *helper = numbers.helpers[*helper],
            Some(Name::Local(_)) | None => {}
        });
    }

    /// A number above those of all locals and parameters.
    pub(crate) fn unused_local(&mut self) -> u32 {
        let counts = self.helpers.iter().map(|helper| helper.parameters.len());
        let mut unused = counts.fold(self.parameters.len(), usize::max) as u32;
        self.walk(&mut |node| {
            if let Some(Name::Local(local)) = node.name() {
                unused = unused.max(local.saturating_add(1));
            }
        });
        unused
    }
}

/// Removes a parameter, and gives the visitor that renumbers the others in the function. A use of the removed one
/// is left naming `unused_local`, and fails the check.
pub fn remove_parameter(
    parameters: &mut Vec<Type>,
    restricted: &mut Vec<usize>,
    position: usize,
    unused_local: u32,
) -> impl FnMut(Node) + use<> {
    parameters.remove(position);
    restricted.retain(|other| *other != position);
    restricted.iter_mut().for_each(|other| *other -= usize::from(*other > position));
    let (removed, left) = (position as u32, parameters.len() as u32);
    move |node| match node.name() {
        Some(Name::Local(local)) if *local == removed => *local = unused_local,
        Some(Name::Local(local)) if (removed..=left).contains(local) => *local -= 1,
        _ => {}
    }
}

/// A visitor that moves the numbers of locals out of the way of others.
pub fn shift_locals(by: u32) -> impl FnMut(Node) {
    move |node| {
        if let Some(Name::Local(local)) = node.name() {
            *local = local.wrapping_add(by);
        }
    }
}

/// The chosen statements of a block, with the declarations among the others that they need.
pub fn excerpt(block: &[Stmt], is_chosen: impl Fn(usize) -> bool) -> Vec<Stmt> {
    let mut kept: Vec<Stmt> = Vec::new();
    for (index, stmt) in block.iter().enumerate().rev() {
        if is_chosen(index)
            || matches!(stmt, Stmt::Let(local, ..) if kept.iter_mut().any(|later| later.mentions(*local)))
        {
            kept.push(stmt.clone());
        }
    }
    kept.reverse();
    kept
}
