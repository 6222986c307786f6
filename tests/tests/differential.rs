//! detprov against live connections: no outcome missed, and none invented.
//!
//! `DETPROV_SEEDS=2000` makes a run of random workloads longer, and `ONLY=text` picks the written ones whose name
//! has that text, or whose file has that name. `SHRINK=n` shrinks the first n failures. `RECORD=1` only fills the oracle's cache.

use detprov_tests::differential::Judge;
use detprov_tests::differential::random::{self, Profile};
use detprov_tests::live::{Outcome, Script, Workload};
use detprov_tests::{Db, pages, seeds};

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn agree(workloads: impl Iterator<Item = Workload>) {
    let shrunk = setting("SHRINK").map_or(1, |count| count.parse().unwrap());
    let (mut judge, mut count, mut outcomes, mut failed) = (Judge::create(), 0, 0, 0);
    for workload in workloads {
        count += 1;
        outcomes +=
            judge.observe(&workload).unwrap_or_else(|why| panic!("{workload}is miswritten: {why}")).len();
        if setting("RECORD").is_some() {
            continue;
        }
        let Some(fault) = judge.compare(&workload).unwrap() else { continue };
        failed += 1;
        let (workload, fault) =
            if failed <= shrunk { judge.shrink(workload, fault) } else { (workload, fault) };
        println!("{workload}-- {}\n{}\n", fault.kind, fault.report);
    }
    println!("{count} workloads with {outcomes} outcomes");
    assert_eq!(failed, 0, "{failed} of {count} workloads differ");
}

#[test]
fn random_basic_workloads() {
    agree(seeds(30).map(|seed| random::workload(Profile::Basic, seed)));
}

#[test]
fn random_application_workloads() {
    agree(seeds(60).map(|seed| random::workload(Profile::Application, seed)));
}

#[test]
fn random_backend_workloads() {
    agree(seeds(24).map(|seed| random::workload(Profile::Backends, seed)));
}

#[test]
fn random_corner_workloads() {
    agree(seeds(24).map(|seed| random::workload(Profile::Corners, seed)));
}

#[test]
fn random_workloads_under_the_servers_plans() {
    agree(seeds(24).map(|seed| random::workload(Profile::Plans, seed)));
}

#[test]
fn random_crowded_workloads() {
    agree(seeds(6).map(|seed| random::workload(Profile::Crowded, seed)));
}

/// The workloads of every file in `tests/workloads`, or those that `ONLY` picks. `since_N.sql` needs PostgreSQL N.
fn written() -> Vec<Workload> {
    let only = setting("ONLY").unwrap_or_default();
    let files = pages::files_under("tests/workloads", "sql");
    let major = Db::create().one("SELECT current_setting('server_version_num')::int / 10000");
    let picked = files.iter().flat_map(|path| {
        let file = path.file_name().unwrap().to_str().unwrap();
        let mut workloads = Workload::read(file);
        let is_too_new = file.strip_prefix("since_").is_some_and(|rest| rest[..2] > *major);
        workloads.retain(|workload| !is_too_new && (file == only || workload.name.contains(&only)));
        workloads
    });
    let picked: Vec<_> = picked.collect();
    assert!(!picked.is_empty(), "ONLY={only} is neither a file nor part of a workload's name");
    picked
}

// Two tests, so that two processors share the work.
#[test]
fn written_workloads_at_even_places() {
    agree(written().into_iter().step_by(2));
}

#[test]
fn written_workloads_at_odd_places() {
    agree(written().into_iter().skip(1).step_by(2));
}

fn mixed(short: u64) -> impl Iterator<Item = Workload> {
    seeds(short).flat_map(|seed| {
        [Profile::Basic, Profile::Application].map(|profile| random::workload(profile, seed))
    })
}

#[test]
fn a_witness_replayed_on_live_connections_gives_its_determination() {
    let mut judge = Judge::create();
    for workload in mixed(20) {
        let ours = judge.predict(&workload, "").unwrap_or_else(|fault| panic!("{workload}{}", fault.report));
        let schedules: Vec<_> = ours.iter().map(|ours| ours.schedule.clone()).collect();
        for (ours, real) in ours.iter().zip(judge.oracle().replay(&workload, &schedules).unwrap()) {
            assert!(
                real.contains_key(&ours.outcome),
                "{workload}{:?} gave {real:?}, not {}",
                ours.schedule,
                ours.outcome
            );
        }
    }
}

