//! Supports and kprovs against plain sets and plain polynomials, on seeded random spaces.
//!
//! `DETPROV_ROUNDS=100` runs a hundred times as many.

mod components;
mod formats;
mod kprovs;
mod limits;
mod model;
mod supports;
