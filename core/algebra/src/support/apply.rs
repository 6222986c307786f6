//! The set operations. Two diagrams are walked together with an explicit stack, however tall they are.

use super::builder::Nodes;
use super::{Edge, Node, Shape, Support, Target, Variable};
use crate::chains::Sharded;
use crate::{Budget, Leaves, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

impl Operation {
    /// The result, when the ends that have been reached decide it.
    fn settle(self, pair: Pair) -> Option<Target> {
        use Target::{Empty, Full};
        match (self, pair) {
            (Self::Union, (Full, _) | (_, Full))
            | (Self::Intersection, (Full, Full))
            | (Self::Difference, (Full, Empty)) => Some(Full),
            (Self::Union, (Empty, Empty))
            | (Self::Intersection, (Empty, _) | (_, Empty))
            | (Self::Difference, (Empty, _) | (_, Full)) => Some(Empty),
            _ => None,
        }
    }
}

/// A place in the left diagram, and one in the right.
type Pair = (Target, Target);

impl Support {
    /// The determinations in either.
    pub fn union(&self, other: &Self, budget: &Budget) -> Result<Self> {
        self.apply(Operation::Union, other, budget)
    }

    /// The determinations in both.
    pub fn intersection(&self, other: &Self, budget: &Budget) -> Result<Self> {
        self.apply(Operation::Intersection, other, budget)
    }

    /// The determinations in this one and not in `other`.
    pub fn difference(&self, other: &Self, budget: &Budget) -> Result<Self> {
        self.apply(Operation::Difference, other, budget)
    }

    /// The space's other determinations.
    pub fn complement(&self, budget: &Budget) -> Result<Self> {
        self.everything().difference(self, budget)
    }

    /// Whether `other` holds all of this one's determinations.
    pub fn is_subset(&self, other: &Self, budget: &Budget) -> Result<bool> {
        match self.on_one_component(other)? {
            Some((_, left, right)) => Ok(left.is_subset(right)),
            None => Ok(self.difference(other, budget)?.is_empty()),
        }
    }

    /// Whether the two share a determination.
    pub fn intersects(&self, other: &Self, budget: &Budget) -> Result<bool> {
        match self.on_one_component(other)? {
            Some((_, left, right)) => Ok(left.meets(right)),
            None => Ok(!self.intersection(other, budget)?.is_empty()),
        }
    }

    /// Checks that the two can meet, and gives their leaves if both read one and the same component.
    fn on_one_component<'a>(
        &'a self,
        other: &'a Self,
    ) -> Result<Option<(&'a Variable, &'a Leaves, &'a Leaves)>> {
        self.frame.require_same(&other.frame)?;
        match (&self.shape, &other.shape) {
            (Shape::Single(a, left), Shape::Single(b, right)) if a.component == b.component => {
                a.require_same(b).map(|()| Some((a, &left.leaves, &right.leaves)))
            }
            _ => Ok(None),
        }
    }

    pub(super) fn apply(&self, operation: Operation, other: &Self, budget: &Budget) -> Result<Self> {
        use Operation::{Difference, Intersection, Union};
        if let Some((variable, left, right)) = self.on_one_component(other)? {
            budget.spend(left.cost() + right.cost())?;
            let leaves = match operation {
                Union => left.or(right),
                Intersection => left.and(right),
                Difference => left.minus(right),
            };
            return Ok(Self::single(self.frame.clone(), variable.clone(), leaves));
        }
        let roots = (self.root(), other.root());
        if let Some(end) = operation.settle(roots) {
            return Ok(Self::constant(self.frame.clone(), end == Target::Full));
        }
        match (operation, &self.shape, &other.shape) {
            (Union | Difference, _, Shape::Empty) | (Intersection, _, Shape::Full) => Ok(self.clone()),
            (Union, Shape::Empty, _) | (Intersection, Shape::Full, _) => Ok(other.clone()),
            (Difference, Shape::Full, Shape::Single(variable, _)) => {
                Ok(Self::single(self.frame.clone(), variable.clone(), other.node(0).rest()))
            }
            _ => Walk { operation, left: self, right: other, budget, branches: Vec::new() }.run(roots),
        }
    }
}

