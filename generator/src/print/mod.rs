//! Prints valid programs as C or C++. This file prints what stands at file scope.

mod atomic;
mod code;
mod expr;
mod function;
mod memory;
mod stmt;

use std::collections::BTreeSet;

use crate::initial::float_value;
use crate::tree::{Global, Language, Program, Storage, Variable};
use crate::types::{Api, LockKind, Record, RecordKind, Scalar, Type};
use code::{Code, scalar_name};

impl Program {
    /// A stand-alone file whose entry is `test`, which returns nothing and may take integers and pointers.
    pub fn source(&self) -> String {
        file([(self, String::new())].into_iter())
    }
}

/// One file for programs of one language. Program `i` has the entry `test_<i>`, and `_<i>` after all its other names.
pub fn batch_source(programs: &[&Program]) -> String {
    numbered_source(programs.iter().copied().enumerate())
}

/// As [`batch_source`], with a number of the caller's for each program. No two may be the same.
pub fn numbered_source<'a>(programs: impl IntoIterator<Item = (usize, &'a Program)>) -> String {
    file(programs.into_iter().map(|(number, program)| (program, format!("_{number}"))))
}

fn file<'a>(programs: impl Iterator<Item = (&'a Program, String)>) -> String {
    let (mut headers, mut text) = (BTreeSet::new(), String::new());
    for (program, suffix) in programs {
        if !text.is_empty() {
            text.push('\n');
        }
        let mut printer =
            Printer { program, suffix, headers: &mut headers, out: &mut text, function: Function::default() };
        printer.program();
    }
    headers.iter().map(|header| format!("#include <{header}>\n")).collect::<String>() + &text
}

/// A local, or a global while it counts a loop.
struct Binding {
    variable: Variable,
    name: String,
    ty: Type,
    counts: Option<(u32, u32)>,
    /// The tree has a pointer where the source names the object itself.
    is_on_stack: bool,
}

impl Binding {
    fn new(variable: Variable, name: String, ty: Type) -> Self {
        Binding { variable, name, ty, counts: None, is_on_stack: false }
    }
}

/// The state of printing one function.
#[derive(Default)]
struct Function {
    bindings: Vec<Binding>,
    locals: u32,
    labels: u32,
    /// The label after the innermost block, once something has jumped to it.
    exit_label: Option<String>,
    loop_depth: usize,
    indent: usize,
    result: Option<Type>,
}

struct Printer<'a> {
    program: &'a Program,
    suffix: String,
    headers: &'a mut BTreeSet<&'static str>,
    out: &'a mut String,
    function: Function,
}