/// What someone types who follows a witness: each terminal's lines, and whose turn it is for each.
fn as_typed(workload: &Workload, witness: &str) -> (Workload, Vec<String>) {
    let terminal = |script: &Script| Script { name: script.name.clone(), session: true, ..Script::default() };
    let mut typed = Workload { scripts: workload.scripts.iter().map(terminal).collect(), ..workload.clone() };
    let (mut schedule, mut last_remark) = (Vec::new(), String::new());
    // A long statement goes on in lines that start with a blank.
    let mut entries = Vec::<String>::new();
    for line in witness.lines().skip(1) {
        match entries.last_mut().filter(|_| line.starts_with(' ')) {
            Some(entry) => *entry += &format!("\n{line}"),
            None => entries.push(line.to_owned()),
        }
    }
    for (who, line) in entries.iter().map(|entry| entry.split_once(':').unwrap()) {
        let (sql, remark) = line.split_once("-- ").unwrap_or((line, ""));
        let sql = sql.trim();
        // The oracle has its own planner settings.
        if !sql.is_empty() && !sql.starts_with("SET enable_") {
            typed.scripts.iter_mut().find(|script| script.name == who).unwrap().lines.push(sql.to_owned());
            // It rolls back by itself after a server's error, which a failed \gset is not.
            let is_done =
                sql == "ROLLBACK;" && last_remark.starts_with("ERROR") && !last_remark.contains("P000");
            schedule.extend((!sql.starts_with("BEGIN") && !is_done).then(|| who.to_owned()));
            last_remark.clear();
        }
        if remark.starts_with("ERROR") {
            last_remark = remark.to_owned();
        }
    }
    (typed, schedule)
}

#[test]
fn a_witness_typed_as_it_is_printed_gives_its_tables() {
    let tables = |outcome: &Outcome| {
        outcome.0.clone().into_iter().filter(|(part, _)| part.starts_with("table ")).collect::<Vec<_>>()
    };
    let mut judge = Judge::create();
    for workload in mixed(10) {
        for ours in judge.predict(&workload, "").unwrap_or_else(|fault| panic!("{workload}{}", fault.report))
        {
            let (typed, schedule) = as_typed(&workload, &ours.witness);
            let real = judge.oracle().replay(&typed, &[schedule]).unwrap().remove(0);
            assert!(
                real.keys().any(|real| tables(real) == tables(&ours.outcome)),
                "{workload}{}\n{real:?}",
                ours.witness
            );
        }
    }
}

#[test]
fn a_live_schedule_as_a_fixed_history_gives_its_outcome() {
    let mut judge = Judge::create();
    for workload in mixed(10) {
        let (outcomes, schedules): (Vec<_>, Vec<_>) = judge.observe(&workload).unwrap().into_iter().unzip();
        for (outcome, schedule) in outcomes.iter().zip(&schedules) {
            let given = format!(", schedule => '{{{}}}'", schedule.join(","));
            let ours = judge
                .predict(&workload, &given)
                .unwrap_or_else(|fault| panic!("{workload}{given} {}", fault.report));
            // Among three, two waiters can wake together. A fixed history settles their order, and a server does not.
            let is_right =
                |ours: &Outcome| ours == outcome || (workload.scripts.len() > 2 && outcomes.contains(ours));
            assert!(
                ours.len() == 1 && is_right(&ours[0].outcome),
                "{workload}{given} did not give {outcome}"
            );
        }
    }
}

#[test]
fn row_grain_has_every_outcome_of_statement_grain() {
    let mut judge = Judge::create();
    for workload in mixed(15) {
        let ours = judge
            .predict(&workload, ", grain => 'row'")
            .unwrap_or_else(|fault| panic!("{workload}{}", fault.report));
        for outcome in judge.observe(&workload).unwrap().keys() {
            assert!(ours.iter().any(|ours| ours.outcome == *outcome), "{workload}missed {outcome}");
        }
    }
}
