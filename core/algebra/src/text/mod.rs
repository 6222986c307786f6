//! The text forms of supports and kprovs. docs/formats.md has the grammar.
//!
//! ```text
//! {1,3-5} of 8 @…                      ids, in a space of one component
//! c1{1} | c1{2} & c3{2} of 8 [c1: 2 every 4, c3: 2 every 1] @…
//! x1 + 2*x2*x3^2 {1-4} of 8 @…
//! ```

mod parse;
mod print;
mod scanner;
