//! Hands the files of `sql/install` to `cargo pgrx`, in the order in which `make install` joins them.

pgrx::extension_sql_file!("../sql/install/00_schema.sql", name = "schema", bootstrap);
