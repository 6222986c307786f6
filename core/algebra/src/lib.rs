//! Spaces of determinations, and the two annotations over them: supports and provenance polynomials.

#![forbid(unsafe_code)]

pub mod analysis;
mod budget;
pub mod construct;
mod error;

pub use budget::{Budget, Monitor};
pub use error::{Error, ErrorKind, Result};
