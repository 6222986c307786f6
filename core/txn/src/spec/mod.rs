//! Specs: the test format of PostgreSQL's isolationtester, in and out.

mod export;
mod import;
mod parse;
mod schedule;
mod sql;

pub use export::{Export, export};
pub use import::{Import, ImportedSession, import};
pub use parse::{Block, Permutation, Session, Spec};
pub use schedule::{NamedSession, resolve_schedule};
