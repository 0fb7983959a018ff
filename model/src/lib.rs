//! The vocabulary that every other crate shares: what memory looks like, what a thread did to it,
//! what the other thread did meanwhile, and what came of comparing two builds.

mod action;
mod cells;
mod encoding;
mod environment;
mod layout;
mod machine;
mod result;
mod scope;
mod shape;
mod text;
mod trace;
mod value;
mod verdict;

pub use action::{Action, Op, Order, Volatility};
pub use cells::{Address, Cell};
pub use encoding::{EncodingError, to_ascii_compatible};
pub use environment::{Change, Effect, Environment, Moment, Place};
pub use layout::{Layout, NOWHERE, Object};
pub use machine::{Annotations, Dependency, Link, Pairs};
pub use result::{
    AssemblyLine, CheckResult, Comparison, CompilerInfo, EntryResult, Finding, Row, RowStatus, SourceLine,
};
pub use scope::{EntryScope, Reasons, Scope};
pub use shape::{BitField, Class, Member, Qualifiers, Shape};
pub use text::{ParseError, TraceText, describe_action, parse_pair, print_trace};
pub use trace::{AddressMap, Trace};
pub use value::{ADDRESS_MASK, describe_value, little_endian, same_value};
pub use verdict::{Hardware, Kind, Model, Verdict};
