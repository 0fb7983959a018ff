//! Runs the code of another processor under qemu-user, which is always a process of its own.
//!
//! A [`Guest`] decodes its instructions and knows its calling convention. All else is shared: [`Processor`] is what the
//! recorder sees, over the [`Stepper`] or the [`Fast`] engine.

mod code;
mod emulator;
mod engine;
mod fast;
mod frames;
mod gdb;
mod guest;
mod instruction;
mod processor;
mod stepper;

pub use code::sites;
pub use engine::{Engine, Registers};
pub use fast::{ENTRY, Fast, MONITOR_LAYOUT, SPARE, THREAD_POINTER};
pub use guest::{Ending, Guest, Placed, Places};
pub use instruction::{Access, Destination, Extension, FramePointer, Index, Instruction, Located, Operand, Transfer};
pub use processor::Processor;
pub use stepper::Stepper;
