//! The oracle: runs every interleaving of a workload on real connections to a server without detprov.
//!
//! Only one backend runs at a time. One that waits is stopped with a signal once its deadlock check is past,
//! so the wait that closes a deadlock is always the victim's, and waiters that are woken together can be let
//! go in each order. No result depends on timing.

mod readings;
mod stress;
mod terminal;
mod wire;
mod workload;

use std::collections::BTreeMap;

use itertools::Itertools;
use terminal::{Terminal, Transaction};
use wire::{Event, Wire};
pub use workload::{LEVELS, Outcome, SERVER_PLANS, Script, Workload, statements};

use crate::Server;

/// Deleting rows is much faster than `TRUNCATE`. It keeps heap order until the first page fills and is pruned.
const RUNS_PER_TRUNCATE: usize = 4;
const WORKLOADS_PER_VACUUM: usize = 40;
/// At least two minutes.
const MOST_SILENCES: usize = 60_000;

/// Lists a schema's tables that hold rows, with the columns that can be written.
pub fn tables_query(schema: &str) -> String {
    format!(
        "SELECT relname, string_agg(quote_ident(attname), ', ' ORDER BY attnum)
         FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0 AND attgenerated = ''
         WHERE relnamespace = '{schema}'::regnamespace AND relkind = 'r' AND NOT attisdropped
         GROUP BY 1 ORDER BY 1"
    )
}

/// Each outcome, with one schedule that gives it.
pub type Outcomes = BTreeMap<Outcome, Vec<String>>;

/// A server of its own, since serializable transactions notice each other across databases.
pub struct Oracle {
    wires: Vec<Wire>,
    admin: Wire,
    server: Server,
    workloads: usize,
    /// The number of interleavings that it has run.
    pub runs: usize,
}

/// A workload whose tables have been made.
struct Loaded<'a> {
    workload: &'a Workload,
    scripts: Vec<Vec<Transaction>>,
    truncate: String,
    delete: String,
    refill: String,
    tables: Vec<String>,
}

/// The choices of one run, each with its number of options: a depth-first search that restarts from the root.
#[derive(Default)]
struct Choices {
    made: Vec<(usize, usize)>,
    at: usize,
}

impl Choices {
    fn pick(&mut self, options: &[usize]) -> usize {
        if self.at == self.made.len() {
            self.made.push((0, options.len()));
        }
        let (choice, count) = self.made[self.at];
        assert_eq!(count, options.len(), "the server did not repeat an earlier run");
        self.at += 1;
        options[choice]
    }

    /// Moves to the next run, if there is one.
    fn advance(&mut self) -> bool {
        while self.made.pop_if(|(choice, count)| *choice + 1 == *count).is_some() {}
        self.at = 0;
        self.made.last_mut().map(|(choice, _)| *choice += 1).is_some()
    }
}

impl Oracle {
    /// Starts the server.
    pub fn start() -> Self {
        let server = Server::create();
        let mut admin = Wire::connect(&server.socket);
        // Statistics would change plans between two runs.
        admin.query("ALTER SYSTEM SET autovacuum = off").unwrap();
        admin.query("SELECT pg_reload_conf()").unwrap();
        Self { wires: Vec::new(), admin, server, workloads: 0, runs: 0 }
    }

    /// The outcomes of every interleaving, or what is miswritten in the workload.
    pub fn explore(&mut self, workload: &Workload) -> Result<Outcomes, String> {
        let loaded = self.load(workload)?;
        self.search(&loaded, None)
    }

    /// The outcomes of each schedule. One has several if it wakes two waiters together.
    pub fn replay(
        &mut self,
        workload: &Workload,
        schedules: &[Vec<String>],
    ) -> Result<Vec<Outcomes>, String> {
        let loaded = self.load(workload)?;
        schedules.iter().map(|schedule| self.search(&loaded, Some(schedule))).collect()
    }

