//! Finds the reference's objects in another build.

use super::definitions::Variable;
use super::dwarf::Info;
use super::elf::{Executable, Symbol};
use super::files::Files;
use super::vtable::initial_word;
use std::cell::OnceCell;
use std::collections::HashMap;
use std::ops::Range;

#[derive(Clone)]
pub struct Identity {
    /// In the reference.
    pub symbol: String,
    /// Tells apart the local symbols of one name that several files have.
    pub ordinal: usize,
    pub size: u64,
    /// The size of its type. Compilers differ on what the initialiser of a flexible array member adds to that.
    pub declared_size: u64,
    pub is_volatile: bool,
    /// Any translation unit that uses it may define it.
    pub is_weak: bool,
    pub key: Key,
}

#[derive(Clone)]
pub enum Key {
    /// The language or the ABI fixes the symbol's name, until link-time optimisation makes it a static.
    Symbol(Option<Declaration>),
    /// Compilers rename statics, so they go by source name and line.
    Static(Declaration),
    /// A compound literal goes by the object whose initialiser points to it.
    Literal(Option<Box<Pointer>>),
}

#[derive(Clone)]
pub struct Declaration {
    pub name: String,
    pub scope: Option<String>,
    pub line: u64,
    /// The source file, by index, if another has a variable of this name.
    pub file: Option<usize>,
    pub has_namesake: bool,
    pub has_namesake_on_line: bool,
}

/// A variable of the build that is searched, with its source file.
type Candidate = (Variable, Option<usize>);

#[derive(Clone)]
pub struct Pointer {
    pub holder: Identity,
    /// Where it lies in its holder, and where it points in its target.
    pub offset: u64,
    pub target_offset: u64,
}

pub fn size_of(symbol: &Symbol) -> u64 {
    symbol.range.end - symbol.range.start
}

/// As gcc and clang name them in C, and gcc in C++.
pub fn is_literal(symbol: &Symbol) -> bool {
    let spellings = ["__compound_literal.", ".compoundliteral", "._anon_"];
    !symbol.is_global && spellings.iter().any(|spelling| symbol.name.starts_with(spelling))
}

pub fn symbol_starting_at(executable: &Executable, address: u64) -> Option<&Symbol> {
    executable.object_at(address).filter(|symbol| symbol.range.start == address)
}

/// The size and name of each, in order.
pub fn literals(executable: &Executable) -> Vec<(u64, String)> {
    let literals = executable.objects.iter().filter(|it| is_literal(it));
    let mut literals: Vec<_> = literals.map(|it| (size_of(it), it.name.clone())).collect();
    literals.sort_unstable();
    literals
}

pub fn only<T>(mut items: impl Iterator<Item = T>) -> Option<T> {
    items.next().filter(|_| items.next().is_none())
}

pub struct Finder<'a> {
    executable: &'a Executable,
    /// It comes from the reference's compiler, so no object is split and all are numbered alike.
    is_reference: bool,
    is_whole_program: bool,
    files: &'a Files,
    /// Whether its literals have the reference's sizes, so that none was deleted or split; and its names too.
    has_all_literals: bool,
    has_same_literals: bool,
    variables: OnceCell<HashMap<(String, u64), Vec<Candidate>>>,
}

impl<'a> Finder<'a> {
    pub fn new(
        executable: &'a Executable,
        is_reference: bool,
        is_whole_program: bool,
        files: &'a Files,
        literals_of_reference: &[(u64, String)],
    ) -> Self {
        let own = literals(executable);
        let has_all_literals = own.iter().map(|it| it.0).eq(literals_of_reference.iter().map(|it| it.0));
        Self {
            executable,
            is_reference,
            is_whole_program,
            files,
            has_all_literals,
            has_same_literals: own == literals_of_reference,
            variables: OnceCell::new(),
        }
    }

