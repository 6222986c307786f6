//! Finds unfounded sets: atoms that only support each other.
//!
//! Each atom on a positive loop keeps a source, a rule that derives it without going round. Only an atom
//! whose source fails is looked at again, and backtracking spoils no source.

use detprov_algebra::{Budget, Result};

use crate::graph::{Lists, NONE};
use crate::literal::Lit;

/// The value of each literal.
type Values = [Option<bool>];

fn is_false(values: &Values, literal: Lit) -> bool {
    values[literal.code() as usize] == Some(false)
}

struct Rule {
    head: u32,
    body: Lit,
    /// How many of its atoms on the loop have no source.
    unsourced: u32,
}

/// The rules of the atoms on positive loops, and their sources.
#[derive(Default)]
pub struct Loops {
    rules: Vec<Rule>,
    /// For each rule, its body's atoms on the same loop.
    within: Lists<u32>,
    by_head: Lists<u32>,
    by_body: Lists<u32>,
    by_within: Lists<u32>,
    source: Vec<u32>,
    /// Every atom that has no source and is not false, and some others.
    suspects: Vec<u32>,
    suspected: Vec<bool>,
    in_set: Vec<bool>,
    /// How much of the trail has been read.
    seen: usize,
}

impl Loops {
    /// Adds a rule, before [`Self::prepare`].
    pub fn add(&mut self, head: Lit, body: Lit, within: impl IntoIterator<Item = Lit>) {
        let rule = self.within.push(within.into_iter().map(Lit::atom));
        self.rules.push(Rule { head: head.atom(), body, unsourced: self.within[rule].len() as u32 });
    }

    /// Builds the indexes, once every rule is in.
    pub fn prepare(&mut self, variables: u32, budget: &Budget) -> Result<()> {
        if self.rules.is_empty() {
            return Ok(());
        }
        let within =
            (0..self.within.len()).flat_map(|rule| self.within[rule].iter().map(move |&atom| (atom, rule)));
        self.by_within = Lists::group(variables, within, budget)?;
        self.by_head = Lists::group(variables, self.rules.iter().map(|rule| rule.head).zip(0..), budget)?;
        self.by_body =
            Lists::group(2 * variables, self.rules.iter().map(|rule| rule.body.code()).zip(0..), budget)?;
        self.source = vec![NONE; variables as usize];
        self.suspected = vec![false; variables as usize];
        self.in_set = vec![false; variables as usize];
        (0..variables).for_each(|variable| self.release(variable));
        Ok(())
    }

    /// Notes that a variable may have no source while it is not false.
    #[inline]
    pub fn release(&mut self, variable: u32) {
        if self.source.get(variable as usize) == Some(&NONE)
            && !self.by_head[variable].is_empty()
            && !std::mem::replace(&mut self.suspected[variable as usize], true)
        {
            self.suspects.push(variable);
        }
    }

    /// Notes that the trail was cut to this length.
    pub fn rewind(&mut self, trail: usize) {
        self.seen = self.seen.min(trail);
    }

    /// Some atoms that are not false but must be, and the false bodies that could have supported them.
    ///
    /// Everything else must have been propagated, so that a body with a false atom is false.
    pub fn unfounded_set(
        &mut self,
        trail: &[Lit],
        values: &Values,
        budget: &Budget,
    ) -> Result<Option<(Vec<u32>, Vec<Lit>)>> {
        if self.rules.is_empty() {
            return Ok(None);
        }
        let failed = trail[self.seen..]
            .iter()
            .flat_map(|&literal| &self.by_body[(!literal).code()])
            .copied()
            .collect();
        self.seen = trail.len();
        self.drop_sources(failed, budget)?;
        self.find_sources(values, budget)?;
        self.suspects.retain(|&atom| {
            let stays = self.source[atom as usize] == NONE && !is_false(values, Lit::positive(atom));
            self.suspected[atom as usize] = stays;
            stays
        });
        self.suspects.last().copied().map(|atom| self.close(atom, values, budget)).transpose()
    }

    fn drop_sources(&mut self, mut failed: Vec<u32>, budget: &Budget) -> Result<()> {
        while let Some(rule) = failed.pop() {
            budget.tick()?;
            let head = self.rules[rule as usize].head;
            if self.source[head as usize] == rule {
                self.source[head as usize] = NONE;
                self.release(head);
                for &reader in &self.by_within[head] {
                    self.rules[reader as usize].unsourced += 1;
                    failed.push(reader);
                }
            }
        }
        Ok(())
    }

    fn find_sources(&mut self, values: &Values, budget: &Budget) -> Result<()> {
        // Oldest first, which keeps the chains of sources short.
        let mut offers: std::collections::VecDeque<u32> =
            self.suspects.iter().flat_map(|&atom| &self.by_head[atom]).copied().collect();
        while let Some(rule) = offers.pop_front() {
            budget.tick()?;
            let Rule { head, body, unsourced } = self.rules[rule as usize];
            if unsourced == 0 && self.source[head as usize] == NONE && !is_false(values, body) {
                self.source[head as usize] = rule;
                for &reader in &self.by_within[head] {
                    self.rules[reader as usize].unsourced -= 1;
                    offers.push_back(reader);
                }
            }
        }
        Ok(())
    }

    /// Grows a set from one atom without a source, until each body that is not false reads the set.
    fn close(&mut self, atom: u32, values: &Values, budget: &Budget) -> Result<(Vec<u32>, Vec<Lit>)> {
        let reads_set =
            |in_set: &[bool], rule: u32| self.within[rule].iter().any(|&atom| in_set[atom as usize]);
        let mut set = vec![atom];
        self.in_set[atom as usize] = true;
        let mut next = 0;
        while let Some(&atom) = set.get(next) {
            next += 1;
            for &rule in &self.by_head[atom] {
                budget.tick()?;
                if !is_false(values, self.rules[rule as usize].body) && !reads_set(&self.in_set, rule) {
                    let blocker = self.within[rule].iter().find(|&&atom| self.source[atom as usize] == NONE);
                    let &blocker = blocker.expect("the rule would have been a source");
                    self.in_set[blocker as usize] = true;
                    set.push(blocker);
                }
            }
        }
        let outside =
            set.iter().flat_map(|&atom| &self.by_head[atom]).filter(|&&rule| !reads_set(&self.in_set, rule));
        let outside = outside.map(|&rule| self.rules[rule as usize].body).collect();
        set.iter().for_each(|&atom| self.in_set[atom as usize] = false);
        Ok((set, outside))
    }
}