    fn load<'a>(&mut self, workload: &'a Workload) -> Result<Loaded<'a>, String> {
        let scripts = workload.scripts.iter().map(|script| terminal::transactions(script, &workload.level));
        let scripts: Vec<_> = scripts.try_collect()?;
        self.workloads += 1;
        self.admin
            .query("DROP SCHEMA IF EXISTS live, saved CASCADE; CREATE SCHEMA live; CREATE SCHEMA saved")?;
        if self.workloads.is_multiple_of(WORKLOADS_PER_VACUUM) {
            self.admin.query("VACUUM")?;
            self.admin.query("CHECKPOINT")?;
        }
        self.admin.query(&workload.setup.join("\n"))?;
        while self.wires.len() < scripts.len() {
            self.wires.push(Wire::connect(&self.server.socket));
        }
        let settings = format!("RESET ALL; {}", workload.planner_settings());
        self.wires.iter_mut().try_for_each(|wire| wire.query(&settings).map(drop))?;
        let (mut tables, mut refill) = (Vec::new(), String::new());
        for (table, columns) in
            self.admin.query(&tables_query("live"))?.rows.into_iter().flatten().flatten().tuples()
        {
            self.admin.query(&format!("CREATE TABLE saved.{table} AS SELECT {columns} FROM ONLY {table}"))?;
            refill +=
                &format!("INSERT INTO {table} ({columns}) OVERRIDING SYSTEM VALUE TABLE saved.{table};");
            tables.push(table);
        }
        let sequences = self.admin.query(
            "SELECT format('SELECT setval(%L, %s, %L);', sequencename, coalesce(last_value, start_value),
                           last_value IS NOT NULL)
             FROM pg_sequences WHERE schemaname = 'live'",
        )?;
        refill.extend(sequences.rows.into_iter().flatten().flatten());
        refill.extend(workload.setup.iter().filter(|line| line.starts_with("ANALYZE")).map(String::as_str));
        if tables.is_empty() {
            return Err("the workload has no table".to_owned());
        }
        let delete = tables.iter().map(|table| format!("DELETE FROM ONLY {table};")).join("");
        Ok(Loaded {
            workload,
            scripts,
            truncate: format!("TRUNCATE {};", tables.join(", ")),
            delete,
            refill,
            tables,
        })
    }

    fn search(&mut self, loaded: &Loaded, schedule: Option<&[String]>) -> Result<Outcomes, String> {
        let (mut found, mut choices) = (Outcomes::new(), Choices::default());
        for run in 0.. {
            // Plans and predicate locks depend on the pages that rows are on.
            let truncates = run % RUNS_PER_TRUNCATE == 0 || !loaded.workload.planner_settings().is_empty();
            let clear = if truncates { &loaded.truncate } else { &loaded.delete };
            self.admin
                .query(&format!("SET LOCAL session_replication_role = replica; {clear} {}", loaded.refill))?;
            self.runs += 1;
            let ended = Run::new(self, loaded).play(&mut choices, schedule);
            // Closing the connections ends whatever a miswritten workload left open.
            if let Some((outcome, schedule)) = ended.inspect_err(|_| self.wires.clear())? {
                found.entry(outcome).or_insert(schedule);
            }
            if !choices.advance() {
                break;
            }
        }
        Ok(found)
    }
}

/// One interleaving under way.
struct Run<'a> {
    oracle: &'a mut Oracle,
    loaded: &'a Loaded<'a>,
    terminals: Vec<Terminal<'a>>,
    waiting: Vec<usize>,
    outcome: Outcome,
}

impl<'a> Run<'a> {
    fn new(oracle: &'a mut Oracle, loaded: &'a Loaded) -> Self {
        let terminals = loaded.scripts.iter().map(|script| Terminal::new(script)).collect();
        Self { oracle, loaded, terminals, waiting: Vec::new(), outcome: Outcome::default() }
    }

    /// The outcome and its schedule, or `None` if the run cannot keep to the one given.
    fn play(
        mut self,
        choices: &mut Choices,
        given: Option<&[String]>,
    ) -> Result<Option<(Outcome, Vec<String>)>, String> {
        let begins_apart = self.loaded.workload.reads_start_of_transaction() && given.is_none();
        let (mut schedule, mut followed, mut glued) = (Vec::new(), given.is_some(), None);
        loop {
            let ready = (0..self.terminals.len()).filter(|&who| self.is_ready(who)).collect_vec();
            if ready.is_empty() {
                break;
            }
            let wanted = given.and_then(|given| given.get(schedule.len()));
            let named = |&who: &usize| {
                wanted.is_some_and(|name| {
                    *name == self.terminals[who].left[0].name
                        || *name == self.loaded.workload.scripts[who].name
                })
            };
            let who = match (given, ready.iter().copied().find(named)) {
                (None, _) => glued.unwrap_or_else(|| choices.pick(&ready)),
                (Some(_), Some(who)) => who,
                (Some(_), None) => {
                    followed = false;
                    ready[0]
                }
            };
            if let Some(begin) = begins_apart.then(|| self.terminals[who].begin()).flatten() {
                schedule.push(format!("{}/begin", self.terminals[who].left[0].name));
                self.reconnect_if_deferrable(who, begin);
                self.oracle.wires[who].query(begin)?;
                continue;
            }
            schedule.push(self.terminals[who].left[0].name.clone());
            glued = self.terminals[who].is_at_savepoint().then_some(who);
            let query = self.terminals[who].next_query()?;
            self.reconnect_if_deferrable(who, &query);
            self.oracle.wires[who].send(&query);
            self.settle(who)?;
            while let woken @ [_, ..] = &self.unblocked()?[..] {
                let who = choices.pick(woken);
                self.waiting.retain(|&other| other != who);
                self.oracle.wires[who].freeze(false);
                self.settle(who)?;
            }
        }
        if self.terminals.iter().any(|terminal| !terminal.left.is_empty()) {
            return Err("the workload waits for ever".to_owned());
        }
        self.read_tables()?;
        let kept = given.is_none_or(|given| followed && given.len() == schedule.len());
        Ok(kept.then_some((self.outcome.ranked(), schedule)))
    }

