//! Learns a clause from each conflict, and forgets the least useful now and then.

use std::cmp::Reverse;

use detprov_algebra::{Budget, Result};
use itertools::Itertools;

use super::{Assignment, Reason, Solver};
use crate::literal::Lit;

/// A clause that spans no more levels than this is kept for good.
const TIGHT_GLUE: u32 = 2;

impl Solver {
    /// Backs out of `self.conflict`.
    pub(super) fn resolve_conflict(&mut self, budget: &Budget) -> Result<()> {
        self.conflicts += 1;
        if self.levels.len() == self.floor {
            // A flipped decision has no reason to resolve on. Its level is simply finished.
            self.flip();
            return Ok(());
        }
        let mut clause = self.first_cut(budget)?;
        let level = |literal: &Lit| self.assignments[literal.slot()].level;
        let glue = clause.iter().map(level).sorted_unstable().dedup().count() as u32;
        if let Some(deepest) = clause[1..].iter().map(level).position_max() {
            clause.swap(1, 1 + deepest);
        }
        self.backtrack(self.floor.max(clause.get(1).map_or(0, level) as usize));
        let reason = if clause.len() == 1 { Reason::Given } else { self.attach(&clause, glue) };
        self.assign(clause[0], reason);
        self.order.decay();
        if self.conflicts >= self.forget_at {
            self.forget(budget)?;
            self.schedule_forgetting();
        }
        Ok(())
    }

    /// Resolves the conflict until one literal of the last level is left, which comes first in the result.
    fn first_cut(&mut self, budget: &Budget) -> Result<Vec<Lit>> {
        let mut causes = std::mem::take(&mut self.conflict);
        let mut clause = vec![super::TRUE];
        let (mut open, mut position) = (0, self.trail.len());
        clause[0] = loop {
            budget.spend(1 + causes.len() / 4)?;
            for cause in causes.drain(..) {
                let level = self.assignments[cause.slot()].level as usize;
                if level > 0 && !std::mem::replace(&mut self.marks[cause.slot()], true) {
                    self.order.bump(cause.atom());
                    if level == self.levels.len() { open += 1 } else { clause.push(cause) }
                }
            }
            let marked = self.trail[..position].iter().rposition(|literal| self.marks[literal.slot()]);
            position = marked.expect("a conflict has a literal of the last level");
            let literal = self.trail[position];
            self.marks[literal.slot()] = false;
            open -= 1;
            if open == 0 {
                break !literal;
            }
            let reason = self.assignments[literal.slot()].reason;
            if let Reason::Clause(clause) = reason {
                self.clauses[clause as usize].uses += 1;
            }
            self.explain(reason, position as u32, |cause| causes.push(cause));
        };
        self.conflict = causes;
        let needed = clause[1..].iter().copied().filter(|&literal| !self.follows_from_marked(literal));
        let shorter = std::iter::once(clause[0]).chain(needed).collect();
        clause.iter().for_each(|literal| self.marks[literal.slot()] = false);
        Ok(shorter)
    }

    fn follows_from_marked(&self, literal: Lit) -> bool {
        let Assignment { position, reason, .. } = self.assignments[literal.slot()];
        let mut follows = reason != Reason::Given;
        self.explain(reason, position, |cause| {
            follows &= self.marks[cause.slot()] || self.assignments[cause.slot()].level == 0;
        });
        follows
    }

    /// Sets when to forget next: seldom enough to pay for rebuilding the watches, and ever more seldom.
    pub(super) fn schedule_forgetting(&mut self) {
        let size = (self.clauses.iter().filter(|clause| clause.glue == 0).count() + self.marks.len()) as u64;
        self.forget_at = self.conflicts + size / 4 + 100 + 2 * self.conflicts.isqrt();
    }

    /// Drops the half of the learnt clauses that has been of least use lately, but for those that are reasons.
    fn forget(&mut self, budget: &Budget) -> Result<()> {
        let (clauses, literals) = (std::mem::take(&mut self.clauses), std::mem::take(&mut self.literals));
        let loose = (0..clauses.len()).rev().filter(|&clause| clauses[clause].glue > TIGHT_GLUE);
        let worth = |&clause: &usize| (Reverse(clauses[clause].uses), clauses[clause].glue);
        let loose: Vec<usize> = loose.sorted_by_key(worth).collect();
        let mut dropped = vec![false; clauses.len()];
        loose[loose.len() / 2..].iter().for_each(|&clause| dropped[clause] = true);
        self.triggers.iter_mut().for_each(|triggers| triggers.watches.clear());
        for (id, clause) in clauses.into_iter().enumerate() {
            budget.tick()?;
            let members = &literals[clause.literals];
            // New numbers never exceed old ones, so a reason that was renumbered is not matched again.
            let is_reason = self.is_true(members[0])
                && self.assignments[members[0].slot()].reason == Reason::Clause(id as u32);
            if is_reason {
                self.assignments[members[0].slot()].reason = self.attach(members, clause.glue);
            } else if !dropped[id] {
                self.attach(members, clause.glue);
            }
        }
        Ok(())
    }
}
