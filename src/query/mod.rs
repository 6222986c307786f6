//! Queries over a space, and comparison of spaces.

mod lineage;
mod nodes;

pub use lineage::lineage_query;
