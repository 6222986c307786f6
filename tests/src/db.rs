//! A database of one test's own, with the extension in it.

use std::path::{Path, PathBuf};
use std::process::Command;

use postgres::error::DbError;
use postgres::{Client, Config, NoTls, SimpleQueryMessage};

use crate::server::{Server, capture, shared_socket, unique_name};

/// A connection to a fresh database, which is dropped with it.
pub struct Db {
    /// The database's name.
    pub name: String,
    /// The connection: the superuser's, unless it came from [`Db::login`].
    pub client: Client,
    socket: PathBuf,
    /// The roles to drop after the database, or `None` if the database is another `Db`'s to drop.
    owned_roles: Option<Vec<String>>,
}

impl Db {
    /// A UTF-8 database with the extension.
    pub fn create() -> Self {
        Self::create_with("")
    }

    /// The same, with `options` after `CREATE DATABASE name`.
    pub fn create_with(options: &str) -> Self {
        let (socket, name) = (shared_socket(), unique_name("test"));
        connect(&socket, "postgres", "postgres")
            .batch_execute(&format!("CREATE DATABASE {name} {options}"))
            .unwrap();
        let mut db = Self::open(&socket, &name, "postgres");
        db.owned_roles = Some(Vec::new());
        db.run("CREATE EXTENSION detprov");
        db
    }

    /// The database `postgres` of a test's own server, as it is.
    pub fn on(server: &Server) -> Self {
        Self::open(&server.socket, "postgres", "postgres")
    }

    fn open(socket: &Path, name: &str, role: &str) -> Self {
        let client = connect(socket, name, role);
        Self { name: name.to_owned(), client, socket: socket.to_owned(), owned_roles: None }
    }

    /// Another connection to this database.
    pub fn connect(&self) -> Client {
        connect(&self.socket, &self.name, "postgres")
    }

    /// Another connection to this database, as `role`.
    pub fn login(&self, role: &str) -> Self {
        Self::open(&self.socket, &self.name, role)
    }

    /// Makes an ordinary role that may log in and create schemas here, and gives its name.
    pub fn create_role(&mut self) -> String {
        let role = unique_name("role");
        self.run(&format!("CREATE ROLE {role} LOGIN; GRANT CREATE ON DATABASE {} TO {role}", self.name));
        self.owned_roles.iter_mut().for_each(|roles| roles.push(role.clone()));
        role
    }

    /// One of PostgreSQL's client programs, aimed at this database as the superuser.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(name);
        command.env("PGHOST", &self.socket).env("PGDATABASE", &self.name).env("PGCLIENTENCODING", "UTF8");
        command
    }

    /// All that `psql -q` prints for a script, as `Err` if it stopped at an error.
    pub fn psql(&self, script: &str) -> Result<String, String> {
        let mut psql = self.program("psql");
        // Notices about progress depend on how busy the machine is.
        psql.args(["-X", "-q", "-v", "ON_ERROR_STOP=1"]).env("PGOPTIONS", "-c detprov.progress_interval=0");
        psql.env("LC_ALL", "C.UTF-8").env_remove("COLUMNS");
        capture(psql, script.as_bytes())
    }

    /// Runs statements that must succeed.
    #[track_caller]
    pub fn run(&mut self, sql: &str) {
        self.rows(sql);
    }

    /// The rows as `psql -At` prints them: columns joined by `|`, and NULL as nothing.
    #[track_caller]
    pub fn rows(&mut self, sql: &str) -> Vec<String> {
        match self.try_rows(sql) {
            Ok(rows) => rows,
            Err(error) => panic!("{sql}\nfailed: {error:?}"),
        }
    }

    /// The same, or the server's error.
    #[track_caller]
    pub fn try_rows(&mut self, sql: &str) -> Result<Vec<String>, Box<DbError>> {
        let messages = match self.client.simple_query(sql) {
            Ok(messages) => messages,
            Err(error) => match error.as_db_error() {
                Some(error) => return Err(Box::new(error.clone())),
                None => panic!("{sql}\nlost the server: {error:?}"),
            },
        };
        let line = |message| match message {
            SimpleQueryMessage::Row(row) => {
                Some((0..row.len()).map(|i| row.get(i).unwrap_or("")).collect::<Vec<_>>().join("|"))
            }
            _ => None,
        };
        Ok(messages.into_iter().filter_map(line).collect())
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
        let Err(error) = self.try_rows(sql) else { panic!("{sql}\ndid not fail") };
        assert_eq!(error.code().code(), sqlstate, "{sql}\ngave {error:?}");
        *error
    }

    /// A figure of the backend's from `/proc`, such as `RssAnon` (its own memory) or `VmHWM` (its peak).
    pub fn memory_kb(&mut self, field: &str) -> u64 {
        memory_kb(&self.one("SELECT pg_backend_pid()"), field)
    }
}

/// A figure of a process's memory, by its name in `/proc`.
pub fn memory_kb(pid: &str, field: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    value.expect("Linux reports the field").parse().unwrap()
}

impl Drop for Db {
    fn drop(&mut self) {
        let Some(roles) = &self.owned_roles else { return };
        // A test that lost the server has already failed, with a better message than this one could give.
        if let Ok(mut admin) = config(&self.socket, "postgres", "postgres").connect(NoTls) {
            let _ = admin.batch_execute(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
            for role in roles {
                let _ = admin.batch_execute(&format!("DROP ROLE {role}"));
            }
        }
    }
}

fn config(socket: &Path, database: &str, role: &str) -> Config {
    let mut config = Config::new();
    config.host_path(socket).user(role).dbname(database);
    config
}

fn connect(socket: &Path, database: &str, role: &str) -> Client {
    config(socket, database, role).connect(NoTls).expect("the server is up")
}
