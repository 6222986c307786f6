//! One component's choice at one layer: the commitments that were made, and the alternatives that share them.

use indexmap::IndexSet;
use rustc_hash::FxHashMap;

use crate::analysis::circuit::{Variable, normalise};
use crate::{Budget, Component, Result};

/// The weight that one alternative gives to one class.
pub struct Row {
    pub class: u32,
    pub weight: f64,
}

/// The players are the commitments on the edge that was taken. A coalition leaves the rows that make all of
/// its commitments. The coalition of all leaves the edge itself, even if another edge makes those and more.
pub struct Game {
    pub rows: Vec<Row>,
    /// Sets of rows, each in order, the smallest first. Players made by the same rows share one.
    pub columns: Vec<Vec<u32>>,
    /// Each player's column.
    pub column_of: Vec<usize>,
    /// The distribution over classes under the edge that was taken.
    pub outcome: Vec<f64>,
    /// The distribution that the rows of all columns give, where those are more than that edge's.
    pub overlap: Option<Vec<f64>>,
}

impl Game {
    /// The game of the edge into `taken`, which is not the root.
    pub fn new(component: &Component, variable: &Variable, taken: u32, budget: &Budget) -> Result<Self> {
        let players: FxHashMap<u32, usize> = component.commitments(taken).zip(0..).collect();
        let mut made = vec![Vec::new(); players.len().max(1)];
        let mut rows = Vec::new();
        let mut overlap = vec![0.0; variable.classes.len()];
        let mut overlapping = false;
        // Alternatives that share nothing with the edge are pooled: a flat space has millions.
        let mut strangers = overlap.clone();
        let mut shared = Vec::new();
        let mut weights = FxHashMap::default();
        for sibling in component.children(component.parent(taken).unwrap_or(Component::ROOT)) {
            shared.clear();
            for commitment in component.commitments(sibling) {
                budget.tick()?;
                shared.extend(players.get(&commitment).copied());
            }
            if sibling == taken && players.is_empty() {
                shared.push(0);
            }
            let leaves = component.leaves_under(sibling);
            if shared.is_empty() {
                variable.weigh(component, leaves, &mut strangers, budget)?;
                continue;
            }
            if shared.len() == made.len() {
                variable.weigh(component, leaves.clone(), &mut overlap, budget)?;
                overlapping |= sibling != taken;
            }
            for leaf in leaves.map(|leaf| leaf as usize) {
                budget.tick()?;
                let weight = component.weights().map_or(1.0, |weights| weights[leaf]);
                *weights.entry(variable.class_of[leaf]).or_insert(0.0) += weight;
            }
            for (class, weight) in weights.drain().filter(|&(_, weight)| weight > 0.0) {
                budget.spend(shared.len())?;
                shared.iter().for_each(|&player| made[player].push(rows.len() as u32));
                rows.push(Row { class, weight });
            }
        }
        rows.extend(
            (0..)
                .zip(strangers)
                .filter(|&(_, weight)| weight > 0.0)
                .map(|(class, weight)| Row { class, weight }),
        );

        let mut order: Vec<usize> = (0..made.len()).collect();
        order.sort_by_key(|&player| made[player].len());
        let mut columns = IndexSet::new();
        let mut column_of = vec![0; made.len()];
        for player in order {
            budget.spend(made[player].len())?;
            column_of[player] = columns.insert_full(std::mem::take(&mut made[player])).0;
        }
        normalise(&mut overlap);
        Ok(Self {
            rows,
            columns: columns.into_iter().collect(),
            column_of,
            outcome: variable.spread(component, component.leaves_under(taken), budget)?,
            overlap: overlapping.then_some(overlap),
        })
    }

    pub fn players(&self) -> usize {
        self.column_of.len()
    }
}
