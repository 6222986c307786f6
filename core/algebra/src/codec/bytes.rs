//! What the formats are made of: variable-length integers, strings of bytes, and counts.

use smallvec::SmallVec;

use crate::count::Count;
use crate::support::Frame;
use crate::{Error, ErrorKind, Result, SpaceId};

/// The first byte of everything that this build writes.
pub(crate) const VERSION: u8 = 1;

/// The bytes of the version and the identity.
pub(crate) const HEADER: usize = 17;

/// Seven bits to a byte, lowest first; a set top bit means that more follow.
#[inline]
pub(crate) fn put_number(out: &mut Vec<u8>, number: impl Into<u64>) {
    let mut number = number.into();
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(crate) fn put_length(out: &mut Vec<u8>, length: usize) {
    put_number(out, length as u64);
}

/// Puts `length` in place of the one byte at `at`, which was left for it.
#[inline]
pub(crate) fn fill_in_length(out: &mut Vec<u8>, at: usize, length: usize) {
    if length < 0x80 {
        out[at] = length as u8;
    } else {
        let mut digits = Vec::new();
        put_length(&mut digits, length);
        out.splice(at..=at, digits);
    }
}

#[inline]
pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_length(out, bytes.len());
    out.extend_from_slice(bytes);
}

pub(crate) fn put_count(out: &mut Vec<u8>, count: &Count) {
    let factors = match count {
        Count::Small(small) => {
            out.push(0);
            return put_number(out, *small);
        }
        Count::Power(base, exponent) => &[(*base, *exponent)],
        Count::Factors(factors) => factors.as_slice(),
    };
    put_length(out, factors.len());
    for &(base, exponent) in factors {
        put_number(out, base);
        put_number(out, exponent);
    }
}

pub(crate) fn put_identity(out: &mut Vec<u8>, id: SpaceId) {
    out.push(VERSION);
    out.extend_from_slice(id.as_bytes());
}

pub(crate) fn put_frame(out: &mut Vec<u8>, frame: &Frame) {
    put_identity(out, frame.id);
    put_count(out, &frame.size);
}

#[cold]
pub(crate) fn malformed(reason: &str) -> Error {
    Error::new(ErrorKind::InvalidBinary, format!("invalid binary value: {reason}"))
}

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or_else(|| malformed("it ends too soon"))
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into().expect("that many were taken"))
    }

    #[inline(always)]
    pub fn number(&mut self) -> Result<u64> {
        self.try_number().ok_or_else(|| malformed("a number is cut short or too large"))
    }

    #[inline(always)]
    fn try_number(&mut self) -> Option<u64> {
        if let [byte @ ..0x80, rest @ ..] = self.0 {
            self.0 = rest;
            return Some((*byte).into());
        }
        let mut number = 0;
        for (at, &byte) in self.0.iter().enumerate() {
            if at == 9 && byte > 1 {
                break;
            }
            number |= u64::from(byte & 0x7f) << (7 * at);
            if byte < 0x80 {
                self.0 = &self.0[at + 1..];
                return Some(number);
            }
        }
        None
    }

    #[inline]
    pub fn small(&mut self) -> Result<u32> {
        u32::try_from(self.number()?).map_err(|_| malformed("a number is too large"))
    }

    /// The length of a list, each of whose items takes at least one byte.
    #[inline]
    pub fn length(&mut self) -> Result<usize> {
        let length = self.number()?;
        if length <= self.0.len() as u64 { Ok(length as usize) } else { Err(malformed("it ends too soon")) }
    }

    #[inline]
    pub fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = self.length()?;
        self.take(length)
    }

    pub fn text(&mut self) -> Result<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| malformed("a name is not UTF-8"))
    }

    pub fn count(&mut self) -> Result<Count> {
        let length = self.length()?;
        if length == 0 {
            return self.number().map(Count::Small);
        }
        let factors: SmallVec<[_; 8]> =
            (0..length).map(|_| Ok((self.small()?, self.small()?))).collect::<Result<_>>()?;
        Count::checked(&factors).ok_or_else(|| malformed("the factors of a count are not in order"))
    }

    pub fn identity(&mut self) -> Result<SpaceId> {
        match self.array()? {
            [VERSION] => self.array().map(SpaceId::from_bytes),
            [other] => Err(malformed(&format!("format version {other} is unknown"))
                .hint("If a later detprov wrote it, install that version.")),
        }
    }

    pub fn frame(&mut self) -> Result<Frame> {
        Ok(Frame { id: self.identity()?, size: self.count()? })
    }

    #[inline]
    pub fn skip_frame(&mut self) -> Result<()> {
        if self.0.first() != Some(&VERSION) {
            self.identity()?;
        }
        self.take(HEADER)?;
        self.skip_count()
    }

    #[inline]
    pub fn skip_count(&mut self) -> Result<()> {
        for _ in 0..(2 * self.length()?).max(1) {
            self.number()?;
        }
        Ok(())
    }

    /// What has been read since the reader stood at `earlier`.
    #[inline]
    pub fn since(&self, earlier: &'a [u8]) -> &'a [u8] {
        &earlier[..earlier.len() - self.0.len()]
    }

    pub fn end(self) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { Err(malformed("bytes are left over")) }
    }
}