    /// `None` for an object that was deleted, split or shrunk.
    pub fn find(&self, identity: &Identity) -> Option<Range<u64>> {
        let is_whole = |range: &Range<u64>| range.end - range.start >= identity.declared_size;
        let is_same_size = |range: &Range<u64>| range.end - range.start == identity.size;
        let as_static = |declaration: &Declaration| {
            let described = self.by_debug_info(declaration, &identity.symbol).filter(is_whole);
            described.or_else(|| self.by_symbol(declaration, identity).filter(is_same_size))
        };
        let is_internal = self.is_whole_program && !self.is_reference && !self.executable.is_visible(&identity.symbol);
        let found = match &identity.key {
            Key::Symbol(Some(declaration)) if is_internal => as_static(declaration),
            Key::Symbol(_) => self.executable.symbol(&identity.symbol).filter(is_whole),
            Key::Static(declaration) => as_static(declaration),
            Key::Literal(pointer) => {
                let pointed_to = pointer.as_ref().and_then(|pointer| self.by_pointer(pointer));
                pointed_to.or_else(|| self.among_literals(identity)).filter(is_same_size)
            }
        };
        if found.is_none() && self.is_reference {
            return self.by_ordinal(identity).filter(is_same_size);
        }
        found
    }

    fn by_ordinal(&self, identity: &Identity) -> Option<Range<u64>> {
        let is_same = |it: &&Symbol| it.name == identity.symbol && it.ordinal == identity.ordinal;
        self.executable.objects.iter().find(is_same).map(|symbol| symbol.range.clone())
    }

    fn variables(&self) -> &HashMap<(String, u64), Vec<Candidate>> {
        self.variables.get_or_init(|| {
            let mut variables = HashMap::<_, Vec<Candidate>>::new();
            let Ok(Some(info)) = Info::load(self.executable) else { return variables };
            let files: Vec<_> = (0..info.units.len()).map(|unit| self.files.index_of(&info.unit_path(unit))).collect();
            for variable in (0..info.units.len()).flat_map(|unit| info.definitions(unit).unwrap_or_default().variables)
            {
                let (alike, file) =
                    (variables.entry((variable.name.clone(), variable.line)).or_default(), files[variable.unit]);
                if alike.iter().all(|(other, _)| other.address != variable.address) {
                    alike.push((variable, file));
                }
            }
            variables
        })
    }

    /// Templates and macros put statics of one name on one line. A mangled name or the function tells those apart.
    fn by_debug_info(&self, declaration: &Declaration, symbol: &str) -> Option<Range<u64>> {
        let Declaration { name, scope, line, file, .. } = declaration;
        let alike =
            self.variables().get(&(name.clone(), *line))?.iter().filter(|(_, own)| file.is_none() || own == file);
        let is_other = |own: &str| own.starts_with("_Z") && own.split('.').next() != Some(symbol);
        let placed: Vec<_> =
            alike.filter_map(|(it, _)| Some((it, symbol_starting_at(self.executable, it.address)?))).collect();
        let found = match placed.iter().find(|(_, own)| symbol.starts_with("_Z") && own.name == symbol) {
            None if !declaration.has_namesake_on_line => only(placed.iter()),
            None => only(placed.iter().filter(|(it, own)| it.scope == *scope && !is_other(&own.name))),
            same => same,
        };
        found.map(|(_, own)| own.range.clone())
    }

    /// For builds whose debug information is elsewhere. Compilers add parts to a static's name with dots.
    fn by_symbol(&self, declaration: &Declaration, identity: &Identity) -> Option<Range<u64>> {
        // One of a single byte may have been shrunk to a flag.
        if identity.size == 1 || declaration.file.is_some() {
            return None;
        }
        if identity.symbol.starts_with("_Z") {
            return self.executable.symbol(&identity.symbol);
        }
        if declaration.has_namesake {
            return None;
        }
        let is_named = |it: &&Symbol| {
            it.name.split('.').any(|part| part == declaration.name) && !self.executable.is_visible(&it.name)
        };
        only(self.executable.objects.iter().filter(is_named)).map(|symbol| symbol.range.clone())
    }

    fn by_pointer(&self, pointer: &Pointer) -> Option<Range<u64>> {
        let target = initial_word(self.executable, self.find(&pointer.holder)?.start + pointer.offset)?;
        let symbol = symbol_starting_at(self.executable, target.checked_sub(pointer.target_offset)?)?;
        is_literal(symbol).then(|| symbol.range.clone())
    }

    /// For one whose holder is gone. One of a single byte may have been shrunk to a flag.
    fn among_literals(&self, identity: &Identity) -> Option<Range<u64>> {
        if identity.size == 1 || !self.has_all_literals {
            return None;
        }
        if self.has_same_literals {
            return self.by_ordinal(identity);
        }
        let alike = self.executable.objects.iter().filter(|it| is_literal(it) && size_of(it) == identity.size);
        only(alike).map(|symbol| symbol.range.clone())
    }
}
