//! A product of tokens.

use std::fmt;

use itertools::{EitherOrBoth, Itertools};
use smallvec::{SmallVec, smallvec};

use crate::{Error, ErrorKind, Result};

/// The number of a token: 3 is `x3`.
pub type Token = u64;

/// Tokens in rising order, each with an exponent of at least 1. Monomials sort as these lists do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Monomial(pub(crate) SmallVec<[(Token, u32); 2]>);

impl Monomial {
    /// The product of no token.
    pub fn one() -> Self {
        Self::default()
    }

    /// One token.
    pub fn token(token: Token) -> Self {
        Self(smallvec![(token, 1)])
    }

    /// The product of `tokens`, in which a repeat is a power.
    pub fn from_tokens(tokens: impl IntoIterator<Item = Token>) -> Self {
        let powers = tokens.into_iter().sorted_unstable().dedup_with_count();
        Self(powers.map(|(count, token)| (token, u32::try_from(count).unwrap_or(u32::MAX))).collect())
    }

    /// The monomial whose [`Self::factors`] these are.
    ///
    /// # Panics
    /// If the tokens do not rise, or an exponent is 0.
    pub fn from_factors(factors: impl IntoIterator<Item = (Token, u32)>) -> Self {
        let monomial = Self(factors.into_iter().collect());
        assert!(monomial.0.is_sorted_by(|a, b| a.0 < b.0) && monomial.0.iter().all(|factor| factor.1 > 0));
        monomial
    }

    /// Each token, with its exponent.
    pub fn factors(&self) -> &[(Token, u32)] {
        &self.0
    }

    /// The product of the two.
    pub fn times(&self, other: &Self) -> Result<Self> {
        let mut product = SmallVec::with_capacity(self.0.len() + other.0.len());
        for factors in self.0.iter().merge_join_by(&other.0, |a, b| a.0.cmp(&b.0)) {
            product.push(match factors {
                EitherOrBoth::Left(&factor) | EitherOrBoth::Right(&factor) => factor,
                EitherOrBoth::Both(&(token, a), &(_, b)) => {
                    (token, a.checked_add(b).ok_or_else(|| too_high(token))?)
                }
            });
        }
        Ok(Self(product))
    }
}

fn too_high(token: Token) -> Error {
    Error::new(ErrorKind::Limit, format!("the exponent of x{token} is too large"))
        .detail(format!("An exponent is at most {}.", u32::MAX))
}

impl fmt::Display for Monomial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() {
            return f.write_str("1");
        }
        let factors = self.0.iter().format_with("*", |&(token, exponent), write| match exponent {
            1 => write(&format_args!("x{token}")),
            _ => write(&format_args!("x{token}^{exponent}")),
        });
        write!(f, "{factors}")
    }
}
