//! The PostgreSQL extension: SQL types and functions over the engines in `core`.
//!
//! Every SQL object is declared by hand in `sql/install`. A function here converts its arguments, calls
//! `core` and converts the result.

#[cfg(any(test, feature = "pg_test"))]
mod backend_tests;
mod backtraces;
mod bridge;
mod custom;
mod datalog;
mod error;
mod explain;
mod idle;
mod limits;
mod memory;
mod query;
mod schema;
mod settings;
mod spaces;
mod specs;
mod text;
mod txn;
mod types;

pgrx::pg_module_magic!(name, version);

#[pgrx::pg_guard]
extern "C-unwind" fn _PG_init() {
    backtraces::keep_out_of_errors();
    limits::define_settings();
    datalog::define_settings();
    query::define_settings();
}

/// What `cargo pgrx test` asks of the crate's root.
#[cfg(test)]
pub mod pg_test {
    pub fn setup(_options: Vec<&str>) {}

    pub fn postgresql_conf_options() -> Vec<&'static str> {
        Vec::new()
    }
}
