//! Aggregates, group by group.

use detprov_algebra::Result;
use rustc_hash::FxHashMap;

use super::Evaluator;
use super::cases::{Cases, Collector};
use super::rows::{Context, Reader, Row, Rows};
use crate::query::pg::expr::Combiner;
use crate::query::pg::step::{Feed, Step};
use crate::query::pg::value::Value;
use crate::query::plan::Aggregate;

/// The values of the calls, or `None` where the group has no row.
type Results = Option<Vec<Value>>;

/// Has PostgreSQL compute the calls over any list of the rows.
struct Calls<'a> {
    step: Step,
    feed: Feed,
    rows: &'a [Row],
    inputs: Reader<'a>,
    parameters: Reader<'a>,
}

impl Calls<'_> {
    /// `sample` gives the columns that are the same throughout the group.
    fn over(&mut self, members: &[usize], sample: &Row, evaluator: &Evaluator) -> Result<Vec<Value>> {
        let copies =
            members.iter().flat_map(|&member| std::iter::repeat_n(member, self.rows[member].copies as usize));
        self.step.load(
            self.feed,
            copies.map(|member| (member, self.inputs.read(&self.rows[member]))),
            evaluator.budget,
        )?;
        let mut results = Vec::new();
        self.step.run(&self.parameters.read(sample).cloned().collect::<Vec<_>>(), &mut |values| {
            results = values;
            Ok(())
        })?;
        Ok(results)
    }
}

impl Evaluator<'_> {
    pub(super) fn aggregate(&self, rows: Rows, aggregate: &Aggregate, context: &Context) -> Result<Rows> {
        let rows = self.relevant(rows, context)?;
        let named: Vec<_> = aggregate.keys.iter().chain(&aggregate.carried).copied().collect();
        let mut result = Rows::new(
            named.iter().copied().chain(aggregate.calls.iter().map(|&(column, _)| column)).collect(),
        );
        let names = rows.reader(&named, context);

        let mut step = Step::new();
        let feed = step.feed(&aggregate.inputs, rows.rows.len());
        aggregate.calls.iter().for_each(|(_, call)| step.output_aggregate(call));
        let parameters = rows.reader(step.parameters(), context);
        let mut calls = Calls {
            step,
            feed,
            rows: &rows.rows,
            inputs: rows.reader(&aggregate.inputs, context),
            parameters,
        };

        let mut groups: Vec<_> = self
            .partition(&rows, &aggregate.keys, false, context)?
            .into_iter()
            .map(|group| (rows.rows[group[0]].binding, group))
            .collect();
        if aggregate.keys.is_empty() {
            let mut found: FxHashMap<_, _> = groups.into_iter().collect();
            groups = (0..context.bindings.len())
                .map(|binding| (binding, found.remove(&binding).unwrap_or_default()))
                .collect();
        }
        for (binding, members) in groups {
            let blank = Row {
                binding,
                values: vec![Value::Null; rows.columns.len()],
                support: self.space.everything(),
                copies: 1,
                kprov: None,
            };
            let (sample, spellings) = match members.first() {
                Some(&first) if !aggregate.keys.is_empty() => (
                    &rows.rows[first],
                    self.spellings(members.iter().map(|&member| &rows.rows[member]), &names)?,
                ),
                _ => (&blank, vec![(vec![Value::Null; named.len()], None)]),
            };
            let cases = match &aggregate.combiners {
                Some(combiners) => self.in_parts(&mut calls, &members, sample, combiners)?,
                None => self.by_state(&mut calls, &members, sample, aggregate.is_ordered, context)?,
            };
            let mut merged = Collector::new();
            for (results, support) in cases {
                match results {
                    Some(values) => merged.add(values, support, self)?,
                    None if aggregate.keys.is_empty() => {
                        merged.add(calls.over(&[], sample, self)?, support, self)?
                    }
                    None => {}
                }
            }
            for (values, support) in merged.finish(self)? {
                self.push_spelt(
                    &mut result,
                    &Row { binding, values, support, copies: 1, kprov: None },
                    &spellings,
                )?;
            }
        }
        Ok(result)
    }

    /// Aggregates the rows that always come together, and combines the results.
    fn in_parts(
        &self,
        calls: &mut Calls,
        members: &[usize],
        sample: &Row,
        combiners: &[Combiner],
    ) -> Result<Cases<Results>> {
        let mut parts = Vec::new();
        for (chunk, support) in self.chunks(calls.rows, members)? {
            let results = if combiners.is_empty() { Vec::new() } else { calls.over(&chunk, sample, self)? };
            parts.push((Some(results), support));
        }
        self.fold(parts, &None, &|left: &Results, right: &Results| {
            Ok(match (left, right) {
                (Some(left), Some(right)) => Some(
                    itertools::izip!(combiners, left, right)
                        .map(|(combiner, a, b)| combiner.combine(a, b))
                        .collect(),
                ),
                _ => left.as_ref().or(right.as_ref()).cloned(),
            })
        })
    }

    /// Aggregates each distinct state of the group.
    fn by_state(
        &self,
        calls: &mut Calls,
        members: &[usize],
        sample: &Row,
        is_ordered: bool,
        context: &Context,
    ) -> Result<Cases<Results>> {
        let rows = calls.rows;
        let mut firsts = FxHashMap::default();
        let mut names = FxHashMap::default();
        for &member in members.iter().filter(|&&member| !is_ordered && !rows[member].support.is_full()) {
            self.budget.tick()?;
            let inputs: Vec<_> = calls.inputs.read(&rows[member]).cloned().collect();
            names.insert(member, *firsts.entry((inputs, rows[member].copies)).or_insert(member));
        }
        let mut cases = Vec::new();
        self.each_state(
            rows,
            members,
            &mut |member| names.get(&member).copied().unwrap_or(member),
            &mut |state, support| {
                if context.reaches(sample.binding, &support, self.budget)? {
                    cases.push((
                        (!state.is_empty()).then(|| calls.over(state, sample, self)).transpose()?,
                        support,
                    ));
                }
                Ok(())
            },
        )?;
        Ok(cases)
    }
}
