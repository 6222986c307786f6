//! The types `support` and `kprov`, with their operators and aggregates.
