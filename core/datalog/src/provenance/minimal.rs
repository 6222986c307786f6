//! Absorptive polynomials for recursive predicates: in each model, the monomials that no other divides.
//!
//! A product has at least the degree of each factor, so derivations can be taken lowest degree first, as in
//! Dijkstra's algorithm. One that is kept is then never absorbed by a later one.

use std::collections::BTreeMap;

use detprov_algebra::{Budget, Error, ErrorKind, Kprov, KprovSum, Monomial, Result, Support};
use indexmap::IndexMap;
use indexmap::map::Entry;
use itertools::Itertools;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::{Inputs, Provenance};
use crate::graph::Lists;
use crate::ground::{Database, Join, Row};

/// A minimal derivation, and the models in which it is one.
struct Derivation {
    /// A bit for each token, modulo 64. Most monomials fail to divide another on this alone.
    signature: u64,
    monomial: Monomial,
    support: Support,
}

/// Derivations still to try, by degree. Those of one atom and one monomial are tried together.
type Agenda = BTreeMap<u64, IndexMap<(u32, Monomial), Support, FxBuildHasher>>;

/// One group's ground rules, over atoms that are numbered within the group.
struct Search<'a> {
    inputs: &'a Inputs<'a>,
    provenance: &'a Provenance,
    /// Where the numbers of each predicate's atoms start.
    starts: FxHashMap<u32, u32>,
    /// For each instance, its head and where it applies, which is left out if that is everywhere.
    instances: Vec<(u32, Option<Box<Support>>)>,
    /// For each instance, its positive atoms.
    bodies: Lists<Row>,
    found: Vec<Vec<Derivation>>,
    agenda: Agenda,
}

/// The polynomial of each row of each predicate of a recursive group.
pub fn derivations(
    inputs: &Inputs<'_>,
    provenance: &Provenance,
    database: &mut Database,
    group: &[u32],
) -> Result<Vec<Vec<Kprov>>> {
    let budget = inputs.budget;
    let rows = |predicate: u32| {
        (0..provenance.tokens[predicate as usize].len()).map(move |row| Row { predicate, row })
    };
    let mut search = Search {
        inputs,
        provenance,
        starts: FxHashMap::default(),
        instances: Vec::new(),
        bodies: Lists::default(),
        found: Vec::new(),
        agenda: Agenda::new(),
    };
    for &predicate in group {
        search.starts.insert(predicate, search.found.len() as u32);
        for atom in rows(predicate) {
            budget.tick()?;
            for &token in &provenance.tokens[predicate as usize][atom.row] {
                search.offer(
                    search.found.len() as u32,
                    Monomial::token(token.into()),
                    provenance.everything.clone(),
                )?;
            }
            search.found.push(Vec::new());
        }
    }
    // Every atom that holds will need a polynomial, so a hopeless case can fail before it starts.
    budget.reserve(search.found.len() * (size_of::<Kprov>() + size_of::<Derivation>()))?;
    search.instantiate(database, group)?;
    if let Some(crowded) = search.run()? {
        let atom = group.iter().flat_map(|&predicate| rows(predicate)).nth(crowded as usize);
        let atom = database.spell(inputs.program, atom.expect("the atom is in the group"));
        let message = format!("{atom} has more minimal derivations than detprov.max_derivations allows");
        return Err(Error::new(ErrorKind::Limit, message)
            .detail(format!("detprov.max_derivations is {}.", inputs.max_derivations)));
    }
    let mut polynomials = search.found.into_iter().map(|derivations| {
        let mut sum = KprovSum::default();
        for Derivation { monomial, support, .. } in derivations {
            sum.push(Kprov::term(1_u8.into(), monomial, support), budget)?;
        }
        provenance.total(sum, budget)
    });
    group.iter().map(|&predicate| polynomials.by_ref().take(rows(predicate).len()).collect()).collect()
}

