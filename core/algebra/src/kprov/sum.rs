//! Addition, which is also how any heap of terms gets its canonical form.

use std::collections::BTreeMap;

use itertools::Itertools;
use num_bigint::BigUint;
use rustc_hash::FxHashMap;

use super::{Kprov, Term, Terms};
use crate::balanced::Balanced;
use crate::support::Frame;
use crate::{Budget, Fold, Result, SpaceId, Support};

/// Terms that are sorted in one go. Longer sums are merged from such runs, where a cancel is noticed.
const RUN: usize = 1 << 13;

/// A running sum.
#[derive(Clone, Debug, Default)]
pub struct KprovSum {
    frame: Option<Frame>,
    unsorted: Terms,
    runs: Balanced<Terms>,
}

impl KprovSum {
    pub(crate) fn of(frame: Frame) -> Self {
        Self { frame: Some(frame), ..Self::default() }
    }

    /// The sum of terms from outside, whose supports may disagree about a component.
    pub(crate) fn checked(
        frame: Frame,
        terms: impl IntoIterator<Item = Term>,
        budget: &Budget,
    ) -> Result<Kprov> {
        let mut known = FxHashMap::default();
        let mut sum = Self::of(frame);
        for term in terms {
            for variable in term.support.variables() {
                budget.tick()?;
                known.entry(variable.component).or_insert_with(|| variable.clone()).require_same(variable)?;
            }
            sum.push_term(term, budget)?;
        }
        sum.total(budget)
    }

    /// The space of the values so far.
    pub fn space(&self) -> Option<SpaceId> {
        self.frame.as_ref().map(|frame| frame.id)
    }

    /// Takes in one more value.
    pub fn push(&mut self, value: Kprov, budget: &Budget) -> Result<()> {
        self.frame.get_or_insert_with(|| value.frame.clone()).require_same(&value.frame)?;
        value.terms.into_iter().try_for_each(|term| self.push_term(term, budget))
    }

    pub(crate) fn push_term(&mut self, term: Term, budget: &Budget) -> Result<()> {
        budget.tick()?;
        if term.is_zero() {
            return Ok(());
        }
        if self.unsorted.len() == RUN {
            let run = canonical(std::mem::take(&mut self.unsorted), budget)?;
            self.runs.push(run, |a, b| merge(a, b, budget))?;
        }
        self.unsorted.push(term);
        Ok(())
    }

    /// The sum, unless nothing was pushed.
    pub fn finish(self, budget: &Budget) -> Result<Option<Kprov>> {
        let Some(frame) = self.frame else { return Ok(None) };
        let terms = self.runs.finish(Some(canonical(self.unsorted, budget)?), |a, b| merge(a, b, budget))?;
        Ok(terms.map(|terms| Kprov { frame, terms }))
    }

    /// The result of a sum that was started with `of`.
    pub(crate) fn total(self, budget: &Budget) -> Result<Kprov> {
        Ok(self.finish(budget)?.expect("the sum has a space"))
    }
}

fn canonical(mut terms: Terms, budget: &Budget) -> Result<Terms> {
    if terms.is_sorted_by(|a, b| a.monomial < b.monomial) {
        return Ok(terms);
    }
    terms.sort_unstable_by(|a, b| a.monomial.cmp(&b.monomial));
    collect_alike(terms.into_iter(), budget)
}

/// The sum of two lists that are sorted by monomial.
pub(super) fn merge(
    left: impl IntoIterator<Item = Term>,
    right: impl IntoIterator<Item = Term>,
    budget: &Budget,
) -> Result<Terms> {
    collect_alike(left.into_iter().merge_by(right, |a, b| a.monomial <= b.monomial), budget)
}

/// Adds up the terms of each monomial, which are next to each other.
fn collect_alike(terms: impl Iterator<Item = Term>, budget: &Budget) -> Result<Terms> {
    let mut result = Terms::default();
    result.reserve_exact(terms.size_hint().0);
    let mut terms = terms.peekable();
    while let Some(first) = terms.next() {
        budget.tick()?;
        if terms.peek().is_none_or(|next| next.monomial != first.monomial) {
            result.push(first);
            continue;
        }
        let Term { monomial, coefficient, support } = first;
        let mut sum = Balanced::default();
        let mut last = (coefficient, support);
        while let Some(Term { coefficient, support, .. }) = terms.next_if(|next| next.monomial == monomial) {
            budget.tick()?;
            if support == last.1 {
                last.0 += coefficient;
            } else {
                sum.push(vec![std::mem::replace(&mut last, (coefficient, support))], |a, b| {
                    overlay(a, b, budget)
                })?;
            }
        }
        let levels = sum.finish(Some(vec![last]), |a, b| overlay(a, b, budget))?.into_iter().flatten();
        result.extend(levels.map(|(coefficient, support)| Term {
            monomial: monomial.clone(),
            coefficient,
            support,
        }));
    }
    Ok(result)
}

/// A function from determinations to numbers: its positive values in order, each with where it is taken.
type Levels = Vec<(BigUint, Support)>;

/// The sum of two such functions.
fn overlay(left: Levels, mut right: Levels, budget: &Budget) -> Result<Levels> {
    let mut levels: BTreeMap<BigUint, Fold> = BTreeMap::new();
    let mut put = |value: BigUint, support: Support| {
        if support.is_empty() {
            Ok(())
        } else {
            levels.entry(value).or_insert_with(Fold::union).push(support, budget)
        }
    };
    for (a, mut only_left) in left {
        for (b, only_right) in &mut right {
            budget.tick()?;
            let both = only_left.intersection(only_right, budget)?;
            if !both.is_empty() {
                only_left = only_left.difference(&both, budget)?;
                *only_right = only_right.difference(&both, budget)?;
                put(&a + &*b, both)?;
            }
        }
        put(a, only_left)?;
    }
    right.into_iter().try_for_each(|(b, only_right)| put(b, only_right))?;
    let finish =
        |(value, union): (BigUint, Fold)| Ok((value, union.finish(budget)?.expect("a level has a member")));
    levels.into_iter().map(finish).collect()
}
