//! Campaigns. `docs/campaigns.md` is the manual.
//!
//! A [`supervisor`] is the only writer of the folder. It hands numbered batches to [`worker`]s, which are child
//! processes of this program and speak [`protocol`] on pipes. A worker compiles and examines its batch, and answers
//! once, so a batch counts wholly or not at all. Its hits wait in the folder, and go to a worker again to be triaged.

mod csmith;
mod extras;
mod files;
mod plan;
mod protocol;
pub mod supervisor;
mod target;
mod tolerance;
mod tuning;
pub mod worker;

pub use csmith::Csmith;
pub use files::list_files;
pub use plan::{Plan, Programs};
pub use tolerance::Tolerance;
pub use tuning::REDUCING_PERCENT;