impl Printer<'_> {
    fn is_cpp(&self) -> bool {
        self.program.language == Language::Cpp
    }

    fn line(&mut self, parts: &[&str]) {
        self.out.extend(std::iter::repeat_n("    ", self.function.indent));
        self.out.extend(parts.iter().copied());
        self.out.push('\n');
    }

    fn file_scope_name(&self, letter: char, index: usize) -> String {
        format!("{letter}{index}{}", self.suffix)
    }

    fn scalar(&self, scalar: Scalar) -> &'static str {
        scalar_name(scalar, if self.is_cpp() { "bool" } else { "_Bool" })
    }

    fn exported(&self) -> &'static str {
        if self.is_cpp() { "extern \"C\" " } else { "" }
    }

    fn program(&mut self) {
        let program = self.program;
        program.records.iter().enumerate().for_each(|(index, record)| self.record(index, record));
        self.globals();
        program.globals.iter().enumerate().filter(|(_, global)| global.is_static).for_each(|(index, global)| {
            let (name, ty) = (self.file_scope_name('g', index), self.specifier(&global.ty));
            self.line(&[self.exported(), &ty, " get_", &name, "(void) { return ", &name, "; }"]);
            self.line(&[self.exported(), "void set_", &name, "(", &ty, " v) { ", &name, " = v; }"]);
        });
        let statics = program.function_statics();
        program.helpers.iter().enumerate().for_each(|(index, helper)| self.helper(index, helper, &statics[index]));
        self.entry(&statics[program.helpers.len()]);
    }

    /// The part of a declaration that comes before the declarator.
    fn specifier(&mut self, ty: &Type) -> String {
        match ty {
            Type::Scalar(scalar) | Type::Bits(scalar, _) => self.scalar(*scalar).into(),
            Type::Array(inner, _) | Type::Pointer(inner, _) | Type::Link(inner, _) => self.specifier(inner),
            Type::Record(record) if self.is_cpp() || self.program.lane_type(ty).is_some() => {
                self.file_scope_name('S', *record)
            }
            Type::Record(record) => {
                [keyword(&self.program.records[*record]), &self.file_scope_name('S', *record)].concat()
            }
            Type::Volatile(inner) => ["volatile ", &self.specifier(inner)].concat(),
            Type::Atomic(value, Api::Standard | Api::Operator) if self.is_cpp() => {
                self.headers.insert("atomic");
                ["std::atomic<", &self.specifier(value), if ty.link().is_some() { " *>" } else { ">" }].concat()
            }
            Type::Atomic(value, Api::Standard | Api::Operator) if ty.link().is_some() => {
                ["_Atomic(", &self.specifier(value), " *)"].concat()
            }
            Type::Atomic(value, Api::Standard | Api::Operator) => ["_Atomic ", &self.specifier(value)].concat(),
            Type::Atomic(value, _) => self.specifier(value),
            Type::Lock(kind) => {
                let (header, name) = match kind {
                    LockKind::PthreadMutex => ("pthread.h", "pthread_mutex_t"),
                    LockKind::PthreadRwlock => ("pthread.h", "pthread_rwlock_t"),
                    LockKind::StdMutex => ("mutex", "std::mutex"),
                };
                self.headers.insert(header);
                name.into()
            }
        }
    }

    fn declaration(&mut self, ty: &Type, name: String) -> String {
        [&self.specifier(ty), " ", &declarator(ty, name)].concat()
    }

    fn record(&mut self, index: usize, record: &Record) {
        let name = self.file_scope_name('S', index);
        if let Some(lane) = self.program.lane_type(&Type::Record(index)) {
            let size = (lane.bytes() as usize * record.fields.len()).to_string();
            return self.line(&[
                "typedef ",
                self.scalar(lane),
                " ",
                &name,
                " __attribute__((vector_size(",
                &size,
                ")));",
            ]);
        }
        let is_derived = record.kind == RecordKind::Derived;
        let base = if is_derived { [" : ", &self.specifier(&record.fields[0])].concat() } else { String::new() };
        let (mut fields, mut previous) = (String::new(), String::new());
        for (number, field) in record.fields.iter().enumerate().skip(is_derived.into()) {
            let specifier = self.specifier(field);
            if specifier == previous {
                fields.push_str(", ");
            } else {
                fields.extend([if fields.is_empty() { "" } else { "; " }, &specifier, " "]);
            }
            fields += &declarator(field, format!("f{number}"));
            previous = specifier;
        }
        let packed = if record.kind == RecordKind::Packed { "__attribute__((packed)) " } else { "" };
        let constructor = if record.kind == RecordKind::Base { self.constructor(&name, record) } else { String::new() };
        self.line(&[keyword(record), packed, &name, &base, " { ", &fields, ";", &constructor, " };"]);
    }

    /// It takes what braces would give an aggregate, and keeps the initialisation of globals static.
    fn constructor(&mut self, name: &str, record: &Record) -> String {
        let each = record.fields.iter().enumerate();
        let (parameters, members): (Vec<_>, Vec<_>) =
            each.map(|(n, field)| (format!("{} a{n} = 0", self.specifier(field)), format!("f{n}(a{n})"))).unzip();
        format!(" constexpr {name}({}) : {} {{}}", parameters.join(", "), members.join(", "))
    }

    /// Globals with one specifier share a line. Pointers come last, after what they point at.
    fn globals(&mut self) {
        let mut lines: Vec<((bool, String), String)> = Vec::new();
        for (index, global) in self.program.globals.iter().enumerate() {
            let storage = match global.storage {
                Storage::Function => continue,
                Storage::Thread if self.is_cpp() => "thread_local ",
                Storage::Thread => "_Thread_local ",
                Storage::File if global.is_static => "static ",
                Storage::File => "",
            };
            let key = (global.target.is_some(), [storage, &self.specifier(&global.ty)].concat());
            let mut text = declarator(&global.ty, self.file_scope_name('g', index));
            if let Some(value) = self.global_initialiser(global) {
                text.extend([" = ", &value]);
            }
            match lines.iter_mut().find(|(other, _)| *other == key) {
                Some((_, line)) => line.extend([", ", &text]),
                None => lines.push((key, text)),
            }
        }
        lines.sort_by_key(|((is_pointer, _), _)| *is_pointer);
        for ((_, specifier), declarators) in lines {
            self.line(&[&specifier, " ", &declarators, ";"]);
        }
    }

    fn global_initialiser(&mut self, global: &Global) -> Option<String> {
        match (&global.ty, global.target.as_ref().or(global.dynamic_initialiser.as_ref())) {
            (Type::Lock(LockKind::PthreadMutex), _) => Some("PTHREAD_MUTEX_INITIALIZER".into()),
            (Type::Lock(LockKind::PthreadRwlock), _) => Some("PTHREAD_RWLOCK_INITIALIZER".into()),
            (_, Some(value)) => Some(self.expr(value).text),
            _ if global.initial.is_empty() => None,
            _ => Some(self.initialiser(&global.ty, &global.initial, 0)),
        }
    }

    /// The initialiser of the object of type `ty` that the first `depth` steps of all these paths lead to.
    fn initialiser(&self, ty: &Type, values: &[(Vec<u32>, u64)], depth: usize) -> String {
        if let Some((scalar, width)) = self.program.initialisable(ty, &[]) {
            return constant(scalar, width, values[0].1);
        }
        let member = |index: u32| match ty.unqualified() {
            Type::Record(record) => &self.program.records[*record].fields[index as usize],
            Type::Array(element, _) => element,
            _ => unreachable!("a valid path leads through arrays and records"),
        };
        let (mut parts, mut next) = (Vec::new(), 0);
        for group in values.chunk_by(|a, b| a.0[depth] == b.0[depth]) {
            let index = group[0].0[depth];
            let value = self.initialiser(member(index), group, depth + 1);
            let is_vector = self.program.lane_type(ty).is_some();
            if self.is_cpp() || is_vector {
                let skipped = (next..index).filter(|skipped| !member(*skipped).is_unnamed());
                parts.extend(skipped.map(|_| if is_vector { "0" } else { "{}" }.into()));
            }
            parts.push(match ty {
                _ if self.is_cpp() || is_vector || index == next => value,
                Type::Array(..) => format!("[{index}] = {value}"),
                _ => format!(".f{index} = {value}"),
            });
            next = index + 1;
        }
        ["{", &parts.join(", "), "}"].concat()
    }
}

fn keyword(record: &Record) -> &'static str {
    if record.kind == RecordKind::Union { "union " } else { "struct " }
}

fn declarator(ty: &Type, name: String) -> String {
    match ty.unqualified() {
        Type::Array(element, length) => declarator(element, format!("{name}[{length}]")),
        Type::Pointer(..) | Type::Link(..) => ["*", &name].concat(),
        Type::Atomic(value, _) if !ty.is_declared_atomic() => declarator(value, name),
        Type::Bits(_, 0) => ": 0".into(),
        Type::Bits(_, width) => format!("{name} : {width}"),
        _ => name,
    }
}

/// The constant with these bits, in a form that C++ accepts in braces.
fn constant(scalar: Scalar, width: u32, bits: u64) -> String {
    match scalar {
        Scalar::F32 => format!("{:?}f", float_value(scalar, bits) as f32),
        Scalar::F64 => format!("{:?}", float_value(scalar, bits)),
        Scalar::I64 if bits == 1 << 63 => "-0x7fffffffffffffff - 1".into(),
        _ if scalar.is_signed() => Code::literal(i128::from(bits) << (128 - width) >> (128 - width)).text,
        _ => Code::literal(bits.into()).text,
    }
}
