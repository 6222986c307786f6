//! The start of a term. Most terms have no coefficient or exponent but 1, and then those are left out.

use super::bytes::{Reader, malformed, put_length, put_number};
use crate::{Result, Token};

/// Writes a term's monomial, and returns whether the term is general, so that its coefficient must follow.
#[inline]
pub(super) fn put_factors(out: &mut Vec<u8>, factors: &[(Token, u32)], coefficient_is_one: bool) -> bool {
    let is_general = !coefficient_is_one || factors.iter().any(|&(_, exponent)| exponent != 1);
    put_length(out, 2 * factors.len() + usize::from(is_general));
    let mut previous = 0;
    for &(token, exponent) in factors {
        put_number(out, token - std::mem::replace(&mut previous, token));
        if is_general {
            put_number(out, exponent);
        }
    }
    is_general
}

/// Reads a term's monomial.
pub(super) struct Factors<'a> {
    /// What follows the factors that have been read.
    pub rest: Reader<'a>,
    pub is_general: bool,
    /// How many are still to be read.
    left: u64,
    token: Token,
}

impl<'a> Factors<'a> {
    #[inline(always)]
    pub fn start(mut rest: Reader<'a>) -> Result<Self> {
        let head = rest.number()?;
        Ok(Self { rest, is_general: head % 2 == 1, left: head / 2, token: 0 })
    }

    /// The next token, with its exponent.
    #[inline(always)]
    pub fn read(&mut self) -> Result<Option<(Token, u32)>> {
        let Some(left) = self.left.checked_sub(1) else { return Ok(None) };
        self.left = left;
        self.token =
            self.token.checked_add(self.rest.number()?).ok_or_else(|| malformed("a token is too large"))?;
        Ok(Some((self.token, if self.is_general { self.rest.small()? } else { 1 })))
    }
}
