//! Spaces made from a description, or from another space.
