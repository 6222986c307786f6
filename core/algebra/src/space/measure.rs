//! What a support measures in its space: depth, probability and size.

use itertools::Itertools;
use num_bigint::BigUint;
use num_traits::Pow;
use rustc_hash::FxHashMap;

use crate::{Budget, Result, Space, Support, Target};

impl Space {
    /// The least `k` such that determinations that agree through layer `k` are all in `support` or all out.
    pub fn qdepth(&self, support: &Support, budget: &Budget) -> Result<u32> {
        self.check(support)?;
        let mut depth = 0;
        for node in support.nodes() {
            let component = &self.components[node.component as usize];
            for run in node.edges.iter().flat_map(|edge| edge.leaves.ranges()) {
                if depth >= component.depth() {
                    break;
                }
                budget.tick()?;
                for boundary in [run.start, run.end].into_iter().filter(|&at| at != 0 && at != node.size) {
                    depth = depth.max(component.parting_layer(boundary - 1));
                }
            }
        }
        Ok(depth)
    }

    /// The weight of `support`, which is its ratio unless the space has weights.
    pub fn probability(&self, support: &Support, budget: &Budget) -> Result<f64> {
        self.check(support)?;
        if support.nodes().all(|node| self.components[node.component as usize].weights().is_none()) {
            return Ok(support.ratio());
        }
        budget.reserve(support.node_count() as usize * size_of::<f64>())?;
        Ok(support.expectation(|node, edge| self.components[node.component as usize].weight_of(&edge.leaves)))
    }

    /// The number of determinations in `support`.
    pub fn cardinality(&self, support: &Support, budget: &Budget) -> Result<BigUint> {
        self.check(support)?;
        // Counting over the diagram's own components keeps the numbers as short as the diagram is.
        let mut sizes = FxHashMap::default();
        for node in support.nodes() {
            budget.tick()?;
            sizes.insert(node.component, node.size);
        }
        let whole: BigUint = sizes
            .into_values()
            .counts()
            .into_iter()
            .map(|(size, n)| Pow::pow(BigUint::from(size), n))
            .product();
        let cost = 1 + (whole.bits() / 256) as usize;
        let mut counts: Vec<BigUint> = Vec::new();
        let count_of = |counts: &[BigUint], target, times: u32| match target {
            Target::Empty => BigUint::ZERO,
            Target::Full => &whole * times,
            Target::Node(node) => &counts[node as usize] * times,
        };
        for node in support.nodes() {
            budget.spend(cost * node.edges.len())?;
            let sum: BigUint =
                node.edges.iter().map(|edge| count_of(&counts, edge.to, edge.leaves.len())).sum();
            counts.push(sum / node.size);
        }
        Ok(count_of(&counts, support.root(), 1) * (&self.size / &whole))
    }
}
