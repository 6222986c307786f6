//! Workloads, isolation levels, and the spaces that enumerating them gives.
