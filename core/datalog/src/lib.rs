//! Stable models of Datalog with negation, as determinations.

#![forbid(unsafe_code)]