/// A pair whose node is being made. Its branches are the last of `Walk::branches`, from `start`.
struct Open<'a> {
    pair: Pair,
    variable: &'a Variable,
    start: usize,
    /// The first branch whose result is not known.
    next: usize,
}

struct Branch {
    pair: Pair,
    edge: Edge,
}

struct Walk<'a> {
    operation: Operation,
    left: &'a Support,
    right: &'a Support,
    budget: &'a Budget<'a>,
    branches: Vec<Branch>,
}

impl<'a> Walk<'a> {
    fn run(mut self, roots: Pair) -> Result<Support> {
        let mut nodes = Nodes::default();
        let mut done: Sharded<Pair, Target> = Sharded::default();
        let mut edges = Vec::new();
        let mut stack = vec![self.open(roots)?];
        loop {
            self.budget.tick()?;
            let top = stack.last_mut().expect("the walk ends with its root");
            if let Some(branch) = self.branches.get_mut(top.next) {
                let pair = branch.pair;
                match self.operation.settle(pair).or_else(|| done.get(&pair).copied()) {
                    Some(target) => {
                        branch.edge.to = target;
                        top.next += 1;
                    }
                    None => stack.push(self.open(pair)?),
                }
                continue;
            }
            edges.extend(self.branches.drain(top.start..).map(|branch| branch.edge));
            let target = nodes.make(top.variable, &mut edges);
            if top.pair == roots {
                return nodes.extract(self.left.frame.clone(), target, self.budget);
            }
            done.insert(top.pair, target);
            stack.pop();
        }
    }

    /// Splits `pair` on the earlier of its components.
    fn open(&mut self, pair: Pair) -> Result<Open<'a>> {
        let node = |support: &'a Support, target| match target {
            Target::Node(node) => Some(support.node(node)),
            _ => None,
        };
        let (left, right) = (node(self.left, pair.0), node(self.right, pair.1));
        let start = self.branches.len();
        let variable = match (left, right) {
            (Some(left), Some(right)) if left.component == right.component => {
                left.variable.require_same(right.variable)?;
                self.split_both(left, right)?;
                left.variable
            }
            (Some(left), _) if right.is_none_or(|right| left.component < right.component) => {
                self.split_one(left, |to| (to, pair.1))?;
                left.variable
            }
            (_, Some(right)) => {
                self.split_one(right, |to| (pair.0, to))?;
                right.variable
            }
            _ => unreachable!("two ends settle every operation"),
        };
        Ok(Open { pair, variable, start, next: start })
    }

    /// Adds a branch, unless it can only lead out of the result.
    fn branch(&mut self, pair: Pair, leaves: impl FnOnce() -> Leaves) -> Result<()> {
        if self.operation.settle(pair) == Some(Target::Empty) {
            return Ok(());
        }
        let leaves = leaves();
        self.budget.spend(leaves.cost())?;
        if !leaves.is_empty() {
            self.branches.push(Branch { pair, edge: Edge { leaves, to: Target::Empty } });
        }
        Ok(())
    }

    fn split_one(&mut self, node: Node, pair: impl Fn(Target) -> Pair) -> Result<()> {
        for edge in node.edges {
            self.branch(pair(edge.to), || edge.leaves.clone())?;
        }
        self.branch(pair(Target::Empty), || node.rest())
    }

    fn split_both(&mut self, left: Node, right: Node) -> Result<()> {
        for a in left.edges {
            for b in right.edges {
                self.budget.spend(a.leaves.cost().min(b.leaves.cost()))?;
                self.branch((a.to, b.to), || a.leaves.and(&b.leaves))?;
            }
        }
        if self.operation != Operation::Intersection {
            let rest = right.rest();
            left.edges.iter().try_for_each(|a| self.branch((a.to, Target::Empty), || a.leaves.and(&rest)))?;
        }
        if self.operation == Operation::Union {
            let rest = left.rest();
            right
                .edges
                .iter()
                .try_for_each(|b| self.branch((Target::Empty, b.to), || b.leaves.and(&rest)))?;
        }
        Ok(())
    }
}
