//! Products of component sizes, kept small enough for every stored value to carry them.
//!
//! 2^1000 is one prime and one exponent here, where a big integer would take 126 bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use num_bigint::BigUint;

/// A number of determinations. Each has one representation: the first below that fits it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Count {
    Small(u64),
    /// A prime and its exponent.
    Power(u32, u32),
    /// Primes in rising order, with their exponents.
    Factors(Arc<Vec<(u32, u32)>>),
}

impl Count {
    /// The product of `base ^ exponent` over bases that rise from 2 and exponents from 1.
    pub fn from_factors(factors: &[(u32, u32)]) -> Self {
        let small = factors.iter().try_fold(1_u64, |product, &(base, exponent)| {
            product.checked_mul(u64::from(base).checked_pow(exponent)?)
        });
        match (small, factors) {
            (Some(small), _) => Self::Small(small),
            (None, &[(base, exponent)]) => Self::Power(base, exponent),
            (None, _) => Self::Factors(Arc::new(factors.to_vec())),
        }
    }

    /// As `from_factors`, for factors from outside, which may break its rules.
    pub fn checked(factors: &[(u32, u32)]) -> Option<Self> {
        let valid = factors.is_sorted_by(|a, b| a.0 < b.0)
            && factors.iter().all(|&(base, exponent)| base >= 2 && exponent >= 1);
        valid.then(|| Self::from_factors(factors))
    }

    /// The number itself, unless it is plain that it has more than `bits` bits.
    pub fn value_within(&self, bits: u64) -> Option<BigUint> {
        let factors = match self {
            Self::Small(small) => return Some((*small).into()),
            Self::Power(base, exponent) => &[(*base, *exponent)],
            Self::Factors(factors) => factors.as_slice(),
        };
        let at_least = factors.iter().fold(0_u64, |bits, &(base, exponent)| {
            bits.saturating_add(u64::from(base.ilog2()) * u64::from(exponent))
        });
        (at_least <= bits)
            .then(|| factors.iter().map(|&(base, power)| BigUint::from(base).pow(power)).product())
    }

    /// For each size, the product of the later ones; and the product of all.
    pub fn strides(sizes: &[u32]) -> (Vec<Self>, Self) {
        if sizes.contains(&0) {
            return (vec![Self::Small(0); sizes.len()], Self::Small(0));
        }
        let mut primes = BTreeMap::new();
        let mut strides = Vec::with_capacity(sizes.len());
        let mut product = Self::Small(1);
        for &size in sizes.iter().rev() {
            for_each_prime(size, |prime| *primes.entry(prime).or_insert(0) += 1);
            let factors: Vec<_> = primes.iter().map(|(&prime, &exponent)| (prime, exponent)).collect();
            strides.push(std::mem::replace(&mut product, Self::from_factors(&factors)));
        }
        strides.reverse();
        (strides, product)
    }
}

fn for_each_prime(mut number: u32, mut found: impl FnMut(u32)) {
    let mut prime = 2;
    while prime <= number / prime {
        if number.is_multiple_of(prime) {
            number /= prime;
            found(prime);
        } else {
            prime += 1;
        }
    }
    if number > 1 {
        found(number);
    }
}
