//! What the reference's inline assembly and signal fences mean. Its markers say where each statement starts and ends.

use super::Recorder;
use super::memory::Part;
use crate::End;
use crate::cpu::Cpu;
use crate::markers::Statement;
use cmmfuzz_model::{Action, Class, NOWHERE, Op, Order, Volatility};
use std::ops::Range;

/// The statement that this thread is in.
pub struct Assembly {
    statement: Statement,
    /// Its instructions, at their link-time addresses.
    code: Range<u32>,
}

impl<C: Cpu> Recorder<'_, C> {
    /// Called at the marker that starts a statement.
    pub(super) fn enter_assembly(&mut self, statement: Statement) -> Result<(), End> {
        if !self.build.is_reference || self.acting.is_some() {
            return Ok(());
        }
        self.leave_assembly()?;
        let length = crate::markers::length_of_statement(
            self.build.target(),
            self.build.executable.bytes_from(self.site.into()),
        );
        self.assembly = Some(Assembly { statement, code: self.site..self.site + length as u32 });
        if statement.clobbers_memory && !statement.has_open_operand { self.compiler_barrier() } else { Ok(()) }
    }

    /// Called at each instruction or call that the recorder sees, since `asm goto` jumps past its end marker.
    #[inline]
    pub(super) fn follow_assembly(&mut self) -> Result<(), End> {
        let has_left = self.assembly.as_ref().is_some_and(|assembly| !assembly.code.contains(&self.site));
        if has_left && self.acting.is_none() { self.leave_assembly() } else { Ok(()) }
    }

    fn leave_assembly(&mut self) -> Result<(), End> {
        let Some(Assembly { statement, code }) = self.assembly.take() else { return Ok(()) };
        // Another build may access an open operand before or after the statement, so no barrier holds it in place.
        let own = self.run.trace.actions().iter().rev().take_while(|action| code.contains(&action.site));
        let mut own = own.take_while(|action| action.op != Op::CompilerBarrier);
        let is_loose = statement.has_open_operand && own.any(|action| action.is_access() && !action.is_sync());
        if !statement.clobbers_memory || is_loose {
            return Ok(());
        }
        let site = std::mem::replace(&mut self.site, code.start);
        self.compiler_barrier()?;
        self.site = site;
        Ok(())
    }

    fn statement(&self) -> Option<Statement> {
        self.assembly.as_ref().filter(|_| self.acting.is_none()).map(|assembly| assembly.statement)
    }

    /// Whether the running instruction is in assembly that no access may cross.
    fn is_in_clobbering_assembly(&self) -> bool {
        self.statement().is_some_and(|statement| statement.clobbers_memory)
    }

    /// Outside such assembly, the compiler may move other accesses across one of the reference. Or it is an operation
    /// that the instrumentation does not know, such as a floating add, whose order is lost.
    pub(super) fn order_of_locked_instruction(&self) -> Order {
        match self.build.is_reference {
            true if self.is_in_clobbering_assembly() => Order::SeqCst,
            true => Order::Relaxed,
            false => Order::Plain,
        }
    }

    /// An atomic instruction of the reference is in inline assembly, whose own order both builds have, or is an operation
    /// that the instrumentation does not know.
    pub(super) fn order_of_atomic_instruction(&self) -> Order {
        if self.build.is_reference { Order::Relaxed } else { Order::Plain }
    }

    /// Records a barrier that touches nothing shared. In the source's assembly it is a seq_cst fence.
    pub(super) fn private_locked_instruction(&mut self) -> Result<(), End> {
        self.push_bare(Op::Barrier, if self.is_in_clobbering_assembly() { Order::SeqCst } else { Order::Plain })
    }

    /// Records a full barrier of the reference if the source has written it out.
    pub(super) fn assembly_fence(&mut self) -> Result<(), End> {
        if self.statement().is_some() { self.private_locked_instruction() } else { Ok(()) }
    }

    /// Whether the access is to a scalar, by assembly that every build runs as it is written.
    pub(super) fn is_fixed_by_assembly(&self, part: Part) -> bool {
        self.statement().is_some_and(|statement| !statement.has_open_operand)
            && part.size <= 8
            && matches!(self.blocks.layout().cells_touched(part.address, part.size), [only] if only.class != Class::BitFields)
    }

    fn compiler_barrier(&mut self) -> Result<(), End> {
        // One that follows another at once adds nothing to the trace, though it does order private stores.
        let own = self.run.trace.actions().iter().rev().filter(|action| action.op != Op::Foreign);
        if own.take(2).filter(|action| action.op == Op::CompilerBarrier).count() == 2 {
            return self.publish_before(&Action::new(Op::CompilerBarrier, Order::Release, NOWHERE, 0), &[]);
        }
        self.half_of_barrier(Order::Release)?;
        self.half_of_barrier(Order::Acquire)
    }

    fn half_of_barrier(&mut self, order: Order) -> Result<(), End> {
        let action = Action::new(Op::CompilerBarrier, order, NOWHERE, 0);
        self.before_sync(NOWHERE)?;
        self.push(action, &[])?;
        self.after_sync(&action)
    }

    /// To the compiler it is a fence like any other, which volatile accesses carry too. It asks nothing of the processor.
    pub(super) fn signal_fence(&mut self, order: Order) -> Result<(), End> {
        if order == Order::Relaxed || self.acting.is_some() {
            return Ok(());
        }
        // The other thread acts at an atomic read. After a volatile one it needs a moment of its own.
        let is_ordering = |it: &&Action| it.is_sync() || it.op == Op::Fence || it.volatility != Volatility::None;
        let last = self.run.trace.actions().iter().rfind(is_ordering);
        if order.acquires() && last.is_some_and(|it| it.reads() && !it.is_sync() && it.volatility == Volatility::Exact)
        {
            self.half_of_barrier(Order::Acquire)?;
        }
        let fence = Action::new(Op::Fence, order.min(Order::AcqRel), NOWHERE, 0).for_signals();
        self.session.ownership.synchronise(&fence);
        self.push(fence, &[])
    }
}
