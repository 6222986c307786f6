//! The figures as Markdown tables.

use std::fmt::Write;
use std::fs;

use detprov_tests::Db;
use detprov_tests::pages::root;

use crate::measure::{Cost, rounded};

const START: &str = "<!-- make bench: start -->\n";
const END: &str = "<!-- make bench: end -->\n";

/// What a ratio to the peer's time has to be.
#[derive(Clone, Copy)]
pub enum Target {
    /// At least so many times faster.
    Faster(f64),
    /// At most so many times as long.
    Within(f64),
    /// No slower, and under so many megabytes.
    LevelUnder(u64),
}

/// The rows of each table, as the benchmarks add them.
#[derive(Default)]
pub struct Report {
    peers: Vec<String>,
    /// Cells: the programs, then one for each level.
    pub smallbank: Vec<String>,
    /// Cells: doctors, schedules, determinations, cost.
    pub rotas: Vec<String>,
}

impl Report {
    /// Adds a row that sets detprov's cost for `work` beside a peer's.
    pub fn compare(&mut self, work: &str, ours: Cost, peer: &str, theirs: Cost, target: Target) {
        let ratio = ours.time.div_duration_f64(theirs.time);
        let (wanted, met) = match target {
            Target::Faster(1.0) => ("faster".to_owned(), ratio < 1.0),
            Target::Faster(times) => (format!("{times}× faster"), ratio * times <= 1.0),
            Target::Within(times) => (format!("within {times}×"), ratio <= times),
            Target::LevelUnder(mb) => (
                format!("no slower, under {mb} MB"),
                ratio <= 1.0 && ours.peak_kb.is_some_and(|kb| kb < mb * 1024),
            ),
        };
        let ratio = match ratio {
            ..1.0 => format!("{}× faster", rounded(1.0 / ratio)),
            _ => format!("{}× as long", rounded(ratio)),
        };
        let verdict = if met { "met" } else { "**missed**" };
        self.peers.push(format!("{work} | {ours} | {peer} | {theirs} | {ratio} | {wanted}: {verdict}"));
    }

    /// The machine, and each table that has rows.
    pub fn to_markdown(&self) -> String {
        let mut text = machine();
        for (header, rows) in [
            ("work | detprov | peer | its cost | ratio | target", &self.peers),
            ("SmallBank programs | read committed | repeatable read | serializable", &self.smallbank),
            ("doctors in the rota | schedules | determinations | cost", &self.rotas),
        ] {
            if !rows.is_empty() {
                writeln!(text, "\n| {header} |\n|{}", "---|".repeat(header.split('|').count())).unwrap();
                rows.iter().for_each(|row| writeln!(text, "| {row} |").unwrap());
            }
        }
        text
    }
}

/// Puts `tables` between the markers in `docs/performance.md`.
pub fn rewrite_page(tables: &str) {
    let path = root().join("docs/performance.md");
    let page = fs::read_to_string(&path).unwrap();
    let ((before, _), (_, after)) =
        page.split_once(START).zip(page.split_once(END)).expect("the page has both markers");
    fs::write(path, format!("{before}{START}{tables}{END}{after}")).unwrap();
}

fn machine() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let postgres = Db::create().one("SELECT split_part(current_setting('server_version'), ' ', 1)");
    let clingo = crate::measure::run_clingo("", "--version");
    let (model, clingo) =
        (model.unwrap_or(std::env::consts::ARCH), clingo.lines().next().unwrap_or_default());
    format!("Measured on {cores} cores of {model}, with PostgreSQL {postgres} and {clingo}.\n")
}
