//! Prints places and expressions.

use super::code::{Code, Origin, Precedence};
use super::{Binding, Printer};
use crate::tree::{Expr, Place, Step, Variable};
use crate::types::{Object, RecordKind, Scalar, Type};

impl Printer<'_> {
    fn binding(&self, variable: Variable) -> Option<&Binding> {
        self.function.bindings.iter().rfind(|binding| binding.variable == variable)
    }

    /// The name and type of a variable.
    pub(super) fn variable(&self, variable: Variable) -> (String, Type) {
        match (self.binding(variable), variable) {
            (Some(binding), _) => (binding.name.clone(), binding.ty.clone()),
            (None, Variable::Global(global)) => {
                (self.file_scope_name('g', global), self.program.globals[global].ty.clone())
            }
            (None, Variable::Local(_)) => unreachable!("a valid program declares its locals"),
        }
    }

    /// Prints `place` so that `room` elements lie from it onwards, and gives its unqualified type.
    fn designate(&mut self, place: &Place, room: u32) -> (Code, Type) {
        let (mut text, root) = self.variable(place.root);
        let mut object = Object::whole(&root);
        let mut dereferenced = false;
        let is_on_stack = self.binding(place.root).is_some_and(|binding| binding.is_on_stack);
        let is_single = is_on_stack && matches!(root, Type::Pointer(_, 1));
        if is_single && place.path.is_empty() {
            return (Code::opaque(["&", &text].concat(), Precedence::Prefix), root);
        }
        for (position, step) in place.path.iter().enumerate() {
            let is_pointer = matches!(object.ty, Type::Pointer(..)) && !is_on_stack;
            let kind =
                if let Type::Record(record) = object.ty { Some(self.program.records[*record].kind) } else { None };
            object = object.step(step, &self.program.records).expect("a valid place follows its type");
            match step {
                Step::Field(lane) if kind == Some(RecordKind::Vector) => {
                    text = format!("{text}{}[{lane}]", if std::mem::take(&mut dereferenced) { "[0]" } else { "" });
                }
                Step::Field(0) if kind == Some(RecordKind::Derived) => {
                    let star = if std::mem::take(&mut dereferenced) { "*" } else { "" };
                    text = format!("static_cast<{} &>({star}{text})", self.specifier(object.ty));
                }
                Step::Field(field) => {
                    let access = if std::mem::take(&mut dereferenced) { "->f" } else { ".f" };
                    text.extend([access, &field.to_string()]);
                }
                // A computed index stays even for the only element, since it may have effects.
                Step::Index(Expr::Int(_)) if is_single && position == 0 => {}
                Step::Index(index) => {
                    if is_single && position == 0 {
                        text = ["(&", &text, ")"].concat();
                    }
                    let reserved = if position + 1 == place.path.len() { room - 1 } else { 0 };
                    let index = self.expr(index).below(object.siblings - reserved);
                    dereferenced = is_pointer && index.is_literal(0);
                    if !dereferenced {
                        text.extend(["[", &index.text, "]"]);
                    }
                }
            }
        }
        let code = match dereferenced {
            true => Code::opaque(["*", &text].concat(), Precedence::Prefix),
            false => Code::opaque(text, Precedence::Postfix),
        };
        (code, object.ty.clone())
    }

    /// The address of the first of `room` elements, and their type.
    pub(super) fn address(&mut self, place: &Place, room: u32) -> (String, Type) {
        let (Code { text, .. }, ty) = self.designate(place, room);
        let decayed = text.strip_prefix('*').or(text.strip_suffix("[0]"));
        (decayed.map_or_else(|| ["&", &text].concat(), String::from), ty)
    }

    /// The place as an lvalue, with the range of the values in it, and its unqualified type.
    pub(super) fn place(&mut self, place: &Place) -> (Code, Type) {
        let (lvalue, ty) = if place.volatile_cast {
            let (address, ty) = self.address(place, 1);
            let (before, after) = if ty.link().is_some() { ("", " *volatile") } else { ("volatile ", "") };
            let text = ["*(", before, &self.specifier(&ty), after, " *)", &address].concat();
            (Code::opaque(text, Precedence::Prefix), ty)
        } else {
            self.designate(place, 1)
        };
        let Some((scalar, width)) = ty.number() else { return (lvalue, ty) };
        let mut code = Code::any(lvalue.text, lvalue.precedence, scalar, width);
        if let Type::Bits(..) = ty {
            if width < 32 {
                code.origin = Origin::NarrowField;
            } else if width < scalar.bits() {
                code.origin = Origin::WideField;
            }
        }
        if let Some((first, last)) = self.binding(place.root).and_then(|binding| binding.counts) {
            code.range = (first.into(), last.into());
        }
        (code, ty)
    }

    /// The element type and length of a pointer expression.
    pub(super) fn pointee(&self, pointer: &Expr) -> (Type, u32) {
        let type_of = |place: &Place| {
            let (_, root) = self.variable(place.root);
            self.program.object(&root, place).expect("a valid place follows its type").ty.clone()
        };
        match pointer {
            Expr::Address(place, length) => (type_of(place), *length),
            Expr::Read(place) if let Type::Pointer(element, length) = type_of(place) => (*element, length),
            Expr::Select(_, then, otherwise) => {
                std::cmp::min_by_key(self.pointee(then), self.pointee(otherwise), |to| to.1)
            }
            _ => unreachable!("nothing else is a pointer"),
        }
    }

    /// Whether a pointer may be printed as the name of an array.
    pub(super) fn may_be_array(&self, pointer: &Expr) -> bool {
        let is_stack_array = |place: &Place| {
            self.binding(place.root)
                .is_some_and(|binding| binding.is_on_stack && !matches!(binding.ty, Type::Pointer(_, 1)))
        };
        match pointer {
            Expr::Read(place) => is_stack_array(place),
            Expr::Address(place, _) => {
                let is_array = matches!(self.variable(place.root).1, Type::Array(..)) || is_stack_array(place);
                matches!(place.path[..], [.., Step::Index(_)]) && (is_array || place.path.len() > 1)
            }
            Expr::Select(_, then, _) => self.may_be_array(then),
            _ => false,
        }
    }

    /// No wider than 64 bits, which is as far as ranges are tracked.
    pub(super) fn expr(&mut self, expr: &Expr) -> Code {
        let code = self.full_width(expr);
        if code.ty == Scalar::U128 { code.cast(Scalar::U64) } else { code }
    }

    /// A value that goes into an object of type `ty`.
    pub(super) fn value_for(&mut self, ty: &Type, value: &Expr) -> Code {
        if *ty == Type::Scalar(Scalar::U128) { self.full_width(value) } else { self.expr(value) }
    }

    fn full_width(&mut self, expr: &Expr) -> Code {
        match expr {
            Expr::Int(value) => Code::literal((*value).into()),
            Expr::Quarters(quarters) => {
                Code::of_type(format!("{:?}f", f32::from(*quarters) / 4.0), Precedence::Prefix, Scalar::F32)
            }
            Expr::Null => Code::opaque(if self.is_cpp() { "nullptr" } else { "0" }.into(), Precedence::Postfix),
            Expr::Read(place) => self.place(place).0,
            Expr::Address(place, length) => Code::opaque(self.address(place, *length).0, Precedence::Prefix),
            Expr::Cast(to, inner) => self.converted(inner, *to),
            Expr::Unary(op, inner) => self.expr(inner).unary(*op),
            Expr::Binary(op, left, right) => self.expr(left).binary(*op, self.expr(right)),
            Expr::Select(condition, then, otherwise) => {
                self.expr(condition).select(self.arm(then), self.arm(otherwise))
            }
            Expr::FloatBits(inner) => {
                let value = self.expr(inner);
                let bits = if value.ty == Scalar::F32 { Scalar::U32 } else { Scalar::U64 };
                let (from, to) = (self.scalar(value.ty), self.scalar(bits));
                let text = match self.is_cpp() {
                    // The unary plus reads a volatile operand as any other.
                    true => format!("__builtin_bit_cast({to}, +{})", value.at(Precedence::Prefix)),
                    false => format!("(union {{ {from} f; {to} u; }}){{{}}}.u", value.text),
                };
                Code::of_type(text, Precedence::Postfix, bits)
            }
            Expr::Record(record, values) => {
                let (ty, braces) = (self.specifier(&Type::Record(*record)), self.braces(*record, values));
                Code::opaque(if self.is_cpp() { ty + &braces } else { format!("({ty}){braces}") }, Precedence::Postfix)
            }
            Expr::Atomic(atomic) => self.atomic(atomic, false),
            Expr::Call(helper, arguments) => {
                let arguments: Vec<_> = arguments.iter().map(|argument| self.expr(argument).text).collect();
                let text = [&self.file_scope_name('h', *helper), "(", &arguments.join(", "), ")"].concat();
                let result = self.program.helpers[*helper].result.as_ref().and_then(|(ty, _)| ty.number());
                Code::of_type(text, Precedence::Postfix, result.map_or(Scalar::I32, |(scalar, _)| scalar))
            }
        }
    }

    /// `value` as a `to`, with a cast unless that would change nothing.
    pub(super) fn converted(&mut self, value: &Expr, to: Scalar) -> Code {
        let code = self.expr(value);
        let is_exact = code.ty == to && matches!(code.origin, Origin::Computed | Origin::Literal);
        if is_exact { code } else { code.cast(to) }
    }

    /// In C++, `?:` of two lvalues is an lvalue: it keeps a bit-field's declared type, and g++ cannot bind a packed
    /// member beside a volatile. A cast makes the arm a value, as in C.
    fn arm(&mut self, value: &Expr) -> Code {
        let code = self.expr(value);
        let is_volatile = || matches!(value, Expr::Read(place) if self.is_volatile(place));
        let promoted = code.ty;
        if self.is_cpp() && (code.origin == Origin::NarrowField || is_volatile()) { code.cast(promoted) } else { code }
    }

    fn is_volatile(&self, place: &Place) -> bool {
        let (_, root) = self.variable(place.root);
        place.volatile_cast || self.program.object(&root, place).is_some_and(|object| object.volatile)
    }

    /// The braced initialiser of a record. C++ allows no narrowing in it.
    pub(super) fn braces(&mut self, record: usize, values: &[Expr]) -> String {
        let fields = self.program.records[record].fields.iter().filter_map(Type::number);
        let parts = fields.zip(values).map(|((scalar, _), value)| match value {
            _ if !self.is_cpp() => self.expr(value).text,
            Expr::Int(value)
                if !scalar.is_float() && *value != i64::MIN && Code::literal((*value).into()).fits(scalar) =>
            {
                value.to_string()
            }
            _ if scalar == Scalar::Bool => ["bool(", &self.expr(value).text, ")"].concat(),
            _ => self.converted(value, scalar).text,
        });
        let parts = parts.collect::<Vec<_>>().join(", ");
        if parts.is_empty() && !self.is_cpp() { "{0}".into() } else { ["{", &parts, "}"].concat() }
    }
}
