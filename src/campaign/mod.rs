//! Campaigns. `docs/campaigns.md` is the manual.
//!
//! A [`supervisor`] is the only writer of the folder. It hands numbered batches to [`worker`]s, which are child
//! processes of this program and speak [`protocol`] on pipes. A worker compiles and examines its batch, confirms
//! what is new, and answers once, so a batch counts wholly or not at all.

mod csmith;
mod files;
mod plan;
mod protocol;
pub mod supervisor;
mod tuning;
pub mod worker;

pub use csmith::Csmith;
pub use files::list_files;
pub use plan::{Plan, Programs};
pub use tuning::{BATCH_SIZE, REDUCING_PERCENT};
