//! Makes diagrams from the bottom up, reduced and shared, and puts the result in canonical order.

use std::hash::BuildHasher;
use std::sync::Arc;

use roaring::RoaringBitmap;
use rustc_hash::FxBuildHasher;

use super::{Diagram, Edge, Frame, Shape, Support, Target, Variable};
use crate::chains::Chains;
use crate::{Budget, Error, ErrorKind, Leaves, Result, Space};

/// Distinct, reduced nodes.
#[derive(Debug, Default)]
pub(crate) struct Nodes {
    diagram: Diagram,
    index: Chains,
}

impl Nodes {
    /// The node with these disjoint edges, which it drains. They lead to later components.
    pub fn make(&mut self, variable: &Variable, edges: &mut Vec<Edge>) -> Target {
        edges.retain(|edge| edge.to != Target::Empty && !edge.leaves.is_empty());
        edges.sort_unstable_by_key(|edge| edge.to);
        edges.dedup_by(|edge, kept| {
            let same = edge.to == kept.to;
            if same {
                kept.leaves.add(&edge.leaves);
            }
            same
        });
        edges.sort_unstable_by_key(|edge| edge.leaves.first());
        let target = match edges.as_slice() {
            [] => Target::Empty,
            [only] if only.leaves.len() == variable.size => only.to,
            _ => Target::Node(self.share(variable, edges)),
        };
        edges.clear();
        target
    }

    /// As `make`, for edges from outside, which may break its rules.
    pub fn make_checked(
        &mut self,
        variable: &Variable,
        edges: &mut Vec<Edge>,
        budget: &Budget,
    ) -> Result<Target> {
        let refuse = |message| Err(Error::new(ErrorKind::InvalidParameter, message));
        let mut taken = Leaves::from_range(0..0, variable.size);
        for edge in edges.iter() {
            budget.spend(edge.leaves.cost())?;
            if taken.meets(&edge.leaves) {
                return refuse("two edges of a node share a leaf");
            }
            if edges.len() > 1 {
                taken.add(&edge.leaves);
            }
            if let Target::Node(child) = edge.to
                && self.diagram.node(child).component <= variable.component
            {
                return refuse("an edge does not lead to a later component");
            }
        }
        Ok(self.make(variable, edges))
    }

    fn share(&mut self, variable: &Variable, edges: &mut Vec<Edge>) -> u32 {
        let hash = FxBuildHasher.hash_one((variable.component, &*edges));
        let same = |&node: &u32| {
            let node = self.diagram.node(node);
            node.component == variable.component && node.edges == *edges
        };
        let known = self.index.candidates(hash).find(same);
        known.unwrap_or_else(|| {
            self.diagram.edges.append(edges);
            self.diagram.nodes.push((variable.clone(), self.diagram.edges.len()));
            self.index.add(hash)
        })
    }

    /// The support that starts at `root`, with only the nodes that it reaches.
    pub fn extract(&self, frame: Frame, root: Target, budget: &Budget) -> Result<Support> {
        let Target::Node(root) = root else { return Ok(Support::constant(frame, root == Target::Full)) };
        let top = self.diagram.node(root);
        if let [Edge { leaves, to: Target::Full }] = top.edges {
            return Ok(Support::single(frame, top.variable.clone(), leaves.clone()));
        }
        const UNSEEN: u32 = u32::MAX;
        let mut numbers = vec![UNSEEN; root as usize + 1];
        let mut result = Diagram::default();
        let mut walk = vec![(root, top.edges.iter())];
        while let Some((at, edges)) = walk.last_mut() {
            budget.tick()?;
            let unseen = edges.find_map(|edge| match edge.to {
                Target::Node(child) if numbers[child as usize] == UNSEEN => Some(child),
                _ => None,
            });
            if let Some(child) = unseen {
                walk.push((child, self.diagram.node(child).edges.iter()));
                continue;
            }
            let node = self.diagram.node(*at);
            result.edges.extend(node.edges.iter().map(|edge| Edge {
                leaves: edge.leaves.clone(),
                to: if let Target::Node(child) = edge.to {
                    Target::Node(numbers[child as usize])
                } else {
                    edge.to
                },
            }));
            numbers[*at as usize] = result.nodes.len() as u32;
            result.nodes.push((node.variable.clone(), result.edges.len()));
            walk.pop();
        }
        Ok(Support { frame, shape: Shape::Many(Arc::new(result)) })
    }
}

/// Builds supports of one space node by node, from the last component to the first.
#[derive(Debug)]
pub struct DiagramBuilder<'a> {
    space: &'a Space,
    nodes: Nodes,
}

impl<'a> DiagramBuilder<'a> {
    /// A builder with no node.
    pub fn new(space: &'a Space) -> Self {
        Self { space, nodes: Nodes::default() }
    }

    /// A question about `component`. The edges are disjoint, and lead to ends or to this builder's nodes
    /// about later components. A leaf on no edge leads out of the support.
    pub fn node(
        &mut self,
        component: u32,
        edges: impl IntoIterator<Item = (RoaringBitmap, Target)>,
        budget: &Budget,
    ) -> Result<Target> {
        let variable = self.space.variable(component);
        let edge = |(leaves, to)| Edge { leaves: Leaves::from_bitmap(leaves, variable.size), to };
        self.nodes.make_checked(&variable, &mut edges.into_iter().map(edge).collect(), budget)
    }

    /// The support that starts at `root`. One builder can give many.
    pub fn finish(&self, root: Target, budget: &Budget) -> Result<Support> {
        let root = if self.space.is_empty() { Target::Empty } else { root };
        self.nodes.extract(self.space.frame().clone(), root, budget)
    }
}
