//! Which optimised action plays each atomic access and lock operation of the reference.
//!
//! Every action gets a role, since damage is a role too, at a price. [`objects`] settles the objects whose actions
//! correspond one to one. For the others, [`moves`] prices each way to account for an action, [`estimate`] bounds the price
//! of the rest of its object, [`options`] adds the order between objects, and [`search`] finds the cheapest casts.
//! [`blame`] reads the violations off a cast.

mod blame;
mod cast;
mod directory;
mod estimate;
mod moves;
mod objects;
mod options;
mod price;
mod role;
mod search;

pub use blame::record;
pub use cast::Cast;
pub use objects::SyncObjects;
pub use price::Price;
pub use role::{Play, Role};
pub use search::Search;
