//! The aggregates and the product, from stored bytes to stored bytes.
//!
//! Most rows of a join need no arithmetic on their supports, so these copy what they can without decoding it.

use smallvec::SmallVec;

use super::bytes::{Reader, put_length, put_number};
use super::values::{self, FULL_DIAGRAM};
use super::{Form, dense};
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
fn split_frame<'a>(value: &'a [u8], first: Option<&'a [u8]>) -> Result<(&'a [u8], Reader<'a>)> {
    if let Some((frame, rest)) = first.and_then(|frame| Some((frame, value.strip_prefix(frame)?))) {
        return Ok((frame, Reader(rest)));
    }
    let mut reader = Reader(value);
    match first {
        Some(first) => Reader(first).frame()?.require_same(&reader.frame()?)?,
        None => reader.skip_frame()?,
    }
    Ok((&value[..value.len() - reader.0.len()], reader))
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
        let mut key = 0;
        for _ in 0..reader.length()? {
            let step = reader.number()?;
            reader.number()?;
            if key == 0 {
                key = step.saturating_add(1);
            }
        }
        if reader.number()? == 0 {
            reader.bytes()?;
        }
        reader.bytes()?;
        Ok(Self { key, bytes: &start[..start.len() - reader.0.len()] })
    }

    /// The order of the monomials.
    #[inline]
    fn compare(&self, other: &Self) -> std::cmp::Ordering {
        self.key.cmp(&other.key).then_with(|| Factors::of(self.bytes).cmp(Factors::of(other.bytes)))
    }
}

/// The factors of the monomial at the start of a term that `RawTerm::read` accepts.
struct Factors<'a> {
    reader: Reader<'a>,
    left: u64,
    token: Token,
}

impl<'a> Factors<'a> {
    #[inline]
    fn of(term: &'a [u8]) -> Self {
        let mut reader = Reader(term);
        Self { left: reader.number().unwrap_or(0), reader, token: 0 }
    }
}

impl Iterator for Factors<'_> {
    type Item = (Token, u64);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        self.token = self.token.wrapping_add(self.reader.number().ok()?);
        Some((self.token, self.reader.number().ok()?))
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
    super::bytes::fill_in_length(out, start, count);
    Ok(())
}

/// The only term of a kprov, if it has one and its coefficient is small.
struct SoleTerm<'a> {
    factors: SmallVec<[(Token, u32); 4]>,
    coefficient: u64,
    diagram: &'a [u8],
}

impl<'a> SoleTerm<'a> {
    #[inline]
    fn read(mut reader: Reader<'a>) -> Option<Self> {
        reader.number().ok().filter(|&terms| terms == 1)?;
        let mut factors = SmallVec::new();
        let mut token = 0_u64;
        for _ in 0..reader.length().ok().filter(|&length| length <= 1 << 12)? {
            token = token.checked_add(reader.number().ok()?)?;
            factors.push((token, reader.small().ok()?));
        }
        let coefficient = reader.number().ok().filter(|&small| small != 0)?;
        Some(Self { factors, coefficient, diagram: reader.bytes().ok()? })
    }

    /// The product's factors and coefficient, unless something overflows.
    #[inline]
    fn times(mut self, other: &Self) -> Option<Self> {
        self.coefficient = self.coefficient.checked_mul(other.coefficient)?;
        for &(token, exponent) in &other.factors {
            match self.factors.binary_search_by_key(&token, |&(token, _)| token) {
                Ok(at) => self.factors[at].1 = self.factors[at].1.checked_add(exponent)?,
                Err(at) => self.factors.insert(at, (token, exponent)),
            }
        }
        Some(self)
    }
}

impl Kprov {
    /// Appends the product of two stored values to `out`.
    pub fn mul_stored(left: &[u8], right: &[u8], out: &mut Vec<u8>, budget: &Budget) -> Result<()> {
        let (frame, left_terms) = split_frame(left, None)?;
        let (_, right_terms) = split_frame(right, Some(frame))?;
        let simple = SoleTerm::read(left_terms).zip(SoleTerm::read(right_terms));
        let Some((product, other)) = simple.and_then(|(a, b)| Some((a.times(&b)?, b.diagram))) else {
            let (left, right) = (Self::decode(left, STORED, budget)?, Self::decode(right, STORED, budget)?);
            return left.mul(&right, budget)?.encode(STORED, out, budget);
        };
        out.extend_from_slice(frame);
        let start = out.len();
        put_length(out, 1);
        values::put_factors(out, &product.factors);
        put_number(out, product.coefficient);
        match (product.diagram, other) {
            (kept, FULL_DIAGRAM) | (FULL_DIAGRAM, kept) => super::bytes::put_bytes(out, kept),
            (a, b) if a == b => super::bytes::put_bytes(out, a),
            (a, b) => {
                let frame = Reader(frame).frame()?;
                let support = |bytes| values::diagram(Reader(bytes), frame.clone(), STORED, budget);
                let both = support(a)?.intersection(&support(b)?, budget)?;
                if both.is_empty() {
                    out.truncate(start);
                    put_length(out, 0);
                } else {
                    values::put_sized_diagram(out, &both, STORED, budget)?;
                }
            }
        }
        Ok(())
    }
}
