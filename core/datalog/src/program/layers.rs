//! The predicate graph, and the seal layers and choice layers that follow from it.

use std::collections::BTreeSet;

use detprov_algebra::{Budget, Result};

use super::Program;
use crate::graph::{Lists, Sccs};

/// How a program's predicates depend on each other. Constraints take no part.
pub struct Layers {
    /// The rules of each predicate.
    pub rules: Lists<u32>,
    /// Predicates that depend on each other, lowest first.
    pub groups: Sccs,
    /// The same for positive dependencies alone.
    pub recursions: Sccs,
    /// The commitments of each seal layer.
    pub seals: Vec<BTreeSet<String>>,
    /// For each group, the length of the longest chain of negative cycles and choice rules that ends in it.
    links: Vec<u32>,
}

impl Layers {
    /// Analyses `program`.
    pub fn new(program: &Program, budget: &Budget) -> Result<Self> {
        let len = program.predicate_count();
        let heads = program.rules.iter().map(|rule| rule.head.predicate);
        let rules = Lists::group(len, heads.zip(0..), budget)?;
        let edges = program.rules.iter().flat_map(|rule| {
            rule.body.atoms().map(|(atom, negated)| (rule.head.predicate, atom.predicate, negated))
        });
        let all = edges.clone().map(|(head, read, _)| (head, read));
        let positive = edges.clone().filter(|edge| !edge.2).map(|(head, read, _)| (head, read));
        let mut layers = Self {
            rules,
            groups: Sccs::new(&Lists::group(len, all, budget)?, budget)?,
            recursions: Sccs::new(&Lists::group(len, positive, budget)?, budget)?,
            seals: Vec::new(),
            links: Vec::new(),
        };

        let mut strata = Vec::new();
        for members in layers.groups.members.iter() {
            let (mut links, mut stratum, mut chooses) = (0, 0, false);
            for &rule in members.iter().flat_map(|&predicate| &layers.rules[predicate]) {
                let rule = &program.rules[rule as usize];
                budget.spend(1 + rule.body.literals.len())?;
                chooses |= rule.choice;
                for (atom, negated) in rule.body.atoms() {
                    if layers.groups.together(rule.head.predicate, atom.predicate) {
                        chooses |= negated;
                    } else {
                        let below = layers.groups.of[atom.predicate as usize] as usize;
                        links = links.max(layers.links[below]);
                        stratum = stratum.max(strata[below] + usize::from(negated));
                    }
                }
            }
            layers.links.push(links + u32::from(chooses));
            strata.push(stratum);
        }

        for (_, read, negated) in edges {
            budget.tick()?;
            if negated && layers.is_stratified(read) {
                let stratum = strata[layers.groups.of[read as usize] as usize];
                let sealed = program.predicates[read as usize].projects.unwrap_or(read);
                layers.seals.resize_with(layers.seals.len().max(stratum + 1), BTreeSet::new);
                layers.seals[stratum].insert(format!("seal {}", program.signature(sealed)));
            }
        }
        Ok(layers)
    }

    /// The choice layer, from 1, by which a predicate is settled. It is 0 in the stratified part.
    pub fn choice_layer(&self, predicate: u32) -> u32 {
        self.links[self.groups.of[predicate as usize] as usize]
    }

    /// Whether no negative cycle and no choice rule leads to a predicate.
    pub fn is_stratified(&self, predicate: u32) -> bool {
        self.choice_layer(predicate) == 0
    }

    /// The number of choice layers.
    pub fn choice_layers(&self) -> u32 {
        self.links.iter().copied().max().unwrap_or(0)
    }
}
