//! The variables and functions that debug information lists.

use super::dwarf::{Entry, Id, Info};
use gimli::constants as dw;
use std::collections::HashSet;

/// A variable that lies whole, and in its declared form, at one address.
pub struct Variable {
    /// Empty for an anonymous union or a structured binding.
    pub name: String,
    /// The function that it is local to.
    pub scope: Option<String>,
    pub unit: usize,
    pub line: u64,
    pub address: u64,
    pub is_external: bool,
    pub type_id: Option<Id>,
}

pub struct Subprogram {
    pub name: String,
    pub symbol: String,
    pub unit: usize,
    /// Where its code starts.
    pub address: u64,
    pub is_external: bool,
    pub result: Option<Id>,
    /// Each with its name.
    pub parameters: Vec<(String, Option<Id>)>,
}

#[derive(Default)]
pub struct Definitions {
    /// Those with static storage.
    pub variables: Vec<Variable>,
    /// Those defined, other than methods.
    pub subprograms: Vec<Subprogram>,
}

impl<'a> Info<'a> {
    fn subprogram(&self, entry: &Entry<'a>) -> Option<Subprogram> {
        let has_code = entry.has_attr(dw::DW_AT_low_pc) || entry.has_attr(dw::DW_AT_ranges);
        if !has_code || self.has(entry, dw::DW_AT_object_pointer) {
            return None;
        }
        let name = self.text(entry, dw::DW_AT_name)?;
        let symbol = self.text(entry, dw::DW_AT_linkage_name).unwrap_or_else(|| name.clone());
        let children = self.children(entry).ok()?;
        let parameters = children.iter().filter(|child| child.tag() == dw::DW_TAG_formal_parameter);
        let described = |it: &Entry<'a>| (self.text(it, dw::DW_AT_name).unwrap_or_default(), self.type_of(it));
        let parameters = parameters.map(described).collect();
        let is_external = self.has(entry, dw::DW_AT_external);
        let (unit, address) = (self.declaring_unit(entry), self.ranges(entry).first().map_or(0, |range| range.start));
        Some(Subprogram { name, symbol, unit, address, is_external, result: self.type_of(entry), parameters })
    }

    fn variable(&self, entry: &Entry<'a>, function: Option<&Entry<'a>>) -> Option<Variable> {
        Some(Variable {
            address: self.plain_address(entry)?,
            name: self.text(entry, dw::DW_AT_name).unwrap_or_default(),
            scope: function.and_then(|function| self.text(function, dw::DW_AT_name)),
            unit: self.declaring_unit(entry),
            line: self.number(entry, dw::DW_AT_decl_line).unwrap_or(0),
            is_external: self.has(entry, dw::DW_AT_external),
            type_id: self.type_of(entry),
        })
    }

    /// Those of the first `count` units. An external function that several define is listed once.
    pub fn definitions_in_first(&self, count: usize) -> gimli::Result<Definitions> {
        let (mut all, mut symbols) = (Definitions::default(), HashSet::new());
        for unit in 0..count {
            let Definitions { variables, subprograms } = self.definitions(unit)?;
            all.variables.extend(variables);
            all.subprograms
                .extend(subprograms.into_iter().filter(|it| !it.is_external || symbols.insert(it.symbol.clone())));
        }
        Ok(all)
    }

    pub fn definitions(&self, unit: usize) -> gimli::Result<Definitions> {
        let (mut found, mut function) = (Definitions::default(), None::<Entry>);
        let visit = |entry: &Entry<'a>| {
            function.take_if(|function| function.depth() >= entry.depth());
            if entry.tag() == dw::DW_TAG_variable {
                found.variables.extend(self.variable(entry, function.as_ref()));
            } else if entry.tag() == dw::DW_TAG_subprogram && function.is_none() {
                found.subprograms.extend(self.subprogram(entry));
                function = Some(entry.clone());
            }
        };
        // A namespace or a class is visited because it ends the function before it.
        let scopes = [dw::DW_TAG_namespace, dw::DW_TAG_structure_type, dw::DW_TAG_class_type, dw::DW_TAG_union_type];
        self.walk(unit, visit, &[&[dw::DW_TAG_variable, dw::DW_TAG_subprogram], &scopes[..]].concat())?;
        Ok(found)
    }
}
