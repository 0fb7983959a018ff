//! x86-64: decoding, the calling convention, the runtime's stubs, and two engines that run the code.

mod accesses;
mod comparisons;
mod convention;
mod data_flow;
mod decode;
mod engine;
mod native;
mod outline;
mod processor;
mod reader;
mod registers;
mod stepper;
mod system_calls;

pub use native::Native;
pub use outline::X86;
pub use processor::Processor;
pub use stepper::Stepper;
