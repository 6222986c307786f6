//! The ground rules and constraints over the atoms that grounding left uncertain.

use std::ops::Range;

use detprov_algebra::{Budget, Result};

use super::{Database, Join, Numbering, Row};
use crate::graph::{Lists, sort};
use crate::literal::Lit;
use crate::program::{Constraint, Layers, Program};
use crate::syntax::{Comparison, Position};

/// The counts that a choice rule allows.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub least: i64,
    pub most: i64,
    /// What the left and the right bound rule out with `!=`.
    pub excluded: [Option<i64>; 2],
}

impl Bounds {
    /// From each comparison with its integer. Any other term is greater than every count.
    fn new(comparisons: impl Iterator<Item = (Comparison, Option<i64>)>) -> Self {
        const BEYOND: i64 = 1 << 40;
        let mut bounds = Self { least: 0, most: BEYOND, excluded: [None; 2] };
        for (side, (comparison, integer)) in comparisons.enumerate() {
            let bound = integer.unwrap_or(BEYOND).clamp(-1, BEYOND);
            let (least, most) = match comparison {
                Comparison::Equal => (bound, bound),
                Comparison::Less => (0, bound - 1),
                Comparison::LessOrEqual => (0, bound),
                Comparison::Greater => (bound + 1, BEYOND),
                Comparison::GreaterOrEqual => (bound, BEYOND),
                Comparison::NotEqual => {
                    bounds.excluded[side] = Some(bound);
                    continue;
                }
            };
            (bounds.least, bounds.most) = (bounds.least.max(least), bounds.most.min(most));
        }
        bounds
    }

    /// Whether `count` is within the bounds.
    pub fn allow(&self, count: i64) -> bool {
        (self.least..=self.most).contains(&count) && !self.excluded.contains(&Some(count))
    }
}

/// A constraint that is broken whatever is chosen.
pub struct Violation {
    pub position: Position,
    /// The atoms that break it and whether each is negated, if grounding alone showed it.
    pub atoms: Vec<(Row, bool)>,
}

/// The head of a ground rule.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub atom: u32,
    pub choice: bool,
}

/// What a ground constraint has beside its body.
#[derive(Clone, Debug)]
pub struct Check {
    pub position: Position,
    /// The count under which the body may hold after all.
    pub count: Option<u32>,
}

/// A propositional program over the atoms of a [`Numbering`].
#[derive(Default)]
pub struct GroundProgram {
    pub heads: Vec<Head>,
    pub bodies: Lists<Lit>,
    pub checks: Vec<Check>,
    pub check_bodies: Lists<Lit>,
    /// The bounds of each count, and its elements.
    pub counts: Vec<(Bounds, Range<u32>)>,
    /// The atom of each element. An atom counts once, and its elements are neighbours.
    pub element_atoms: Vec<u32>,
    /// What must hold for each element to count: its condition and its atom.
    pub element_bodies: Lists<Lit>,
    pub violation: Option<Violation>,
}

impl GroundProgram {
    /// Instantiates the constraints, and the rules outside the stratified part.
    pub fn new(
        program: &Program,
        layers: &Layers,
        database: &mut Database,
        numbering: &Numbering,
        budget: &Budget,
    ) -> Result<Self> {
        let mut ground = Self::default();
        for rule in program.rules.iter().filter(|rule| !layers.is_stratified(rule.head.predicate)) {
            let mut join = Join::new(&rule.body, database, budget)?;
            while join.next(database, budget)? {
                let head = join.find(&rule.head, database).map(|head| (head, false));
                if let Some(head) = uncertain(head.into_iter(), database, numbering).next() {
                    ground.heads.push(Head { atom: head.atom(), choice: rule.choice });
                    ground.bodies.push(uncertain(join.atoms(), database, numbering));
                }
            }
        }
        for constraint in &program.constraints {
            if ground.violation.is_none() {
                ground.add_constraint(constraint, database, numbering, budget)?;
            }
        }
        Ok(ground)
    }

