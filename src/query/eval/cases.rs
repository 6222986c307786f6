//! What a set of rows amounts to in each determination: its size, or its state.

use detprov_algebra::distribution::{Cases, Distribution, Folder, Places};
use detprov_algebra::{Result, Support};
use indexmap::IndexMap;
use pgrx::GucSetting;
use rustc_hash::FxBuildHasher;

use super::Evaluator;
use super::rows::{Context, Row, too_many_copies};

/// The setting `detprov.max_states`.
pub static MAX_STATES: GucSetting<i32> = GucSetting::<i32>::new(100_000);

impl Evaluator<'_> {
    pub(super) fn folder(&self) -> Folder<'_> {
        Folder {
            space: self.space,
            max_states: MAX_STATES.get().unsigned_abs() as usize,
            budget: self.budget,
        }
    }

    /// How many copies the rows have together, counting no further than `cap`.
    pub(super) fn tally<'r>(&self, rows: impl IntoIterator<Item = &'r Row>, cap: u64) -> Result<Cases<u64>> {
        let parts = rows.into_iter().map(|row| (row.copies.min(cap), row.support.clone())).collect();
        let add = |a: &u64, b: &u64| Ok(a.checked_add(*b).ok_or_else(too_many_copies)?.min(cap));
        self.folder().cases(self.folder().fold(parts, &0, &add)?)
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

    /// Passes each distinct state of some rows of one binding to `visit`: its position among the places that are
    /// returned, and the rows that are there, in their order. Rows with the same `name` are interchangeable, and
    /// a state lists that name in their place.
    pub(super) fn each_state(
        &self,
        (rows, members): (&[Row], &[usize]),
        name: &dyn Fn(usize) -> usize,
        context: &Context,
        visit: &mut dyn FnMut(usize, &[usize]) -> Result<()>,
    ) -> Result<Places> {
        let (mut always, mut parts) = (Vec::new(), Vec::new());
        for (chunk, support) in self.chunks(rows, members)? {
            if support.is_full() {
                always = chunk;
            } else {
                let mut names: Vec<_> = chunk.into_iter().map(name).collect();
                names.sort_unstable();
                parts.push((names, support));
            }
        }
        let both = |a: &Vec<usize>, b: &Vec<usize>| {
            self.budget.spend(a.len() + b.len())?;
            Ok(itertools::merge(a, b).copied().collect())
        };
        let Distribution { values: states, places } = self.folder().fold(parts, &Vec::new(), &both)?;
        for (position, present) in states.iter().enumerate() {
            self.budget.progress(|| format!("evaluated {position} of {} states", states.len()));
            let is_reached = match members.first() {
                Some(&first) if context.outer.is_some() => context.reaches(
                    rows[first].binding,
                    &places.support(&[position], self.space, self.budget)?,
                    self.budget,
                )?,
                _ => true,
            };
            if is_reached {
                visit(position, &both(&always, present)?)?;
            }
        }
        Ok(places)
    }
}
