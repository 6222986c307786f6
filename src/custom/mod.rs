//! Spaces of the user's own, and spaces reduced from others.

mod described;
mod query;
mod reduce;
mod traces;

pub use query::{Query, Row};
