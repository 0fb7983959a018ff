//! Prints the statements that make, publish and follow pointers.

use super::{Binding, Printer};
use crate::tree::{Allocation, Allocator, Expr, Loan, Stmt, Variable};
use crate::types::Type;

fn pointee(allocation: &Allocation) -> (&Type, u32) {
    let Type::Pointer(element, length) = &allocation.ty else { unreachable!("a valid allocation has a pointer") };
    (element, *length)
}

impl Printer<'_> {
    pub(super) fn allocation(&mut self, allocation: &Allocation) {
        if allocation.allocator != Allocator::Stack {
            return self.on_heap(allocation);
        }
        self.line(&["{"]);
        self.function.indent += 1;
        self.on_stack(allocation);
        self.function.indent -= 1;
        self.line(&["}"]);
    }

    /// Without a scope of its own.
    pub(super) fn on_stack(&mut self, allocation: &Allocation) {
        let ((element, length), name) = (pointee(allocation), self.local_name());
        let object = if length == 1 { element.clone() } else { Type::Array(Box::new(element.clone()), length) };
        let value = match object {
            _ if !allocation.is_zeroed => "",
            Type::Array(..) | Type::Record(_) => " = {}",
            _ => " = 0",
        };
        let declaration = self.declaration(&object, name.clone());
        self.line(&[&declaration, value, ";"]);
        let binding = Binding::new(Variable::Local(allocation.local), name, allocation.ty.clone());
        self.function.bindings.push(Binding { is_on_stack: true, ..binding });
        self.flat(&allocation.body);
        self.function.bindings.pop();
    }

    fn on_heap(&mut self, allocation: &Allocation) {
        let Allocation { local, ty, allocator, is_zeroed, is_freed, draft, body } = allocation;
        let (element, length) = pointee(allocation);
        let first_length = draft.as_ref().map_or(length, |draft| draft.length);
        let mut request = if *allocator == Allocator::New {
            self.headers.insert("new");
            let count = if length == 1 { String::new() } else { format!("[{length}]") };
            ["new (std::nothrow) ", &self.specifier(element), &count, if *is_zeroed { "()" } else { "" }].concat()
        } else if *is_zeroed {
            let arguments = format!("{first_length}, {}", self.size_of(element, 1));
            self.library_block("calloc", element, &arguments)
        } else {
            let size = self.size_of(element, first_length);
            self.library_block("malloc", element, &size)
        };
        let mut drafted = None;
        if let Some(draft) = draft {
            let name = self.open(*local, &Type::Pointer(Box::new(element.clone()), draft.length), &request);
            self.flat(&draft.body);
            let arguments = format!("{name}, {}", self.size_of(element, length));
            request = self.library_block("realloc", element, &arguments);
            drafted = Some(name);
        }
        let name = self.open(*local, ty, &request);
        self.flat(body);
        match allocator {
            _ if !is_freed => {}
            Allocator::New => self.line(&[if length == 1 { "delete " } else { "delete[] " }, &name, ";"]),
            _ => self.line(&["__builtin_free(", &name, ");"]),
        }
        if let Some(name) = drafted {
            self.close("} else");
            self.line(&["    __builtin_free(", &name, ");"]);
        }
        self.close("}");
    }

    fn library_block(&mut self, function: &str, element: &Type, arguments: &str) -> String {
        let cast = if self.is_cpp() { ["(", &self.specifier(element), " *)"].concat() } else { String::new() };
        format!("{cast}__builtin_{function}({arguments})")
    }

    /// Declares a pointer, opens the block that runs unless it is null, and gives its name.
    fn open(&mut self, local: u32, ty: &Type, value: &str) -> String {
        let declaration = self.declare(local, ty);
        let (name, _) = self.variable(Variable::Local(local));
        self.line(&[&declaration, " = ", value, ";"]);
        self.line(&["if (", &name, ") {"]);
        self.function.indent += 1;
        name
    }

    fn close(&mut self, text: &str) {
        self.function.bindings.pop();
        self.function.indent -= 1;
        self.line(&[text]);
    }

    pub(super) fn follow(&mut self, local: u32, ty: &Type, link: &Expr, body: &[Stmt]) {
        let link = self.expr(link).text;
        self.open(local, ty, &link);
        self.flat(body);
        self.close("}");
    }

    pub(super) fn loan(&mut self, loan: &Loan) {
        let ty = &self.program.globals[loan.slot].ty;
        let store = |value| Stmt::set(Variable::Global(loan.slot).into(), ty, value, loan.order);
        self.stmt(&store(loan.pointer.clone()));
        self.flat(&loan.body);
        self.stmt(&store(Expr::Null));
    }
}
