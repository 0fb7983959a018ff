//! C expressions and statements for the program's locations: by name where that compiles, else by address.

use super::{Style, Writer};
use crate::witness::home::Home;
use crate::witness::memory::Spot;
use cmmfuzz_model::Class;

fn unsigned(size: u32) -> &'static str {
    match size {
        1 => "unsigned char",
        2 => "unsigned short",
        4 => "unsigned",
        _ => "unsigned long long",
    }
}

fn floating(size: u32) -> &'static str {
    if size == 4 { "float" } else { "double" }
}

pub fn literal(value: u64) -> String {
    if value < 1000 { value.to_string() } else { format!("{value:#x}") }
}

pub fn float_literal(size: u32, bits: u64) -> String {
    match if size == 4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) } {
        value if value.is_nan() => "__builtin_nan(\"\")".into(),
        value if value.is_infinite() => format!("{}__builtin_inf()", if value < 0.0 { "-" } else { "" }),
        value => format!("{value:?}"),
    }
}

fn is_identifier(name: &str) -> bool {
    name.chars().all(|c| c.is_alphanumeric() || c == '_')
}

impl Writer<'_, '_> {
    /// For comments and messages.
    pub fn name(&self, spot: Spot) -> String {
        self.layout.locate(spot.address, spot.size).0.replace(['"', '\\', '%', '@'], "")
    }

    /// The class of the scalar that `spot` is, if it is one whole scalar.
    fn class(&self, spot: Spot) -> Option<Class> {
        let is_whole = Spot::cell_at(self.layout, spot.address) == spot && spot.size.is_power_of_two();
        is_whole.then(|| self.layout.cell_at(spot.address).class)
    }

    pub fn is_float(&self, spot: Spot) -> bool {
        self.class(spot) == Some(Class::Float) && spot.size >= 4
    }

    /// The source's own words for a number, if the harness can use them.
    pub fn lvalue(&self, spot: Spot) -> Option<String> {
        let is_number = matches!(self.class(spot)?, Class::Integer | Class::Bool) || self.is_float(spot);
        let (name, _) = self.layout.assignments(self.layout.cell_at(spot.address), 0)?.pop()?;
        // The members of a library's types are its own business.
        let is_nameable = self.style == Style::Named && self.stage.home(spot) == Home::Variable && !name.contains("._");
        (is_number && is_nameable && self.is_declared(&self.layout.object_at(spot.address).name)).then_some(name)
    }

    fn is_declared(&self, name: &str) -> bool {
        !is_identifier(name) || self.words.contains(name.as_bytes())
    }

    /// The harness's name for the start of an object that is no variable.
    pub fn block(&self, object: usize) -> String {
        let number = object - self.stage.blocks.first_object();
        match self.plan.links.iter().position(|link| link.block == object) {
            Some(_) if self.plan.links.len() == 1 => "@block".into(),
            Some(at) => format!("@block{}", at + 1),
            None => format!("@memory{number}"),
        }
    }

    /// A pointer to `spot`, of any type.
    pub fn address(&mut self, spot: Spot) -> String {
        if let Some(lvalue) = self.lvalue(spot) {
            return format!("&{lvalue}");
        }
        let (index, object) = (self.layout.object_index(spot.address), self.layout.object_at(spot.address));
        let (start, cast) = match self.stage.home(spot) {
            Home::Variable if self.is_declared(&object.name) => (format!("&{}", object.name), "(char *)"),
            Home::Variable => {
                // It is defined in another file of the program.
                self.declare(format!("extern char @{0}_bytes[] __asm__(\"{0}\");", object.name));
                (format!("@{}_bytes", object.name), "")
            }
            _ => (self.block(index), ""),
        };
        match spot.address - object.start {
            0 => start,
            offset => format!("({cast}{start} + {offset})"),
        }
    }

    /// `spot` as an lvalue of a numeric type, if it has the size and the alignment of one.
    fn scalar(&mut self, spot: Spot) -> Option<String> {
        let is_aligned = (spot.address - self.layout.object_at(spot.address).start).is_multiple_of(spot.size);
        let ty = if self.is_float(spot) { floating(spot.size) } else { unsigned(spot.size) };
        let is_plain = is_aligned && matches!(self.class(spot)?, Class::Integer | Class::Bool | Class::Float);
        self.lvalue(spot).or_else(|| is_plain.then(|| format!("*({ty} *){}", self.address(spot))))
    }

    /// The value that `spot` has when its bytes are the integer `bits`.
    fn value_of(&self, spot: Spot, bits: String) -> String {
        let (mask, integer) = (spot.mask(self.layout), unsigned(spot.size));
        if self.is_float(spot) {
            let float = floating(spot.size);
            return format!("({{ union {{ {integer} i; {float} f; }} @pun = {{({integer}){bits}}}; @pun.f; }})");
        }
        if mask.count_ones() == 8 * spot.size { bits } else { format!("({bits} & {mask:#x})") }
    }

