//! What makes a fault.
//!
//! Two faults have one cause if they have one *mechanism*, which is what the compiler did to the program, and one
//! *cure*, which is a set of flags that stops it from doing so. Neither is enough alone: one pass may hold several bugs,
//! and several passes invent stores that look alike.
//!
//! | what | module |
//! |---|---|
//! | a fault's mechanism, and knowing it again in another build | [`symptom`] |
//! | trying flags on many faults with one build | [`mod@bench`] |
//! | the bugs that are known, and which of them a compiler has | [`bugs`], [`catalogue`] |

mod bench;
mod bugs;
mod catalogue;
mod symptom;

pub use bench::Bench;
pub use bugs::{Bug, Form};
pub use catalogue::{Catalogue, known_bug};
pub use symptom::{Symptom, is_grouped_by_cause, mechanism};