impl Search<'_> {
    fn number(&self, atom: Row) -> Option<u32> {
        self.starts.get(&atom.predicate).map(|start| start + atom.row)
    }

    fn instantiate(&mut self, database: &mut Database, group: &[u32]) -> Result<()> {
        let budget = self.inputs.budget;
        for rule in group.iter().flat_map(|&predicate| self.inputs.rules(predicate)) {
            let mut join = Join::new(&rule.body, database, budget)?;
            while join.next(database, budget)? {
                if let Some((head, guard)) = self.inputs.instance(rule, &mut join, database)? {
                    let head = self.number(head).expect("the head is in the group");
                    self.instances.push((head, (!guard.is_full()).then(|| Box::new(guard))));
                    self.bodies.push(join.atoms().filter(|(_, negated)| !negated).map(|(atom, _)| atom));
                }
            }
        }
        Ok(())
    }

    /// Works the agenda off. Stops early at an atom with too many derivations, and returns it.
    fn run(&mut self) -> Result<Option<u32>> {
        let budget = self.inputs.budget;
        let reads = (0..self.bodies.len())
            .flat_map(|instance| self.bodies[instance].iter().map(move |&atom| (atom, instance)));
        let reads = reads.filter_map(|(atom, instance)| Some((self.number(atom)?, instance)));
        let readers = Lists::group(self.found.len() as u32, reads, budget)?;
        let everything = &self.provenance.everything;
        for instance in 0..self.bodies.len() {
            budget.tick()?;
            if self.bodies[instance].iter().all(|&atom| self.number(atom).is_none()) {
                self.fire(instance, None, &Monomial::one(), everything)?;
            }
        }
        while let Some((degree, offers)) = self.agenda.pop_first() {
            budget.progress(|| format!("provenance: at derivations from {degree} facts"));
            for ((atom, monomial), support) in offers {
                let fresh = keep(&mut self.found[atom as usize], &monomial, support, budget)?;
                if self.found[atom as usize].len() > self.inputs.max_derivations {
                    return Ok(Some(atom));
                }
                if !fresh.is_empty() {
                    readers[atom]
                        .iter()
                        .dedup()
                        .try_for_each(|&instance| self.fire(instance, Some(atom), &monomial, &fresh))?;
                }
            }
        }
        Ok(None)
    }

    /// Offers each derivation by an instance that takes `monomial` for one occurrence of the atom `through`.
    fn fire(
        &mut self,
        instance: u32,
        mut through: Option<u32>,
        monomial: &Monomial,
        support: &Support,
    ) -> Result<()> {
        let budget = self.inputs.budget;
        let (head, guard) = &self.instances[instance as usize];
        let support = guard
            .as_ref()
            .map_or_else(|| Ok(support.clone()), |guard| support.intersection(guard, budget))?;
        let mut products = vec![(monomial.clone(), support)];
        for &atom in &self.bodies[instance] {
            budget.tick()?;
            products = match self.number(atom) {
                Some(number) if through.take_if(|through| *through == number).is_some() => continue,
                Some(number) => multiply(
                    &products,
                    self.found[number as usize].iter().map(|found| (&found.monomial, &found.support)),
                    budget,
                )?,
                None => {
                    let outside = self.provenance.of(atom, budget)?;
                    multiply(
                        &products,
                        outside.terms().iter().map(|term| (&term.monomial, &term.support)),
                        budget,
                    )?
                }
            };
        }
        let head = *head;
        products.into_iter().try_for_each(|(monomial, support)| self.offer(head, monomial, support))
    }

    fn offer(&mut self, atom: u32, monomial: Monomial, support: Support) -> Result<()> {
        self.inputs.budget.tick()?;
        let degree = monomial.factors().iter().map(|&(_, exponent)| u64::from(exponent)).sum();
        match self.agenda.entry(degree).or_default().entry((atom, monomial)) {
            Entry::Occupied(mut entry) => {
                *entry.get_mut() = entry.get().union(&support, self.inputs.budget)?
            }
            Entry::Vacant(entry) => _ = entry.insert(support),
        }
        Ok(())
    }
}

fn multiply<'a>(
    left: &[(Monomial, Support)],
    right: impl Iterator<Item = (&'a Monomial, &'a Support)>,
    budget: &Budget,
) -> Result<Vec<(Monomial, Support)>> {
    let mut products = Vec::new();
    for (factor, there) in right {
        for (monomial, here) in left {
            budget.spend(1 + monomial.factors().len() / 8)?;
            let support = here.intersection(there, budget)?;
            if !support.is_empty() {
                products.push((monomial.times(factor)?, support));
            }
        }
    }
    Ok(products)
}

/// Adds a derivation where no known one divides it, and returns where that is.
fn keep(
    found: &mut Vec<Derivation>,
    monomial: &Monomial,
    mut support: Support,
    budget: &Budget,
) -> Result<Support> {
    budget.spend(1 + found.len() / 4)?;
    let signature = monomial.factors().iter().fold(0, |bits, &(token, _)| bits | 1 << (token % 64));
    let mut same = None;
    for (index, known) in found.iter().enumerate() {
        if known.signature & !signature == 0 && divides(&known.monomial, monomial) {
            support = support.difference(&known.support, budget)?;
            if support.is_empty() {
                return Ok(support);
            }
            same = same.or((known.monomial == *monomial).then_some(index));
        }
    }
    if let Some(index) = same {
        found[index].support = found[index].support.union(&support, budget)?;
    } else if !support.is_empty() {
        // Most atoms have one derivation, and a vector's first allocation would hold four.
        found.reserve_exact(usize::from(found.is_empty()));
        found.push(Derivation { signature, monomial: monomial.clone(), support: support.clone() });
    }
    Ok(support)
}

fn divides(small: &Monomial, large: &Monomial) -> bool {
    let mut large = large.factors().iter();
    small.factors().iter().all(|&(token, exponent)| {
        large.find(|factor| factor.0 >= token).is_some_and(|factor| factor.0 == token && factor.1 >= exponent)
    })
}
