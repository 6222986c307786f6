//! Every outcome of concurrent transactions under an isolation level.

#![forbid(unsafe_code)]

pub mod script;
pub mod spec;