    fn add_constraint(
        &mut self,
        constraint: &Constraint,
        database: &mut Database,
        numbering: &Numbering,
        budget: &Budget,
    ) -> Result<()> {
        let position = constraint.body.position;
        let mut join = Join::new(&constraint.body, database, budget)?;
        let Some(count) = &constraint.count else {
            while self.violation.is_none() && join.next(database, budget)? {
                self.checks.push(Check { position, count: None });
                let body = self.check_bodies.push(uncertain(join.atoms(), database, numbering));
                if self.check_bodies[body].is_empty() {
                    self.violation = Some(Violation { position, atoms: join.atoms().collect() });
                }
            }
            return Ok(());
        };
        let mut conditions = Vec::new();
        for (atom, condition) in &count.elements {
            conditions.push((atom, Join::planned(condition, count.globals, None, database, budget)?));
        }
        while join.next(database, budget)? {
            let (mut atoms, mut bodies) = (Vec::new(), Lists::default());
            for (atom, condition) in &mut conditions {
                condition.restart(&join.bindings()[..count.globals]);
                while condition.next(database, budget)? {
                    let Some(row) = condition.find(atom, database) else { continue };
                    atoms.push(numbering.number(row).expect("a chosen atom is outside the stratified part"));
                    bodies.push(uncertain(condition.atoms().chain([(row, false)]), database, numbering));
                }
            }
            let mut order: Vec<u32> = (0..bodies.len()).collect();
            sort(&mut order, |left, right| atoms[left as usize].cmp(&atoms[right as usize]), budget)?;
            let first = self.element_bodies.len();
            for element in order {
                budget.tick()?;
                self.element_atoms.push(atoms[element as usize]);
                self.element_bodies.push(bodies[element].iter().copied());
            }
            let bounds = Bounds::new(count.bounds.iter().map(|&(comparison, bound)| {
                (comparison, database.values.as_integer(bound.under(join.bindings())))
            }));
            self.checks.push(Check { position, count: Some(self.counts.len() as u32) });
            self.counts.push((bounds, first..self.element_bodies.len()));
            self.check_bodies.push(uncertain(join.atoms(), database, numbering));
        }
        Ok(())
    }

    /// The literals that a constraint reads, in its body and in its elements.
    pub fn check_literals(&self, check: u32) -> impl Iterator<Item = Lit> + Clone {
        let elements = self.checks[check as usize]
            .count
            .into_iter()
            .flat_map(|count| self.counts[count as usize].1.clone());
        self.check_bodies[check]
            .iter()
            .chain(elements.flat_map(|element| &self.element_bodies[element]))
            .copied()
    }

    /// The rules of each of `atoms` atoms.
    pub fn rules_by_head(&self, atoms: u32, budget: &Budget) -> Result<Lists<u32>> {
        Lists::group(atoms, self.heads.iter().map(|head| head.atom).zip(0..), budget)
    }

    /// Each body literal, with the number of its rule.
    pub fn occurrences(&self) -> impl Iterator<Item = (Lit, u32)> + Clone {
        (0..self.bodies.len()).flat_map(|rule| self.bodies[rule].iter().map(move |&literal| (literal, rule)))
    }

    /// For each of `atoms` atoms, those that its rules read through a literal that is `wanted`.
    pub fn dependencies(&self, atoms: u32, wanted: fn(Lit) -> bool, budget: &Budget) -> Result<Lists<u32>> {
        let read = self.occurrences().filter(|&(literal, _)| wanted(literal));
        Lists::group(
            atoms,
            read.map(|(literal, rule)| (self.heads[rule as usize].atom, literal.atom())),
            budget,
        )
    }
}

/// The literals that are not known to hold. A join has already dropped instances with one known to fail.
fn uncertain(
    atoms: impl Iterator<Item = (Row, bool)>,
    database: &Database,
    numbering: &Numbering,
) -> impl Iterator<Item = Lit> {
    atoms
        .filter(|(atom, _)| !database.relations[atom.predicate as usize].is_certain(atom.row))
        .filter_map(|(atom, negated)| Some(Lit::new(numbering.number(atom)?, negated)))
}
