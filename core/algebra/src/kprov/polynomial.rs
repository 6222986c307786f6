//! A polynomial of N[X]: what a kprov is under one determination.

use std::fmt;

use itertools::Itertools;
use num_bigint::BigUint;
use num_traits::One;

use super::Monomial;

/// Distinct monomials in order, each with a positive coefficient.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Polynomial(pub(super) Vec<(Monomial, BigUint)>);

impl Polynomial {
    /// Each monomial, with its coefficient.
    pub fn terms(&self) -> &[(Monomial, BigUint)] {
        &self.0
    }

    /// Its value with every token 1: the number of copies of the tuple.
    pub fn multiplicity(&self) -> BigUint {
        self.0.iter().map(|(_, coefficient)| coefficient).sum()
    }
}

/// One term, as `2*x2*x3^2`.
pub(crate) fn product(coefficient: &BigUint, monomial: &Monomial) -> impl fmt::Display {
    fmt::from_fn(move |f| match monomial.factors() {
        _ if coefficient.is_one() => write!(f, "{monomial}"),
        [] => write!(f, "{coefficient}"),
        _ => write!(f, "{coefficient}*{monomial}"),
    })
}

impl fmt::Display for Polynomial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("0");
        }
        write!(f, "{}", self.0.iter().map(|(monomial, times)| product(times, monomial)).format(" + "))
    }
}
