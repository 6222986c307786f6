//! A support's diagram as an arithmetic circuit: its probability, and the derivatives of that.
//!
//! The leaves of a component that every node sends the same way are one *class*. The probability of the
//! support is linear in each component's distribution over its classes.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::{Budget, Component, Result, Support, Target};

/// A component that the diagram asks about.
pub(super) struct Variable {
    pub component: u32,
    /// Each leaf's class.
    pub class_of: Vec<u32>,
    /// Where its classes stand in the vectors that hold every variable's.
    pub classes: Range<usize>,
}

impl Variable {
    /// Adds the weight of each of `leaves` to its class.
    pub fn weigh(
        &self,
        component: &Component,
        leaves: Range<u32>,
        into: &mut [f64],
        budget: &Budget,
    ) -> Result<()> {
        let weights = component.weights();
        for leaf in leaves.map(|leaf| leaf as usize) {
            budget.tick()?;
            into[self.class_of[leaf] as usize] += weights.map_or(1.0, |weights| weights[leaf]);
        }
        Ok(())
    }

    /// The distribution over classes of `leaves`, whose weight must not be zero.
    pub fn spread(&self, component: &Component, leaves: Range<u32>, budget: &Budget) -> Result<Vec<f64>> {
        let mut spread = vec![0.0; self.classes.len()];
        self.weigh(component, leaves, &mut spread, budget)?;
        normalise(&mut spread);
        Ok(spread)
    }
}

/// Scales weights to sum to 1.
pub(super) fn normalise(weights: &mut [f64]) {
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
}

/// Slots 0 and 1 are the terminals, and node `n` is slot `n + 2`.
fn slot(target: Target) -> usize {
    match target {
        Target::Empty => 0,
        Target::Full => 1,
        Target::Node(node) => node as usize + 2,
    }
}

struct Gate {
    variable: usize,
    /// The slot that each class leads to.
    targets: Vec<u32>,
}

pub(super) struct Circuit {
    /// In the order of their components.
    pub variables: Vec<Variable>,
    /// Each class's probability: the input.
    pub mix: Vec<f64>,
    /// The derivative of the support's probability by each entry of `mix`: the output.
    pub slope: Vec<f64>,
    gates: Vec<Gate>,
    root: usize,
    /// For each slot, the probability of the support from there on.
    value: Vec<f64>,
    /// For each slot, the probability of coming to it.
    reach: Vec<f64>,
}

impl Circuit {
    pub fn new(support: &Support, budget: &Budget) -> Result<Self> {
        let mut nodes: Vec<u32> = (0..support.node_count()).collect();
        nodes.sort_by_key(|&node| support.node(node).component);
        let mut gates: Vec<Gate> = nodes.iter().map(|_| Gate { variable: 0, targets: Vec::new() }).collect();
        let (mut variables, mut width) = (Vec::new(), 0);
        for nodes in nodes.chunk_by(|&a, &b| support.node(a).component == support.node(b).component) {
            let (class_of, count) = classify(support, nodes, budget)?;
            for &index in nodes {
                let node = support.node(index);
                let mut targets = vec![0; count];
                for edge in node.edges {
                    for leaf in edge.leaves.iter() {
                        budget.tick()?;
                        targets[class_of[leaf as usize] as usize] = slot(edge.to) as u32;
                    }
                }
                gates[index as usize] = Gate { variable: variables.len(), targets };
            }
            let component = support.node(nodes[0]).component;
            variables.push(Variable { component, class_of, classes: width..width + count });
            width += count;
        }
        let mut value = vec![0.0; gates.len() + 2];
        value[1] = 1.0;
        let (mix, slope, reach) = (vec![0.0; width], vec![0.0; width], value.clone());
        Ok(Self { variables, mix, slope, gates, root: slot(support.root()), value, reach })
    }

    /// The position in `variables` of a component, if the diagram asks about it.
    pub fn variable_of(&self, component: u32) -> Option<usize> {
        self.variables.binary_search_by_key(&component, |variable| variable.component).ok()
    }

    /// Sets one variable's part of `mix`.
    pub fn set(&mut self, variable: usize, spread: &[f64]) {
        self.mix[self.variables[variable].classes.clone()].copy_from_slice(spread);
    }

    /// Computes `slope` from `mix`, and returns the support's probability.
    pub fn evaluate(&mut self, budget: &Budget) -> Result<f64> {
        for (index, gate) in self.gates.iter().enumerate() {
            budget.spend(gate.targets.len())?;
            let mix = &self.mix[self.variables[gate.variable].classes.clone()];
            self.value[index + 2] =
                gate.targets.iter().zip(mix).map(|(&to, p)| p * self.value[to as usize]).sum();
        }
        self.slope.fill(0.0);
        self.reach.fill(0.0);
        self.reach[self.root] = 1.0;
        for (index, gate) in self.gates.iter().enumerate().rev() {
            budget.spend(gate.targets.len())?;
            let reach = self.reach[index + 2];
            for (class, &to) in self.variables[gate.variable].classes.clone().zip(&gate.targets) {
                self.reach[to as usize] += reach * self.mix[class];
                self.slope[class] += reach * self.value[to as usize];
            }
        }
        Ok(self.value[self.root])
    }

    /// After `evaluate`: for each variable, the probability of getting into the support without being asked
    /// about it. Adding a class's slope gives the support's probability given that class.
    pub fn bypasses(&self, budget: &Budget) -> Result<Vec<f64>> {
        // A segment tree, where running sums would subtract: what is impossible must come out as exactly 0.
        let count = self.variables.len();
        let mut tree = vec![0.0; 2 * count];
        let mut add = |from: usize, to_slot: usize, mass: f64| {
            let to = to_slot.checked_sub(2).map_or(count, |gate| self.gates[gate].variable);
            let (mut low, mut high) = (from + count, to + count);
            while low < high {
                if low % 2 == 1 {
                    tree[low] += mass;
                }
                if high % 2 == 1 {
                    tree[high - 1] += mass;
                }
                (low, high) = (low.div_ceil(2), high / 2);
            }
        };
        for (index, gate) in self.gates.iter().enumerate() {
            for (class, &to) in self.variables[gate.variable].classes.clone().zip(&gate.targets) {
                budget.tick()?;
                let mass = self.reach[index + 2] * self.mix[class] * self.value[to as usize];
                add(gate.variable + 1, to as usize, mass);
            }
        }
        let above = |at: usize| std::iter::successors(Some(at), |&at| (at > 1).then_some(at / 2));
        Ok((0..count).map(|variable| above(variable + count).map(|at| tree[at]).sum()).collect())
    }
}

/// The class of each leaf under `nodes`, all of one component, and the number of classes.
fn classify(support: &Support, nodes: &[u32], budget: &Budget) -> Result<(Vec<u32>, usize)> {
    let size = support.node(nodes[0]).size as usize;
    budget.reserve(size * size_of::<u32>())?;
    let mut class_of = vec![0_u32; size];
    let mut count = 1;
    for &node in nodes {
        let mut next = count;
        for edge in support.node(node).edges {
            let mut split = FxHashMap::default();
            for leaf in edge.leaves.iter() {
                budget.tick()?;
                let class = &mut class_of[leaf as usize];
                *class = *split.entry(*class).or_insert_with(|| {
                    next += 1;
                    next - 1
                });
            }
        }
        let mut dense = vec![None; next as usize];
        count = 0;
        for class in &mut class_of {
            budget.tick()?;
            *class = *dense[*class as usize].get_or_insert_with(|| {
                count += 1;
                count - 1
            });
        }
    }
    Ok((class_of, count as usize))
}
