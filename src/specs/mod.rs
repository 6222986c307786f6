//! Workloads to and from isolationtester's specs.
