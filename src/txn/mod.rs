//! Transactions in SQL: workloads and levels, `detprov.enumerate`, and the space that it stores.

mod facts;
mod levels;
mod record;
mod sight;
mod tables;
mod tokens;
mod witness;
mod workloads;

use detprov_algebra::{Component, Error, ErrorKind, Result, Space};
use detprov_txn::{Enumeration, Grain, Options, Workload};
use num_bigint::BigUint;
use pgrx::prelude::*;

use crate::bridge::Bridge;
use crate::error::{OrRaise, notice};
use crate::limits::budget;
use crate::spaces::{self, Name, required};
use crate::text::Text;
use crate::types::Numeric;
pub use tables::WITHHELD;
pub use witness::Runs;

/// The kind of the spaces that are made here.
pub const KIND: &str = "transactions";

#[pg_extern(sql = false)]
fn enumerate_workload(
    workload: Option<Text>,
    level: Option<Text>,
    space: Option<Text>,
    schedule: Option<Vec<Option<Text>>>,
    grain: Option<Text>,
) -> TableIterator<
    'static,
    (name!(space, Text), name!(determinations, Numeric), name!(depth, i32), name!(anomalies, Numeric)),
> {
    let (workload, level) = (required(workload, "workload"), required(level, "level"));
    let schedule = schedule
        .map(|names| names.into_iter().map(|name| required(name, "an entry of the schedule").0).collect());
    let grain = parse_grain(&required(grain, "grain")).or_raise();
    TableIterator::once(enumerate(&workload, &level, space.as_deref(), schedule, grain).or_raise())
}

fn parse_grain(grain: &str) -> Result<Grain> {
    match grain.trim().to_lowercase().as_str() {
        "statement" => Ok(Grain::Statement),
        "row" => Ok(Grain::Row),
        _ => Err(Error::new(ErrorKind::InvalidParameter, format!("unknown grain \"{grain}\""))
            .hint("Use 'statement' or 'row'.")),
    }
}

fn enumerate(
    workload: &str,
    level: &str,
    space: Option<&str>,
    schedule: Option<Vec<String>>,
    grain: Grain,
) -> Result<(Text, Numeric, i32, Numeric)> {
    let (level_name, level) = levels::find(level)?;
    let loaded = workloads::load(workload)?;
    let name = space.map_or_else(|| Name::default_for(workload, &level_name), Name::given)?;
    let schedule = schedule.map(|names| loaded.resolve(&names)).transpose()?;
    let options = Options { level: &level, schedule: schedule.as_deref(), grain };
    let (bridge, budget) = (Bridge::open(), budget());
    let (mut found, sights) = bridge.simulate(|| {
        check_statements(&bridge, &loaded.workload)?;
        let found = detprov_txn::enumerate(&bridge, &loaded.workload, options, &budget)?;
        let sights = sight::of_tables(&bridge, &found)?;
        Ok((found, sights))
    })?;
    let components =
        found.parts.iter_mut().map(|part| std::mem::replace(&mut part.component, Component::flat(0)));
    let stored = spaces::create(&name, KIND, Space::new(spaces::fresh_id(), components.collect()))?;
    let mut tokens = tokens::Tokens::assign(&bridge, &found, &sights)?;
    tables::write(&stored, &bridge, &found, &sights, &mut tokens)?;
    facts::write(&stored, &loaded.workload, &found, &mut tokens)?;
    tokens.write(&stored, &bridge, &loaded.workload, &found, &sights)?;
    record::Record::new(&loaded, &found, &level_name, options).save(&stored)?;
    bridge.close();
    report_presumed(&found);
    let space = &stored.space;
    Ok((
        stored.name().into(),
        Numeric(space.size().clone()),
        space.depth() as i32,
        Numeric(anomalies(space, &found)),
    ))
}

/// Finds the mistakes in branches that no run takes, too.
fn check_statements(bridge: &Bridge, workload: &Workload) -> Result<()> {
    for member in workload.members().iter().filter(|member| member.script.has_branches()) {
        for source in member.script.statements().filter(|source| !source.has_variables) {
            bridge.check(&source.sql).map_err(|error| member.blame_line(source.line, error))?;
        }
    }
    Ok(())
}

/// How many determinations have an anomaly in some component.
fn anomalies(space: &Space, found: &Enumeration) -> BigUint {
    let clean = space.components().iter().zip(&found.parts).map(|(component, part)| {
        u64::from(component.len()) - part.anomalies.values().map(roaring::RoaringBitmap::len).sum::<u64>()
    });
    space.size() - clean.product::<BigUint>()
}

fn report_presumed(found: &Enumeration) {
    if found.parts.iter().any(|part| part.presumed > 0) {
        notice(
            "some anomalies are judged by their dependency cycle alone",
            "Their transactions have too many serial orders to try them all, so one of those may give the same answers.",
        );
    }
}
