//! Hands the files of `sql/install` to `cargo pgrx`, in the order in which `make install` joins them.
//! `build.rs` lists them.

include!(concat!(env!("OUT_DIR"), "/schema.rs"));
