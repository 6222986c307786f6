//! Monomials with supports, by the million, in a few allocations.

use std::hash::BuildHasher;

use detprov_algebra::{Budget, Monomial, Result, Support};
use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use crate::graph::{Lists, grow};

/// A token and its exponent. A program has fewer than 2^32 facts.
pub type Factor = (u32, u32);

/// Derivations, numbered from 0. Each is a monomial of an atom, and the models in which it applies.
#[derive(Default)]
pub struct Terms {
    pub atoms: Vec<u32>,
    pub factors: Lists<Factor>,
    pub supports: Vec<Support>,
}

impl Terms {
    /// Appends a derivation, and returns its number.
    pub fn push(&mut self, atom: u32, factors: &[Factor], support: Support) -> u32 {
        self.atoms.push(atom);
        self.supports.push(support);
        self.factors.push(factors.iter().copied())
    }

    /// The monomial and the support of a derivation.
    pub fn get(&self, term: u32) -> (Monomial, Support) {
        let factors = self.factors[term].iter().map(|&(token, exponent)| (token.into(), exponent));
        (Monomial::from_factors(factors), self.supports[term as usize].clone())
    }

    /// Makes a derivation apply in more models.
    pub fn widen(&mut self, term: u32, more: &Support, budget: &Budget) -> Result<()> {
        self.supports[term as usize] = self.supports[term as usize].union(more, budget)?;
        Ok(())
    }

    fn key(&self, term: u32) -> (u32, &[Factor]) {
        (self.atoms[term as usize], &self.factors[term])
    }
}

/// Derivations in which those of one atom and one monomial are merged.
#[derive(Default)]
pub struct Merged {
    pub terms: Terms,
    index: HashTable<u32>,
}

impl Merged {
    /// Adds a derivation.
    pub fn add(&mut self, atom: u32, monomial: &Monomial, support: Support, budget: &Budget) -> Result<()> {
        let Self { terms, index } = self;
        let factors: smallvec::SmallVec<[Factor; 16]> =
            monomial.factors().iter().map(|&(token, exponent)| (token as u32, exponent)).collect();
        let hash = FxBuildHasher.hash_one((atom, &factors[..]));
        if let Some(&term) = index.find(hash, |&term| terms.key(term) == (atom, &factors[..])) {
            return terms.widen(term, &support, budget);
        }
        let term = terms.push(atom, &factors, support);
        let rehash = |&term: &u32| FxBuildHasher.hash_one(terms.key(term));
        if index.len() == index.capacity() {
            grow(index, 0..term, rehash, budget)?;
        }
        index.insert_unique(hash, term, rehash);
        Ok(())
    }
}

/// Whether one monomial divides another.
pub fn divides(small: &[Factor], large: &[Factor]) -> bool {
    let mut large = large.iter();
    small.iter().all(|&(token, exponent)| {
        large.find(|factor| factor.0 >= token).is_some_and(|factor| factor.0 == token && factor.1 >= exponent)
    })
}
