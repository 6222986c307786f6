//! The spec format of PostgreSQL's isolationtester.
