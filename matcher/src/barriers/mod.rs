//! Where barriers must stand. The cast keeps the compiler from reordering; these rules keep the processor from it.

mod calls;
mod events;
mod pairs;
mod streaming;

pub use events::Events;
pub use pairs::check as check_pairs;
pub use streaming::check as check_streaming_stores;
