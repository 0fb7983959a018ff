//! Prints helpers and the entry function.

use super::{Binding, Function, Printer};
use crate::tree::{Expr, Helper, Inlining, Variable};
use crate::types::Type;

impl Printer<'_> {
    pub(super) fn helper(&mut self, index: usize, helper: &Helper, statics: &[usize]) {
        let result = helper.result.as_ref().map(|(ty, _)| ty.clone());
        let returned = result.as_ref().map_or("void".into(), |ty| self.specifier(ty));
        self.function = Function { result, ..Function::default() };
        let parameters = self.parameters(&helper.parameters, &helper.restricted, |printer, _| printer.local_name());
        let (linkage, storage) = if helper.is_exported { (self.exported(), "") } else { ("", "static ") };
        let (attribute, inline) = match helper.inlining {
            Inlining::Free => ("", ""),
            Inlining::Never => ("__attribute__((noinline)) ", ""),
            Inlining::Always => ("__attribute__((always_inline)) ", "inline "),
        };
        let name = self.file_scope_name('h', index);
        self.line(&[linkage, attribute, storage, inline, &returned, " ", &name, "(", &parameters, ") {"]);
        self.statics(statics);
        self.function.indent = 1;
        self.statements(&helper.body);
        if let Some((_, value)) = &helper.result {
            let value = self.expr(value).text;
            self.line(&["return ", &value, ";"]);
        }
        self.function.indent = 0;
        self.line(&["}"]);
    }

    /// Its parameters have the suffix too, because environments name them as they do globals.
    pub(super) fn entry(&mut self, statics: &[usize]) {
        let program = self.program;
        self.function = Function::default();
        let name = |printer: &mut Self, position| printer.file_scope_name('p', position);
        let parameters = self.parameters(&program.parameters, &program.restricted, name);
        if !program.parameters.is_empty() {
            self.line(&[crate::ENTRY_MARK, "test", &self.suffix.clone()]);
        }
        self.line(&[self.exported(), "void test", &self.suffix.clone(), "(", &parameters, ") {"]);
        self.statics(statics);
        self.indented(&program.body);
        self.line(&["}"]);
    }

    fn parameters(&mut self, types: &[Type], restricted: &[usize], name: fn(&mut Self, usize) -> String) -> String {
        let mut declarations = Vec::new();
        for (position, ty) in types.iter().enumerate() {
            let name = name(self, position);
            let qualifier = match restricted.contains(&position) {
                true if self.is_cpp() => "__restrict ",
                true => "restrict ",
                false => "",
            };
            declarations.push(self.declaration(ty, [qualifier, &name].concat()));
            self.function.bindings.push(Binding::new(Variable::Local(position as u32), name, ty.clone()));
        }
        if declarations.is_empty() { "void".into() } else { declarations.join(", ") }
    }

    fn statics(&mut self, statics: &[usize]) {
        for &index in statics {
            let global = &self.program.globals[index];
            let declaration = self.declaration(&global.ty, self.file_scope_name('g', index));
            let value = self.global_initialiser(global).map_or(String::new(), |value| [" = ", &value].concat());
            self.line(&["    static ", &declaration, &value, ";"]);
        }
    }

    pub(super) fn early_return(&mut self) -> String {
        match self.function.result {
            None => "return".into(),
            Some(Type::Record(record)) => ["return ", &self.expr(&Expr::Record(record, Vec::new())).text].concat(),
            Some(_) => "return 0".into(),
        }
    }
}
