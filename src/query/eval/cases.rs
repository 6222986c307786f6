//! Values that depend on the determination, as a list of cases.

use std::hash::Hash;

use detprov_algebra::{Error, ErrorKind, Fold, Result, Support, Target};
use indexmap::IndexMap;
use pgrx::GucSetting;
use rustc_hash::FxBuildHasher;

use super::Evaluator;
use super::rows::{Row, too_many_copies};

/// The setting `detprov.max_states`.
pub static MAX_STATES: GucSetting<i32> = GucSetting::<i32>::new(100_000);

/// Distinct values, each with where it is taken. The supports are disjoint, and none is empty.
pub type Cases<T> = Vec<(T, Support)>;

/// Collects cases, and merges those of equal value.
pub struct Collector<T>(IndexMap<T, Fold, FxBuildHasher>);

impl<T: Hash + Eq> Collector<T> {
    pub fn new() -> Self {
        Self(IndexMap::default())
    }

    pub fn add(&mut self, value: T, support: Support, evaluator: &Evaluator) -> Result<()> {
        if support.is_empty() {
            return evaluator.budget.tick();
        }
        self.0.entry(value).or_insert_with(Fold::union).push(support, evaluator.budget)
    }

    pub fn finish(self, evaluator: &Evaluator) -> Result<Cases<T>> {
        let finish = |(value, union): (T, Fold)| {
            Ok((value, union.finish(evaluator.budget)?.expect("a case holds somewhere")))
        };
        self.0.into_iter().map(finish).collect()
    }
}

impl Evaluator<'_> {
    /// In each determination, the combination of the parts that hold there. `combine` is associative and
    /// commutative, and `nothing` is its identity. Equal partial results are merged, so the work follows the
    /// number of results and not the number of subsets.
    pub(super) fn fold<T: Hash + Eq + Clone>(
        &self,
        mut parts: Vec<(T, Support)>,
        nothing: &T,
        combine: &dyn Fn(&T, &T) -> Result<T>,
    ) -> Result<Cases<T>> {
        // Parts on the same component meet first, where most of their combinations are impossible.
        parts.sort_by_key(|(_, support)| first_component(support));
        let mut layers = Vec::new();
        for alike in parts.chunk_by(|a, b| first_component(&a.1) == first_component(&b.1)) {
            let cases = |(value, support): &(T, Support)| {
                let cases =
                    [(value.clone(), support.clone()), (nothing.clone(), support.complement(self.budget)?)];
                Ok(cases.into_iter().filter(|(_, support)| !support.is_empty()).collect())
            };
            layers.extend(self.reduce(alike.iter().map(cases).collect::<Result<_>>()?, combine)?);
        }
        let none =
            || Vec::from_iter((!self.space.is_empty()).then(|| (nothing.clone(), self.space.everything())));
        Ok(self.reduce(layers, combine)?.unwrap_or_else(none))
    }

    /// Combines neighbours until one is left.
    fn reduce<T: Hash + Eq>(
        &self,
        mut all: Vec<Cases<T>>,
        combine: &dyn Fn(&T, &T) -> Result<T>,
    ) -> Result<Option<Cases<T>>> {
        while all.len() > 1 {
            let mut rest = std::mem::take(&mut all).into_iter();
            while let Some(left) = rest.next() {
                all.push(match rest.next() {
                    Some(right) => self.cross(&left, &right, combine)?,
                    None => left,
                });
            }
        }
        Ok(all.pop())
    }

    /// The cases of a function of two values.
    pub(super) fn cross<T, U: Hash + Eq>(
        &self,
        left: &[(T, Support)],
        right: &[(T, Support)],
        function: &dyn Fn(&T, &T) -> Result<U>,
    ) -> Result<Cases<U>> {
        let mut cases = Collector::new();
        for (a, first) in left {
            for (b, second) in right {
                self.budget.tick()?;
                let both = first.intersection(second, self.budget)?;
                if !both.is_empty() {
                    cases.add(function(a, b)?, both, self)?;
                }
            }
            if cases.0.len() > MAX_STATES.get().unsigned_abs() as usize {
                return Err(Error::new(
                    ErrorKind::Limit,
                    "the query needs more distinct states than detprov.max_states allows",
                )
                .detail(format!("detprov.max_states is {}.", MAX_STATES.get()))
                .hint("Aggregate fewer contingent rows together, or raise detprov.max_states."));
            }
        }
        cases.finish(self)
    }

    /// How many copies the rows have together, counting no further than `cap`.
    pub(super) fn tally<'r>(&self, rows: impl IntoIterator<Item = &'r Row>, cap: u64) -> Result<Cases<u64>> {
        let parts = rows.into_iter().map(|row| (row.copies.min(cap), row.support.clone())).collect();
        self.fold(parts, &0, &|a, b| Ok(a.checked_add(*b).ok_or_else(too_many_copies)?.min(cap)))
    }

    /// Sorts some rows into lists that hold in the same determinations.
    pub(super) fn chunks(&self, rows: &[Row], members: &[usize]) -> Result<Vec<(Vec<usize>, Support)>> {
        let mut chunks: IndexMap<&Support, Vec<usize>, FxBuildHasher> = IndexMap::default();
        for &member in members {
            self.budget.spend(1 + rows[member].support.node_count() as usize)?;
            chunks.entry(&rows[member].support).or_default().push(member);
        }
        Ok(chunks.into_iter().map(|(support, members)| (members, support.clone())).collect())
    }

    /// Passes each distinct state of some rows to `visit`: which are there, in their order, and where that is so.
    /// Rows with the same `name` are interchangeable, and a state lists that name in their place.
    pub(super) fn each_state(
        &self,
        rows: &[Row],
        members: &[usize],
        name: &mut dyn FnMut(usize) -> usize,
        visit: &mut dyn FnMut(&[usize], Support) -> Result<()>,
    ) -> Result<()> {
        let (mut always, mut parts) = (Vec::new(), Vec::new());
        for (chunk, support) in self.chunks(rows, members)? {
            if support.is_full() {
                always = chunk;
            } else {
                let mut names: Vec<_> = chunk.into_iter().map(&mut *name).collect();
                names.sort_unstable();
                parts.push((names, support));
            }
        }
        let both = |a: &Vec<usize>, b: &Vec<usize>| {
            self.budget.spend(a.len() + b.len())?;
            Ok(itertools::merge(a, b).copied().collect())
        };
        let states = self.fold(parts, &Vec::new(), &both)?;
        let count = states.len();
        for (done, (present, support)) in states.into_iter().enumerate() {
            self.budget.progress(|| format!("evaluated {done} of {count} states"));
            visit(&both(&always, &present)?, support)?;
        }
        Ok(())
    }
}

fn first_component(support: &Support) -> Option<u32> {
    match support.root() {
        Target::Node(root) => Some(support.node(root).component),
        _ => None,
    }
}
