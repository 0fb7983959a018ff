//! What an opaque parameter leads to: a handle of incomplete type, or the `void *` of a callback.
//!
//! Debug information does not say, but the code does where it initialises a variable from the parameter:
//! `struct machine *m = (struct machine *)handle;`. Such a parameter is made up with the type of that variable.

use super::bit_fields::code_of;
use super::definitions::Subprogram;
use super::dwarf::Id;
use super::locals::Automatic;
use super::pointees::pointers_in;
use super::types::Types;
use crate::{Token, TokenKind};
use gimli::constants as dw;
use std::collections::{HashMap, HashSet};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Opaque {
    Void,
    /// By its tag.
    Incomplete(String),
}

/// A line, a variable, and the name that it is initialised from there.
type Initialiser = (u64, String, String);

#[derive(Default)]
pub struct Handles {
    /// By the function's symbol and the parameter's name.
    own: HashMap<(String, String), Id>,
    /// A function that only passes a handle on gets the type that all others agree on.
    agreed: HashMap<Opaque, Option<(String, Id)>>,
}

/// Those of the forms `a = b` and `a = (…)b`.
fn initialisers(text: &[u8]) -> Vec<Initialiser> {
    let (code, lines) = code_of(text);
    let word = |token: &Token| String::from_utf8_lossy(token.text).into_owned();
    let mut found = Vec::new();
    for at in (1..code.len()).filter(|&at| code[at].is("=")) {
        let mut value = &code[at + 1..];
        if value.first().is_some_and(|it| it.is("(")) {
            value = value.iter().position(|it| it.is(")")).map_or(&[], |close| &value[close + 1..]);
        }
        if let [name, end, ..] = value
            && name.kind == TokenKind::Word
            && (end.is(";") || end.is(","))
        {
            found.push((lines[at - 1], word(&code[at - 1]), word(name)));
        }
    }
    found
}

impl Types<'_, '_> {
    fn opaque(&self, id: Option<Id>) -> gimli::Result<Option<Opaque>> {
        let Some(pointer) = self.unqualified(id)?.filter(|it| it.tag() == dw::DW_TAG_pointer_type) else {
            return Ok(None);
        };
        Ok(match self.unqualified(self.info.type_of(&pointer))? {
            None => Some(Opaque::Void),
            Some(target) if target.has_attr(dw::DW_AT_declaration) => {
                self.info.text(&target, dw::DW_AT_name).map(Opaque::Incomplete)
            }
            Some(_) => None,
        })
    }

    /// The tag of the structure that a pointer leads to, if that holds pointers. For any other, zeroed bytes will do.
    fn linked_record(&mut self, id: Option<Id>) -> gimli::Result<Option<String>> {
        let pointer = self.unqualified(id)?.filter(|it| it.tag() == dw::DW_TAG_pointer_type);
        let target = self.unqualified(pointer.and_then(|it| self.info.type_of(&it)))?;
        let Some(record) = target.filter(|it| it.tag() == dw::DW_TAG_structure_type) else { return Ok(None) };
        let mut has_pointer = false;
        pointers_in(&self.shape_of(String::new(), Some(record.id()))?, 0, 1, &mut |_, _| has_pointer = true);
        Ok(has_pointer.then(|| self.info.text(&record, dw::DW_AT_name).unwrap_or_default()))
    }
}

impl Handles {
    pub fn read(types: &mut Types, functions: &[Subprogram], automatics: &[Automatic]) -> gimli::Result<Self> {
        let mut parameters = HashMap::<&str, Vec<(&String, Opaque)>>::new();
        for function in functions {
            for (name, id) in &function.parameters {
                if let Some(opaque) = types.opaque(*id)? {
                    parameters.entry(&function.symbol).or_default().push((name, opaque));
                }
            }
        }
        let mut handles = Self::default();
        if parameters.is_empty() {
            return Ok(handles);
        }
        let texts = types.preprocessed.iter().filter_map(|path| std::fs::read(path).ok());
        let initialisers: HashSet<Initialiser> = texts.flat_map(|text| initialisers(&text)).collect();
        for Automatic { key, type_id, .. } in automatics {
            for (name, opaque) in parameters.get(key.function.as_str()).into_iter().flatten() {
                if initialisers.contains(&(key.line, key.name.clone(), (*name).clone()))
                    && let Some((tag, id)) = types.linked_record(*type_id)?.zip(*type_id)
                {
                    handles.own.entry((key.function.clone(), (*name).clone())).or_insert(id);
                    let agreed = handles.agreed.entry(opaque.clone()).or_insert(Some((tag.clone(), id)));
                    agreed.take_if(|(other, _)| *other != tag);
                }
            }
        }
        handles.agreed.remove(&Opaque::Void);
        Ok(handles)
    }

    /// The type to make up for a parameter that is declared as `id`.
    pub fn type_of(&self, types: &Types, function: &str, name: &str, id: Option<Id>) -> gimli::Result<Option<Id>> {
        let Some(opaque) = types.opaque(id)? else { return Ok(id) };
        let own = self.own.get(&(function.into(), name.into())).copied();
        Ok(own.or_else(|| Some(self.agreed.get(&opaque)?.as_ref()?.1)).or(id))
    }
}
