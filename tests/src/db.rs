//! A database of one test's own, with the extension in it.

use std::sync::atomic::{AtomicU32, Ordering};

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};

/// A connection to a fresh database, which is dropped with it.
pub struct Db {
    /// The database's name.
    pub name: String,
    /// The superuser's connection.
    pub client: Client,
}

impl Db {
    /// A UTF-8 database with the extension.
    pub fn create() -> Self {
        Self::create_with("")
    }

    /// The same, with `options` after `CREATE DATABASE name`.
    pub fn create_with(options: &str) -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test_{}_{}", std::process::id(), NEXT.fetch_add(1, Ordering::Relaxed));
        connect("postgres").batch_execute(&format!("CREATE DATABASE {name} {options}")).unwrap();
        let mut db = Self { client: connect(&name), name };
        db.run("CREATE EXTENSION detprov");
        db
    }

    /// Another connection to this database.
    pub fn connect(&self) -> Client {
        connect(&self.name)
    }

    /// Runs statements that must succeed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The rows as `psql -At` prints them: columns joined by `|`, and NULL as nothing.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        let messages = match self.client.simple_query(sql) {
            Ok(messages) => messages,
            Err(error) => panic!("{sql}\nfailed: {error:?}"),
        };
        let line = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        };
        messages.into_iter().filter_map(line).collect()
    }

    /// The only row of a query.
    #[track_caller]
    pub fn one(&mut self, sql: &str) -> String {
        let mut rows = self.rows(sql);
        assert_eq!(rows.len(), 1, "{sql}\ngave {rows:?}");
        rows.remove(0)
    }

    /// The error of a statement that must fail with `sqlstate`.
    #[track_caller]
    pub fn fails(&mut self, sql: &str, sqlstate: &str) -> DbError {
        let Err(error) = self.client.simple_query(sql) else { panic!("{sql}\ndid not fail") };
        let Some(error) = error.as_db_error() else { panic!("{sql}\nlost the server: {error:?}") };
        assert_eq!(error.code().code(), sqlstate, "{sql}\ngave {error:?}");
        error.clone()
    }
}

impl Drop for Db {
    fn drop(&mut self) {
        // A test that lost the server has already failed, with a better message than this one could give.
        if let Ok(mut admin) = config("postgres").connect(NoTls) {
            let _ = admin.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
        }
    }
}

fn config(database: &str) -> Config {
    let cluster = std::env::var("DETPROV_CLUSTER").expect("run the tests through scripts/cluster.sh run");
    let mut config = Config::new();
    config.host_path(format!("{cluster}/run")).user("postgres").dbname(database);
    config
}

fn connect(database: &str) -> Client {
    config(database).connect(NoTls).expect("the test cluster is up")
}
