//! The assembly that defines stand-ins.

use crate::StandIn;
use crate::binary::stand_ins::{Kind, UNDEFINED_FUNCTIONS};
use std::fmt::Write;

/// Assembly to link right after [`crate::RUNTIME_OBJECT`]. Each object has a section of its own.
pub fn stand_in_assembly(stand_ins: &[StandIn]) -> String {
    let (mut code, mut data) = (String::new(), String::new());
    for (number, StandIn { symbol, kind, size }) in stand_ins.iter().enumerate() {
        let define = |sort: &str, body: &str| {
            format!(
                ".weak \"{symbol}\"\n.type \"{symbol}\", @{sort}\n\"{symbol}\": {body}\n.size \"{symbol}\", . - \"{symbol}\""
            )
        };
        // A type's alignment divides its size, and a declaration may ask for a cache line.
        let (alignment, zeros) = (1 << size.trailing_zeros().clamp(6, 12), format!(".skip {size}"));
        let section = if *kind == Kind::Data { "bss" } else { "tbss" };
        let _ = match kind {
            Kind::Function => writeln!(code, "{}", define("function", "ud2")),
            _ => writeln!(
                data,
                ".section .{section}.undefined.{number}\n.balign {alignment}\n{}",
                define("object", &zeros)
            ),
        };
    }
    let span = UNDEFINED_FUNCTIONS;
    format!(
        ".text\n.globl {span}\n{span}:\n{code}.size {span}, . - {span}\n{data}.section .note.GNU-stack, \"\", @progbits\n"
    )
}
