//! Statements about one component's commitments, and the leaves of which they are true.

use std::rc::Rc;

use itertools::{Either, Itertools};
use roaring::RoaringBitmap;
use rustc_hash::FxHashMap;

use super::names::Names;
use crate::{Budget, Component, Result, Space};

/// That a component makes a commitment, or does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Literal {
    pub component: u32,
    pub commitment: u32,
    /// `None` for any layer.
    pub layer: Option<u32>,
    pub negated: bool,
}

/// The literals of a space, each one's leaves computed once.
pub(super) struct Literals<'a> {
    pub space: &'a Space,
    names: Names<'a>,
    leaves: FxHashMap<Literal, Rc<RoaringBitmap>>,
}

impl<'a> Literals<'a> {
    pub fn new(space: &'a Space, budget: &Budget) -> Result<Self> {
        Ok(Self { space, names: Names::new(space, budget)?, leaves: FxHashMap::default() })
    }

    fn component(&self, index: u32) -> &'a Component {
        &self.space.components()[index as usize]
    }

    pub fn text(&self, literal: Literal) -> String {
        let not = if literal.negated { "NOT " } else { "" };
        let name = self.names.of(literal.component, literal.commitment);
        match literal.layer {
            Some(layer) => format!("{not}{name} AT LAYER {layer}"),
            None => format!("{not}{name}"),
        }
    }

    pub fn all_leaves(&self, component: u32) -> RoaringBitmap {
        let mut leaves = RoaringBitmap::new();
        leaves.insert_range(0..self.component(component).len());
        leaves
    }

    pub fn leaves(&mut self, literal: Literal, budget: &Budget) -> Result<Rc<RoaringBitmap>> {
        self.prepare(&[literal], budget)?;
        Ok(Rc::clone(&self.leaves[&literal]))
    }

    /// Finds the leaves of one component's `literals` in one pass over its trie.
    pub fn prepare(&mut self, literals: &[Literal], budget: &Budget) -> Result<()> {
        let mut wanted: FxHashMap<u32, Vec<(Literal, RoaringBitmap)>> = FxHashMap::default();
        for literal in literals.iter().filter(|literal| !self.leaves.contains_key(literal)) {
            wanted.entry(literal.commitment).or_default().push((*literal, RoaringBitmap::new()));
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let component = self.component(literals[0].component);
        let nodes = if component.is_flat() {
            Either::Left(wanted.keys().map(|&leaf| component.leaf_node(leaf)).collect_vec().into_iter())
        } else {
            Either::Right(1..component.node_count())
        };
        for node in nodes {
            for commitment in component.commitments(node) {
                budget.tick()?;
                for (literal, leaves) in wanted.get_mut(&commitment).into_iter().flatten() {
                    if literal.layer.is_none_or(|layer| layer == component.layer(node)) {
                        let under = component.leaves_under(node);
                        if under.len() == 1 {
                            leaves.insert(under.start);
                        } else {
                            leaves.insert_range(under);
                        }
                    }
                }
            }
        }
        for (literal, leaves) in wanted.into_values().flatten() {
            let leaves = if literal.negated { self.all_leaves(literal.component) - leaves } else { leaves };
            self.leaves.insert(literal, Rc::new(leaves));
        }
        Ok(())
    }

    /// The leaves of which all of `literals` are true.
    pub fn region(&mut self, component: u32, literals: &[Literal], budget: &Budget) -> Result<RoaringBitmap> {
        self.prepare(literals, budget)?;
        let mut region = self.all_leaves(component);
        for literal in literals {
            budget.spend(cost(&region))?;
            region &= &*self.leaves[literal];
        }
        Ok(region)
    }

    /// The commitments that a leaf makes, in order, each once.
    pub fn made_by(&self, index: u32, leaf: u32) -> Vec<Literal> {
        let component = self.component(index);
        let made: indexmap::IndexSet<u32> =
            component.path(leaf).into_iter().flat_map(|node| component.commitments(node)).collect();
        made.into_iter()
            .map(|commitment| Literal { component: index, commitment, layer: None, negated: false })
            .collect()
    }

    /// Adds to `literals`, all true of `leaf`, until they are true of no other. Another leaf may make all of
    /// its commitments and more, or make them at other layers.
    pub fn single_out(
        &mut self,
        index: u32,
        leaf: u32,
        literals: &mut Vec<Literal>,
        budget: &Budget,
    ) -> Result<()> {
        let component = self.component(index);
        let (path, made) = (component.path(leaf), self.made_by(index, leaf));
        let mut rivals = self.region(index, literals, budget)?;
        rivals.remove(leaf);
        while let Some(rival) = rivals.min() {
            let never_made = self.made_by(index, rival).into_iter().find(|literal| !made.contains(literal));
            let at_parting = || {
                let (&own, other) =
                    path.iter().zip(component.path(rival)).find(|&(&own, other)| own != other)?;
                let only = |node, other| {
                    component.commitments(node).find(|&id| component.commitments(other).all(|it| it != id))
                };
                let (commitment, negated) =
                    only(own, other).map(|id| (id, false)).or(only(other, own).map(|id| (id, true)))?;
                Some(Literal { component: index, commitment, layer: Some(component.layer(own)), negated })
            };
            let literal = never_made.map(|literal| Literal { negated: true, ..literal }).or_else(at_parting);
            let literal = literal.expect("sibling edges differ in a commitment");
            rivals &= &*self.leaves(literal, budget)?;
            literals.push(literal);
        }
        Ok(())
    }
}

/// About how many units of a budget one operation on `leaves` takes.
pub(super) fn cost(leaves: &RoaringBitmap) -> usize {
    1 + leaves.len() as usize / 256
}
