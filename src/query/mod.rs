//! Queries over a space, and comparison of spaces.