    /// `pg_safe_snapshot_blocking_pids` can mistake a backend's earlier transaction for the one that waits.
    fn reconnect_if_deferrable(&mut self, who: usize, query: &str) {
        if query.contains("DEFERRABLE") && self.loaded.workload.scripts[who].session {
            self.oracle.wires[who] = Wire::connect(&self.oracle.server.socket);
        }
    }

    fn is_ready(&self, who: usize) -> bool {
        let has_ended = |txn: &String| self.outcome.0.contains_key(txn);
        !self.terminals[who].left.is_empty()
            && !self.waiting.contains(&who)
            && self.loaded.workload.scripts[who].after.iter().all(has_ended)
    }

    /// Lets a statement run until it ends or waits.
    fn settle(&mut self, who: usize) -> Result<(), String> {
        for _ in 0..MOST_SILENCES {
            match self.oracle.wires[who].event() {
                Event::Done(reply) => {
                    if self.terminals[who].record(&reply, &mut self.outcome)? {
                        self.oracle.wires[who].query("ROLLBACK")?;
                    }
                    // As if it disconnected.
                    if self.terminals[who].left.is_empty() && self.loaded.workload.changes_connections() {
                        self.oracle.wires[who].query("DISCARD ALL")?;
                        self.oracle.wires[who]
                            .query(&format!("RESET ALL; {}", self.loaded.workload.planner_settings()))?;
                    }
                    return Ok(());
                }
                Event::Silence if !self.terminals[who].is_deferrable() || !self.awaits_snapshot(who)? => {}
                Event::Silence | Event::Waits => {
                    self.oracle.wires[who].freeze(true);
                    self.waiting.push(who);
                    return Ok(());
                }
            }
        }
        Err("a statement neither ends nor waits".to_owned())
    }

    fn awaits_snapshot(&mut self, who: usize) -> Result<bool, String> {
        let query =
            format!("SELECT WHERE pg_safe_snapshot_blocking_pids({}) <> '{{}}'", self.oracle.wires[who].pid);
        Ok(!self.oracle.admin.query(&query)?.rows.is_empty())
    }

    /// The waiters that nothing blocks any more.
    fn unblocked(&mut self) -> Result<Vec<usize>, String> {
        if self.waiting.is_empty() {
            return Ok(Vec::new());
        }
        let tests = self.waiting.iter().map(|&who| {
            let pid = self.oracle.wires[who].pid;
            format!("pg_blocking_pids({pid}) || pg_safe_snapshot_blocking_pids({pid}) = '{{}}'")
        });
        let reply = self.oracle.admin.query(&format!("SELECT {}", tests.format(", ")))?;
        let free = self.waiting.iter().zip(&reply.rows[0]).filter(|(_, free)| free.as_deref() == Some("t"));
        Ok(free.map(|(&who, _)| who).collect())
    }

    fn read_tables(&mut self) -> Result<(), String> {
        let tables = &self.loaded.tables;
        let reads = tables.iter().map(|table| format!("(SELECT json_agg(whole) FROM {table} whole)"));
        let reply = self.oracle.admin.query(&format!("SELECT {}", reads.format(", ")))?;
        for (table, rows) in tables.iter().zip(&reply.rows[0]) {
            let rows: Vec<_> = serde_json::from_str(rows.as_deref().unwrap_or("[]")).unwrap();
            self.outcome.set_table(table, rows.into_iter());
        }
        Ok(())
    }
}
