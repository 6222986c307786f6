//! A database with one of everything that detprov stores, and questions to ask of it or of a copy of it.

use crate::Db;
use crate::pages::{root, run_example_in};

/// Runs `tests/samples/setup.sql`.
pub fn fill(db: &Db) {
    run(db, "setup.sql");
}

/// The answers to `tests/samples/questions.sql`.
pub fn answers(db: &Db) -> String {
    run(db, "questions.sql")
}

fn run(db: &Db, file: &str) -> String {
    run_example_in(db, &root().join("tests/samples").join(file))
        .unwrap_or_else(|printed| panic!("{file}:\n{printed}"))
}
