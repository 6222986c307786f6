//! The product of two kprovs, from stored bytes to stored bytes.
//!
//! In a join of base rows each side is one term, whose support reads at most one component. The bytes of
//! such a product are nearly those of its factors, so nothing needs decoding.

use super::Form;
use super::bytes::{Reader, fill_in_length, put_length, put_number};
use super::monomials::{Factors, put_factors};
use super::portable::put_small_intersection;
use super::reduce::split_frame;
use super::values::{self, FULL_DIAGRAM};
use crate::leaves::MASK_LEAVES;
use crate::{Budget, Kprov, Result, Token};

/// The most tokens that a product may have and still take the short way.
const TOKENS: usize = 8;

/// The number that starts a diagram of that many nodes.
const fn diagram_of(nodes: u8) -> u8 {
    nodes + 1
}

/// A coefficient and a monomial, both small.
struct Product {
    coefficient: u64,
    factors: [(Token, u32); TOKENS],
    length: usize,
}

impl Product {
    /// Multiplies by a kprov's only term, and gives that term's diagram. Fails for any other kprov.
    #[inline(always)]
    fn take_in<'a>(&mut self, mut terms: Reader<'a>) -> Option<&'a [u8]> {
        terms.number().ok().filter(|&terms| terms == 1)?;
        let mut factors = Factors::start(terms).ok()?;
        while let Some((token, exponent)) = factors.read().ok()? {
            let at = self.factors[..self.length].iter().take_while(|known| known.0 < token).count();
            if at < self.length && self.factors[at].0 == token {
                self.factors[at].1 = self.factors[at].1.checked_add(exponent)?;
                continue;
            }
            self.length += 1;
            let mut carried = (token, exponent);
            self.factors
                .get_mut(at..self.length)?
                .iter_mut()
                .for_each(|slot| std::mem::swap(slot, &mut carried));
        }
        let mut rest = factors.rest;
        if factors.is_general {
            self.coefficient =
                self.coefficient.checked_mul(rest.number().ok().filter(|&small| small != 0)?)?;
        }
        rest.bytes().ok()
    }
}

/// A diagram of one node, in pieces.
struct SoleNode<'a> {
    component: u64,
    size: u64,
    /// The component, its size and its stride.
    variable: &'a [u8],
    leaves: &'a [u8],
}

impl<'a> SoleNode<'a> {
    #[inline(always)]
    fn read(diagram: &'a [u8]) -> Option<Self> {
        let start = diagram.strip_prefix(&[diagram_of(1)])?;
        let mut reader = Reader(start);
        let (component, size) = (reader.number().ok()?, reader.number().ok()?);
        reader.skip_count().ok()?;
        Some(Self { component, size, variable: reader.since(start), leaves: reader.0.strip_prefix(&[1, 0])? })
    }

    /// Writes the node up to its leaves, with one edge that leads `back` nodes back.
    fn put_start(&self, out: &mut Vec<u8>, back: u8) {
        out.extend_from_slice(self.variable);
        out.extend_from_slice(&[1, back]);
    }
}

impl Kprov {
    /// Appends the product of two stored values to `out`.
    pub fn mul_stored(left: &[u8], right: &[u8], out: &mut Vec<u8>, budget: &Budget) -> Result<()> {
        let (frame, left_terms) = split_frame(left, None)?;
        let (_, right_terms) = split_frame(right, Some(frame))?;
        let mut product = Product { coefficient: 1, factors: [(0, 0); TOKENS], length: 0 };
        let Some((a, b)) = product.take_in(left_terms).zip(product.take_in(right_terms)) else {
            let decode = |bytes| Self::decode(bytes, Form::Stored, budget);
            return decode(left)?.mul(&decode(right)?, budget)?.encode(Form::Stored, out, budget);
        };
        out.extend_from_slice(frame);
        let terms_at = out.len();
        put_length(out, 1);
        if put_factors(out, &product.factors[..product.length], product.coefficient == 1) {
            put_number(out, product.coefficient);
        }
        let length_at = out.len();
        out.push(0);
        if put_intersection(out, frame, a, b, budget)? {
            let length = out.len() - length_at - 1;
            fill_in_length(out, length_at, length);
        } else {
            out.truncate(terms_at);
            put_length(out, 0);
        }
        Ok(())
    }
}

/// Appends the intersection of two diagrams that are not empty, and returns whether it has any member.
#[inline(always)]
fn put_intersection(out: &mut Vec<u8>, frame: &[u8], a: &[u8], b: &[u8], budget: &Budget) -> Result<bool> {
    if a == FULL_DIAGRAM || b == FULL_DIAGRAM || a == b {
        out.extend_from_slice(if a == FULL_DIAGRAM { b } else { a });
        return Ok(true);
    }
    match SoleNode::read(a).zip(SoleNode::read(b)) {
        Some((a, b)) if a.component != b.component => {
            let (root, child) = if a.component < b.component { (a, b) } else { (b, a) };
            out.push(diagram_of(2));
            for (node, back) in [(child, 0), (root, 1)] {
                node.put_start(out, back);
                out.extend_from_slice(node.leaves);
            }
            return Ok(true);
        }
        Some((a, b)) if a.variable == b.variable => {
            let start = out.len();
            out.push(diagram_of(1));
            a.put_start(out, 0);
            let (mut left, mut right) = (Reader(a.leaves), Reader(b.leaves));
            if a.size <= MASK_LEAVES.into() {
                let mask = left.number()? & right.number()?;
                put_number(out, mask);
                return Ok(mask != 0);
            }
            if let Some(has_member) = put_small_intersection(out, left.bytes()?, right.bytes()?) {
                return Ok(has_member);
            }
            out.truncate(start);
        }
        _ => {}
    }
    let frame = Reader(frame).frame()?;
    let support = |bytes| values::diagram(Reader(bytes), frame.clone(), Form::Stored, budget);
    let both = support(a)?.intersection(&support(b)?, budget)?;
    values::put_diagram(out, &both, Form::Stored, budget).map(|()| !both.is_empty())
}