    pub fn read(&mut self, spot: Spot) -> String {
        if !spot.is_exported(self.layout) {
            return format!("{}()", self.stage.accessors(spot).getter.unwrap_or_default());
        }
        // A compiler takes a `_Bool` to be 0 or 1, which is the very thing in question.
        if self.class(spot) == Some(Class::Bool) {
            return format!("*(unsigned char *){}", self.address(spot));
        }
        if let Some(scalar) = self.scalar(spot) {
            return scalar;
        }
        let bytes = format!("@get_bytes((void *){}, {})", self.address(spot), spot.size);
        self.value_of(spot, bytes)
    }

    /// The constant that gives `spot` these bits when [`Self::assign`] stores it.
    pub fn constant(&mut self, spot: Spot, bits: u64) -> String {
        let is_typed = !spot.is_exported(self.layout) || self.scalar(spot).is_some();
        match spot.decode(self.layout, bits) {
            _ if is_typed && self.is_float(spot) => float_literal(spot.size, bits),
            Some(number @ -999..0) if is_typed => number.to_string(),
            _ => literal(bits),
        }
    }

    pub fn assign(&mut self, spot: Spot, value: &str) -> String {
        if !spot.is_exported(self.layout) {
            return format!("{}({value});", self.stage.accessors(spot).setter.unwrap_or_default());
        }
        match self.scalar(spot) {
            Some(scalar) => format!("{scalar} = {value};"),
            None => format!("@set_bytes((void *){}, {}, {value});", self.address(spot), spot.size),
        }
    }

    pub fn write(&mut self, spot: Spot, bits: u64) -> String {
        let constant = self.constant(spot, bits);
        self.assign(spot, &constant)
    }

    /// Whether `value`, which was read from `spot`, has these bits: `is` it, or is it not?
    pub fn compare(&self, spot: Spot, value: &str, is: bool, bits: u64) -> String {
        let operator = if is { "==" } else { "!=" };
        if self.is_float(spot) {
            return match float_literal(spot.size, bits) {
                nan if nan.contains("nan") => format!("{}__builtin_isnan({value})", if is { "" } else { "!" }),
                number => format!("{value} {operator} {number}"),
            };
        }
        let may_be_negative = spot.size.is_power_of_two() && bits >> (8 * spot.size - 1) == 1;
        let cast = if may_be_negative { format!("({})", unsigned(spot.size)) } else { String::new() };
        format!("{cast}{value} {operator} {}", literal(bits))
    }

    /// The type that holds any value of `spot`, and its conversion for `printf`.
    pub fn widest(&self, spot: Spot) -> (&'static str, &'static str) {
        match self.class(spot) {
            _ if self.is_float(spot) => ("double", "%g"),
            Some(Class::Integer | Class::Bool) => ("long long", "%lld"),
            _ => ("long long", "%#llx"),
        }
    }

    /// The lvalue of an `_Atomic` object, whose every plain use is seq_cst.
    fn declared_atomic(&self, spot: Spot) -> Option<String> {
        self.lvalue(spot).filter(|_| self.layout.cell_at(spot.address).qualifiers.atomic)
    }

    /// A call of the builtin `__atomic_<operation>`, which takes a pointer to a plain integer.
    fn builtin(&mut self, operation: &str, spot: Spot, operand: Option<u64>, order: &str) -> String {
        let is_plain = self.lvalue(spot).is_some()
            && self.declared_atomic(spot).is_none()
            && self.class(spot) == Some(Class::Integer);
        let cast = if is_plain { String::new() } else { format!("({} *)", unsigned(spot.size)) };
        let operand = operand.map(|value| literal(value) + ", ").unwrap_or_default();
        format!("__atomic_{operation}({cast}{}, {operand}__ATOMIC_{order})", self.address(spot))
    }

    /// The value that an atomic operation reads, as [`Self::read`] would give it.
    pub fn atomic(&mut self, operation: &str, spot: Spot, operand: Option<u64>, order: &str) -> String {
        let call = self.builtin(operation, spot, operand, order);
        self.value_of(spot, call)
    }

    pub fn load(&mut self, spot: Spot, order: &str) -> String {
        let named = self.declared_atomic(spot).filter(|_| self.class(spot) != Some(Class::Bool));
        named.unwrap_or_else(|| self.atomic("load_n", spot, None, order))
    }

    pub fn store(&mut self, spot: Spot, bits: u64, order: &str) -> String {
        match self.declared_atomic(spot) {
            Some(_) => self.write(spot, bits),
            None => self.builtin("store_n", spot, Some(bits), order) + ";",
        }
    }

    pub fn load_pointer(&mut self, spot: Spot) -> String {
        format!("__atomic_load_n((char **){}, __ATOMIC_ACQUIRE)", self.address(spot))
    }
}
