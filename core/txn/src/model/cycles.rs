//! Adya's dependency graph, and its shortest cycle of a given class.

use std::collections::{BTreeSet, VecDeque};

use crate::level::Cycle;
use crate::{Map, Txn};

/// Why one transaction must come before another, the weakest claim to an anomaly first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Dependency {
    /// The second overwrote the first.
    Ww,
    /// The second read from the first.
    Wr,
    /// The second changed a row that the first had read.
    RwItem,
    /// The second brought a row under a filter of the first.
    RwPredicate,
}

impl Dependency {
    pub fn is_rw(self) -> bool {
        self >= Self::RwItem
    }
}

pub type Edge = (Txn, Txn, Dependency);

#[derive(Default)]
pub struct Graph(BTreeSet<Edge>);

impl Graph {
    pub fn add(&mut self, from: Txn, to: Txn, dependency: Dependency) {
        if from != to {
            self.0.insert((from, to, dependency));
        }
    }

    /// Those of `txns` that are left when the ones with no edge to another that is left are taken away.
    pub fn core(&self, txns: impl Iterator<Item = Txn>) -> Vec<Txn> {
        let mut left: Vec<_> = txns.collect();
        loop {
            let leads_on = |txn: &Txn| self.from(*txn).any(|edge| left.binary_search(&edge.1).is_ok());
            let kept: Vec<_> = left.iter().copied().filter(leads_on).collect();
            if kept.len() == left.len() {
                return kept;
            }
            left = kept;
        }
    }

    fn from(&self, txn: Txn) -> impl Iterator<Item = Edge> {
        self.0.range((txn, 0, Dependency::Ww)..(txn + 1, 0, Dependency::Ww)).copied()
    }

    /// The shortest cycle of a class from `start` back to it, ties by name.
    pub fn shortest_cycle(&self, start: Txn, class: Cycle) -> Option<Vec<Edge>> {
        let strongest = match class {
            Cycle::G0 => Dependency::Ww,
            Cycle::G1c => Dependency::Wr,
            Cycle::G2Item => Dependency::RwItem,
            Cycle::GSingle | Cycle::G2 => Dependency::RwPredicate,
        };
        // A walk's state is where it is, and whether it has taken an rw edge.
        let mut parents = Map::<(Txn, bool), (Edge, bool)>::default();
        let mut queue = VecDeque::from([(start, false)]);
        while let Some((at, has_rw)) = queue.pop_front() {
            for edge in self.from(at) {
                let (_, to, dependency) = edge;
                if dependency > strongest || class == Cycle::GSingle && has_rw && dependency.is_rw() {
                    continue;
                }
                let next = (to, has_rw || dependency.is_rw());
                if to == start && next.1 == strongest.is_rw() {
                    let back = |(edge, had_rw): &(Edge, bool)| parents.get(&(edge.0, *had_rw)).copied();
                    let mut cycle: Vec<_> =
                        std::iter::successors(Some((edge, has_rw)), back).map(|it| it.0).collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                if to != start && !parents.contains_key(&next) {
                    parents.insert(next, (edge, has_rw));
                    queue.push_back(next);
                }
            }
        }
        None
    }
}
