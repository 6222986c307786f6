//! detprov against live connections: no outcome missed, and none invented.
//!
//! `SEEDS=0..2000` makes a run of random workloads longer, and `ONLY=text` picks the written ones whose name
//! has that text. `SHRINK=n` shrinks the first n failures. `RECORD=1` only fills the oracle's cache.

use std::ops::Range;

use detprov_tests::differential::Judge;
use detprov_tests::differential::random::{self, Profile};
use detprov_tests::live::Workload;
use detprov_tests::pages;

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok()
}

fn seeds(short: Range<u64>) -> Range<u64> {
    setting("SEEDS").map_or(short, |range| {
        let (start, end) = range.split_once("..").expect("SEEDS is a range such as 0..1000");
        start.parse().unwrap()..end.parse().unwrap()
    })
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
    agree(seeds(0..30).map(|seed| random::workload(Profile::Basic, seed)));
}

#[test]
fn random_application_workloads() {
    agree(seeds(0..60).map(|seed| random::workload(Profile::Application, seed)));
}

/// The workloads of a file of `tests/workloads`.
fn written(file: &str) -> impl Iterator<Item = Workload> {
    let text = std::fs::read_to_string(pages::root().join("tests/workloads").join(file)).unwrap();
    let only = setting("ONLY").unwrap_or_default();
    Workload::parse(&text).into_iter().filter(move |workload| workload.name.contains(&only))
}

#[test]
fn written_row_locks() {
    agree(written("row_locks.sql"));
}

#[test]
fn written_keys() {
    agree(written("keys.sql"));
}

#[test]
fn written_foreign_keys() {
    agree(written("foreign_keys.sql"));
}

#[test]
fn written_serializable() {
    agree(written("serializable.sql"));
}

#[test]
fn written_lock_manager() {
    agree(written("lock_manager.sql"));
}

#[test]
fn written_functions() {
    agree(written("functions.sql"));
}

#[test]
fn written_partitions() {
    agree(written("partitions.sql"));
}
