//! The union or intersection of many supports, without the quadratic cost of taking them one by one.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use super::apply::Operation;
use super::builder::Nodes;
use super::{Edge, Frame, Shape, Support, Target, Variable};
use crate::balanced::Balanced;
use crate::{Budget, Leaves, Result, SpaceId};

/// A running union or intersection.
#[derive(Clone, Debug)]
pub struct Fold {
    operation: Operation,
    frame: Option<Frame>,
    /// Whether a value came that decides the result: everything for a union, nothing for an intersection.
    decided: bool,
    /// The values that read one component, merged in place.
    singles: BTreeMap<u32, (Variable, Leaves)>,
    others: Balanced<Support>,
}

impl Fold {
    /// A union of nothing yet.
    pub fn union() -> Self {
        Self::new(Operation::Union)
    }

    /// An intersection of nothing yet.
    pub fn intersection() -> Self {
        Self::new(Operation::Intersection)
    }

    fn new(operation: Operation) -> Self {
        Self { operation, frame: None, decided: false, singles: BTreeMap::new(), others: Balanced::default() }
    }

    /// The space of the values so far.
    pub fn space(&self) -> Option<SpaceId> {
        self.frame.as_ref().map(|frame| frame.id)
    }

    /// Takes in one more support.
    pub fn push(&mut self, support: Support, budget: &Budget) -> Result<()> {
        budget.tick()?;
        self.frame.get_or_insert_with(|| support.frame.clone()).require_same(&support.frame)?;
        let operation = self.operation;
        match support.shape {
            _ if self.decided => {}
            Shape::Full => self.decided = operation == Operation::Union,
            Shape::Empty => self.decided = operation == Operation::Intersection,
            Shape::Many(_) => self.others.push(support, |a, b| a.apply(operation, &b, budget))?,
            Shape::Single(variable, Edge { leaves, .. }) => match self.singles.entry(variable.component) {
                Entry::Vacant(entry) => drop(entry.insert((variable, leaves))),
                Entry::Occupied(entry) => {
                    let (known, merged) = entry.into_mut();
                    known.require_same(&variable)?;
                    budget.spend(leaves.cost())?;
                    if operation == Operation::Union {
                        merged.add(&leaves)
                    } else {
                        *merged = merged.and(&leaves)
                    }
                }
            },
        }
        Ok(())
    }

    /// The result, unless nothing was pushed.
    pub fn finish(mut self, budget: &Budget) -> Result<Option<Support>> {
        let Some(frame) = self.frame.take() else { return Ok(None) };
        let operation = self.operation;
        if self.decided {
            return Ok(Some(Support::constant(frame, operation == Operation::Union)));
        }
        let singles = self.chain(frame, budget)?;
        self.others.finish(Some(singles), |a, b| a.apply(operation, &b, budget))
    }

    /// The result for the values that read one component: a chain with a node for each.
    fn chain(&mut self, frame: Frame, budget: &Budget) -> Result<Support> {
        let is_union = self.operation == Operation::Union;
        if self.singles.len() <= 1 {
            return Ok(match self.singles.pop_first() {
                Some((_, (variable, leaves))) => Support::single(frame, variable, leaves),
                None => Support::constant(frame, !is_union),
            });
        }
        let mut nodes = Nodes::default();
        let mut edges = Vec::new();
        let mut below = if is_union { Target::Empty } else { Target::Full };
        while let Some((_, (variable, leaves))) = self.singles.pop_last() {
            budget.spend(leaves.cost())?;
            if is_union {
                let rest = Leaves::from_range(0..variable.size, variable.size).minus(&leaves);
                edges.push(Edge { leaves: rest, to: below });
            }
            edges.push(Edge { leaves, to: if is_union { Target::Full } else { below } });
            below = nodes.make(&variable, &mut edges);
        }
        nodes.extract(frame, below, budget)
    }
}
