//! What the SQL-level tests share. They run under `scripts/cluster.sh run`, which names the server.

mod db;

pub use db::Db;
