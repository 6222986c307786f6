//! Time and peak memory of a statement or of another program.

use std::fmt;
use std::process::Command;
use std::time::{Duration, Instant};

use detprov_tests::Db;
use detprov_tests::server::capture;

/// Work is repeated until it has had this long, within the bounds of `RUNS`.
const ENOUGH: Duration = Duration::from_secs(3);
const RUNS: (usize, usize) = (3, 15);

/// The cost of some work.
#[derive(Clone, Copy)]
pub struct Cost {
    /// The median of its runs, by the wall clock.
    pub time: Duration,
    /// The peak resident size of the process that did it, where there was one.
    pub peak_kb: Option<u64>,
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.time.as_secs_f64() {
            seconds if seconds >= 1.0 => write!(f, "{} s", rounded(seconds)),
            seconds => write!(f, "{} ms", rounded(seconds * 1e3)),
        }?;
        self.peak_kb.map_or(Ok(()), |peak| write!(f, ", {} MB", peak.div_ceil(1024)))
    }
}

/// About three significant digits.
pub fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&bound| value < bound).count();
    format!("{value:.decimals$}")
}

/// The median time of `work`, and what it gave last. `reset` runs before each turn, untimed.
pub fn repeat<S, T>(state: &mut S, reset: impl Fn(&mut S), work: impl Fn(&mut S) -> T) -> (Duration, T) {
    let mut times = Vec::new();
    loop {
        reset(state);
        let start = Instant::now();
        let answer = work(state);
        times.push(start.elapsed());
        if times.len() == RUNS.1 || (times.len() >= RUNS.0 && times.iter().sum::<Duration>() >= ENOUGH) {
            times.sort();
            return (times[times.len() / 2], answer);
        }
    }
}

/// A new connection, so that its peak memory is that of the work to come. All work is on one core.
pub fn fresh(db: &Db) -> Db {
    let mut session = db.login("postgres");
    session.run("SET max_parallel_workers_per_gather = 0; SET jit = off; SET work_mem = '256MB'");
    session
}

/// The cost of a statement and its rows. `reset` undoes the last turn, untimed.
pub fn statement(db: &Db, reset: &str, sql: &str) -> (Cost, Vec<String>) {
    let mut session = fresh(db);
    let (time, rows) = repeat(&mut session, |session| session.run(reset), |session| session.rows(sql));
    (Cost { time, peak_kb: Some(session.memory_kb("VmHWM")) }, rows)
}

/// The cost of a call that makes the space `s`, and its number of determinations.
pub fn space(db: &Db, call: &str) -> (Cost, String) {
    let reset = "SELECT detprov.drop_space(space) FROM detprov.spaces WHERE space = 's'";
    let (cost, mut rows) = statement(db, reset, &format!("SELECT determinations FROM {call}"));
    (cost, rows.remove(0))
}

/// The cost of finding every model of `program` with clingo, printing none, and how many there are.
pub fn clingo(program: &str) -> (Cost, String) {
    let (time, printed) = repeat(&mut (), |()| (), |()| run_clingo(program, "--quiet=2"));
    let field = |name| {
        let line = printed.lines().find(|line| line.starts_with(name));
        line.and_then(|line| line.split(':').nth(1))
            .unwrap_or_else(|| panic!("no {name} in {printed}"))
            .trim()
    };
    (Cost { time, peak_kb: field("Peak").parse().ok() }, field("Models").to_owned())
}

/// All that clingo prints.
pub fn run_clingo(program: &str, option: &str) -> String {
    let mut command = Command::new("time");
    command.args(["--quiet", "--format=Peak: %M", "clingo", "--models=0", option]);
    // Its exit status says whether there are models, and is never zero.
    let (Ok(printed) | Err(printed)) = capture(command, program.as_bytes());
    printed
}
