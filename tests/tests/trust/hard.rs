//! Inputs that would take for ever, and a way to watch a backend work on them.

use std::time::Duration;
use std::{fs, thread};

use detprov_tests::Db;

/// Enough processor time for a call to be well into its work.
pub const A_WHILE: Duration = Duration::from_millis(400);

/// The workload `crowd`: 30 transactions on one row, each order of which ends differently.
pub const RACE: &str = "
    CREATE TABLE queue (arrivals text);
    INSERT INTO queue VALUES ('');
    SELECT detprov.add_transaction('crowd', 't' || i, format('UPDATE queue SET arrivals = arrivals || %L', ' ' || i))
      FROM generate_series(1, 30) i";

/// The space `coins`: 80 independent choices of `h<i>` or `t<i>`. The union of the relation `far` pairs
/// variables 40 apart, so its diagram has 2^40 nodes. The product of `pair`'s polynomials has 2^40 terms.
pub const COINS: &str = "
    SELECT detprov.create_space('coins', $$
        SELECT to_char(i, 'FM00') AS component, ARRAY[side || i] AS path
          FROM generate_series(1, 80) i, unnest('{h, t}'::text[]) side $$);
    SELECT detprov.add_relation('coins', 'far', $$
        SELECT i, detprov.chosen('coins', 'h' || i) & detprov.chosen('coins', 'h' || i + 40) AS support
          FROM generate_series(1, 40) i $$);
    SELECT detprov.add_relation('coins', 'heads', $$
        SELECT i, detprov.chosen('coins', 'h' || i) AS support FROM generate_series(1, 80) i $$);
    SELECT detprov.add_relation('coins', 'sure', $$
        SELECT i, detprov.everything('coins') AS support FROM generate_series(1, 80) i $$);
    CREATE TABLE pair AS SELECT sum(kprov) AS kprov FROM coins.sure GROUP BY i % 40";

/// A program whose grounding has no end.
pub const ENDLESS: &str = "n(0, 0). n(X + 1, Y) :- n(X, Y). n(X, Y + 1) :- n(X, Y).";

/// Polls until `done`, and fails after five minutes.
pub fn wait_until(what: &str, mut done: impl FnMut() -> bool) {
    for _ in 0..60_000 {
        if done() {
            return;
        }
        thread::sleep(Duration::from_millis(5));
    }
    panic!("gave up waiting until {what}");
}

/// A server process. Its processor time measures its work however busy the machine is.
pub struct Backend {
    pub pid: String,
}

impl Backend {
    pub fn of(db: &mut Db) -> Self {
        Self { pid: db.one("SELECT pg_backend_pid()") }
    }

    pub fn processor_time(&self) -> Duration {
        let schedstat = fs::read_to_string(format!("/proc/{}/schedstat", self.pid)).unwrap();
        Duration::from_nanos(schedstat.split(' ').next().unwrap().parse().unwrap())
    }

    /// Its private memory.
    pub fn megabytes(&self) -> u64 {
        detprov_tests::memory_kb(&self.pid, "RssAnon") / 1024
    }

    /// Returns once it has worked for `time` more, or `ended`.
    pub fn wait_for_work(&self, time: Duration, ended: impl Fn() -> bool) {
        let until = self.processor_time() + time;
        wait_until("the backend has done some work", || ended() || self.processor_time() >= until);
    }
}
