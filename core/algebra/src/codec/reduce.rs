//! The aggregates, from stored bytes to stored bytes. A sum copies the terms that it need not add up.

use smallvec::SmallVec;

use super::bytes::{Reader, fill_in_length};
use super::monomials::Factors;
use super::{Form, dense, values};
use crate::{Budget, Fold, Kprov, KprovProduct, KprovSum, Result, Support, Token};

/// An associative, commutative operation on stored values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reduction {
    /// Of supports.
    Union,
    /// Of supports.
    Intersection,
    /// Of kprovs.
    Sum,
    /// Of kprovs.
    Product,
}

const STORED: Form = Form::Stored;

impl Reduction {
    /// Whether a value that comes twice changes nothing.
    pub fn is_idempotent(self) -> bool {
        matches!(self, Self::Union | Self::Intersection)
    }

    /// Appends the result for `values` to `out`.
    ///
    /// # Panics
    /// If there is no value.
    pub fn apply<'a>(
        self,
        values: impl Iterator<Item = &'a [u8]> + Clone,
        out: &mut Vec<u8>,
        budget: &Budget,
    ) -> Result<()> {
        const SOME: &str = "there is a value";
        match self {
            Self::Union | Self::Intersection => {
                if self == Self::Union
                    && let Some(union) = dense::union(values.clone(), budget)?
                {
                    return union.encode(STORED, out, budget);
                }
                let mut fold = if self == Self::Union { Fold::union() } else { Fold::intersection() };
                for value in values {
                    fold.push(Support::decode(value, STORED, budget)?, budget)?;
                }
                fold.finish(budget)?.expect(SOME).encode(STORED, out, budget)
            }
            Self::Sum => sum(values, out, budget),
            Self::Product => {
                let mut product = KprovProduct::default();
                for value in values {
                    product.push(Kprov::decode(value, STORED, budget)?, budget)?;
                }
                product.finish(budget)?.expect(SOME).encode(STORED, out, budget)
            }
        }
    }
}

/// Splits off a value's frame, which must be that of `first` if there is one.
#[inline]
pub(super) fn split_frame<'a>(value: &'a [u8], first: Option<&'a [u8]>) -> Result<(&'a [u8], Reader<'a>)> {
    if let Some((frame, rest)) = first.and_then(|frame| Some((frame, value.strip_prefix(frame)?))) {
        return Ok((frame, Reader(rest)));
    }
    let mut reader = Reader(value);
    match first {
        Some(first) => Reader(first).frame()?.require_same(&reader.frame()?)?,
        None => reader.skip_frame()?,
    }
    Ok((reader.since(value), reader))
}

/// A term that is not decoded, with the start of its monomial as a key to sort by.
#[derive(Clone, Copy)]
struct RawTerm<'a> {
    /// The first token plus 1, or 0 for the monomial 1. It saturates, so equal keys say nothing.
    key: u64,
    bytes: &'a [u8],
}

impl<'a> RawTerm<'a> {
    #[inline]
    fn read(reader: &mut Reader<'a>) -> Result<Self> {
        let start = reader.0;
        let mut factors = Factors::start(*reader)?;
        let key = factors.read()?.map_or(0, |(token, _)| token.saturating_add(1));
        while factors.read()?.is_some() {}
        *reader = factors.rest;
        if factors.is_general && reader.number()? == 0 {
            reader.bytes()?;
        }
        reader.bytes()?;
        Ok(Self { key, bytes: reader.since(start) })
    }

    /// The order of the monomials.
    #[inline]
    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.key.cmp(&other.key).then_with(|| self.factors().cmp(other.factors()))
    }

    fn factors(&self) -> impl Iterator<Item = (Token, u32)> {
        let mut factors = Factors::start(Reader(self.bytes)).ok();
        std::iter::from_fn(move || factors.as_mut()?.read().ok()?)
    }
}

fn sum<'a>(values: impl Iterator<Item = &'a [u8]>, out: &mut Vec<u8>, budget: &Budget) -> Result<()> {
    let mut frame = None;
    let mut terms = SmallVec::<[RawTerm; 16]>::new();
    for value in values {
        let (first, mut reader) = split_frame(value, frame)?;
        frame = Some(first);
        for _ in 0..reader.length()? {
            budget.tick()?;
            terms.push(RawTerm::read(&mut reader)?);
        }
    }
    // A sort cannot return early, but the host's answer to a cancel unwinds through it.
    let mut spent = Ok(());
    terms.sort_by(|a, b| {
        if let Err(error) = budget.tick() {
            spent = Err(error);
        }
        a.compare(b)
    });
    spent?;
    let frame = frame.expect("there is a value");
    out.extend_from_slice(frame);
    let start = out.len();
    let mut count = 0;
    out.push(0);
    for alike in terms.chunk_by(|a, b| a.compare(b).is_eq()) {
        budget.tick()?;
        if let [only] = alike {
            out.extend_from_slice(only.bytes);
            count += 1;
            continue;
        }
        let frame = Reader(frame).frame()?;
        let mut sum = KprovSum::of(frame.clone());
        for same in alike.chunk_by(|a, b| a.bytes == b.bytes) {
            let mut term = values::term(&mut Reader(same[0].bytes), &frame, STORED, budget)?;
            term.coefficient *= same.len();
            sum.push_term(term, budget)?;
        }
        for term in sum.total(budget)?.terms() {
            values::put_term(out, term, STORED, budget)?;
            count += 1;
        }
    }
    fill_in_length(out, start, count);
    Ok(())
}
