//! The space of a trace's clock alignments. Hosts whose shifts do not narrow each other's are separate components.

use std::collections::BTreeMap;

use itertools::Itertools;
use roaring::RoaringBitmap;

use super::clocks::Clocks;
use super::{Trace, milliseconds};
use crate::{
    Budget, ComponentBuilder, DiagramBuilder, Error, ErrorKind, Result, Space, SpaceId, Support, Target,
};

/// Every way to shift the hosts' clocks, by whole steps, that keeps each span inside its parent.
pub struct Alignments<'a> {
    pub(super) trace: &'a Trace,
    pub(super) clocks: Clocks,
    pub(super) step: i128,
    space: Space,
    /// Each host's component, and the leaves of each of its shifts in steps. Host 0 has neither.
    shifts: Vec<(u32, BTreeMap<i128, RoaringBitmap>)>,
}

impl<'a> Alignments<'a> {
    /// The alignments in which no clock is more than `max_skew` from the first root's. Both are in nanoseconds.
    pub fn new(trace: &'a Trace, id: SpaceId, max_skew: i128, step: i128, budget: &Budget) -> Result<Self> {
        if max_skew < 0 || step <= 0 {
            return Err(Error::new(
                ErrorKind::InvalidParameter,
                "step must be positive, and max_skew not negative",
            ));
        }
        let clocks = Clocks::new(trace, max_skew, step, budget)?;
        let mut shifts = vec![(0, BTreeMap::new()); trace.hosts.len()];
        let mut components = Vec::new();
        for hosts in groups(&clocks, trace.hosts.len(), budget)? {
            let mut trie = ComponentBuilder::new();
            let mut leaf = 0;
            for_each_alignment(&clocks, &hosts, |steps| {
                let commitment = |(&host, &steps): (&usize, &i128)| {
                    format!(
                        "{} {}{} ms",
                        trace.hosts[host],
                        if steps < 0 { "" } else { "+" },
                        milliseconds(steps * step)
                    )
                };
                trie.add([hosts.iter().zip(steps).map(commitment)], budget)?;
                for (&host, &steps) in hosts.iter().zip(steps) {
                    shifts[host].0 = components.len() as u32;
                    shifts[host].1.entry(steps).or_insert_with(RoaringBitmap::new).insert(leaf);
                }
                leaf += 1;
                Ok(())
            })
            .map_err(suggest_coarser)?;
            components.push(
                trie.finish(budget)?.0.with_name(hosts.iter().map(|&host| &trace.hosts[host]).join(", ")),
            );
        }
        Ok(Self { trace, clocks, step, space: Space::new(id, components), shifts })
    }

    /// The space.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// Each host with each shift that it can have, in nanoseconds, and the alignments in which it does.
    pub fn shifts(&self) -> impl Iterator<Item = (&str, i128, Support)> {
        let others =
            self.trace.hosts.iter().zip(&self.shifts).flat_map(move |(host, (component, shifts))| {
                shifts.iter().map(move |(steps, leaves)| {
                    (host.as_str(), steps * self.step, self.space.leaves(*component, leaves.clone()))
                })
            });
        std::iter::once((self.trace.hosts[0].as_str(), 0, self.space.everything())).chain(others)
    }

    /// The alignments in which the shift of host `to` exceeds that of `from` by `least` to `most` steps.
    pub(super) fn between(
        &self,
        from: usize,
        to: usize,
        least: i128,
        most: i128,
        budget: &Budget,
    ) -> Result<Support> {
        let (lowest, highest) = self.clocks.range(from, to);
        if least <= lowest && highest <= most {
            return Ok(self.space.everything());
        }
        if (from != 0 && self.shifts[from].0 > self.shifts[to].0) || to == 0 {
            return self.between(to, from, -most, -least, budget);
        }
        let ((outer, bases), (inner, shifts)) = (&self.shifts[from], &self.shifts[to]);
        let within = |base: i128| -> Result<RoaringBitmap> {
            let mut all = RoaringBitmap::new();
            for (_, leaves) in shifts.range(base + least..=base + most) {
                budget.spend(1 + leaves.len() as usize / 64)?;
                all |= leaves;
            }
            Ok(all)
        };
        if from == 0 {
            return Ok(self.space.leaves(*inner, within(0)?));
        }
        if outer == inner {
            let each = |all: RoaringBitmap, (&base, leaves)| Ok(all | (within(base)? & leaves));
            return Ok(self.space.leaves(*inner, bases.iter().try_fold(RoaringBitmap::new(), each)?));
        }
        let mut builder = DiagramBuilder::new(&self.space);
        let mut edges = Vec::new();
        for (&base, leaves) in bases {
            edges.push((leaves.clone(), builder.node(*inner, [(within(base)?, Target::Full)], budget)?));
        }
        let root = builder.node(*outer, edges, budget)?;
        builder.finish(root, budget)
    }
}

pub(super) fn suggest_coarser(error: Error) -> Error {
    match error.kind {
        ErrorKind::Limit => {
            error.hint("Use a larger step or a smaller max_skew, or raise detprov.max_memory.")
        }
        _ => error,
    }
}

/// The hosts after the first, in groups that do not interact.
fn groups(clocks: &Clocks, hosts: usize, budget: &Budget) -> Result<Vec<Vec<usize>>> {
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for host in 1..hosts {
        budget.spend(host)?;
        let joined = groups.extract_if(.., |group| group.iter().any(|&other| clocks.interact(host, other)));
        let group = joined.flatten().chain([host]).sorted().collect();
        groups.push(group);
    }
    groups.sort();
    Ok(groups)
}

/// Visits every assignment of steps to `hosts` that keeps the bounds, in order. The bounds are tight, so no
/// beginning is a dead end.
fn for_each_alignment(
    clocks: &Clocks,
    hosts: &[usize],
    mut visit: impl FnMut(&[i128]) -> Result<()>,
) -> Result<()> {
    let (mut steps, mut highest) = (Vec::new(), Vec::new());
    loop {
        while let Some(&host) = hosts.get(steps.len()) {
            let (least, most) =
                hosts.iter().zip(&steps).fold(clocks.range(0, host), |(least, most), (&other, &base)| {
                    let (low, high) = clocks.range(other, host);
                    (least.max(base + low), most.min(base + high))
                });
            steps.push(least);
            highest.push(most);
        }
        visit(&steps)?;
        let Some(last) = (0..steps.len()).rfind(|&at| steps[at] < highest[at]) else { return Ok(()) };
        steps.truncate(last + 1);
        highest.truncate(last + 1);
        steps[last] += 1;
    }
}
