//! Roaring's portable format, read where it lies.

use smallvec::SmallVec;

use super::bytes::{Reader, malformed, put_length};
use crate::Result;

const COOKIE_WITHOUT_RUNS: u16 = 12346;
const COOKIE_WITH_RUNS: u16 = 12347;
const OFFSETS_FROM: usize = 4;
pub(super) const ARRAY_UP_TO: usize = 4096;
pub(super) const SET_BYTES: usize = 1 << 13;

/// The members that share their upper 16 bits, which are the container's key.
#[derive(Clone, Copy)]
pub(super) enum Container<'a> {
    Array(&'a [u8]),
    Set(&'a [u8]),
    Runs(&'a [u8]),
}

/// Gives `visit` each container of a bitmap, with its key.
#[inline]
pub(super) fn containers<'a>(bitmap: &'a [u8], mut visit: impl FnMut(u16, Container<'a>)) -> Result<()> {
    let mut reader = Reader(bitmap);
    let word = |reader: &mut Reader| reader.array().map(u16::from_le_bytes);
    let (count, is_run) = match (word(&mut reader)?, usize::from(word(&mut reader)?)) {
        (COOKIE_WITHOUT_RUNS, _) => (u32::from_le_bytes(reader.array()?) as usize, None),
        (COOKIE_WITH_RUNS, last) => (last + 1, Some(reader.take(last / 8 + 1)?)),
        _ => return Err(malformed("a bitmap is not in roaring's portable format")),
    };
    let mut headers = Reader(reader.take(4 * count)?);
    if is_run.is_none() || count >= OFFSETS_FROM {
        reader.take(4 * count)?;
    }
    for at in 0..count {
        let (key, members) = (word(&mut headers)?, usize::from(word(&mut headers)?) + 1);
        let container = if is_run.is_some_and(|bits| bits[at / 8] >> (at % 8) & 1 == 1) {
            let runs = usize::from(word(&mut reader)?);
            Container::Runs(reader.take(4 * runs)?)
        } else if members <= ARRAY_UP_TO {
            Container::Array(reader.take(2 * members)?)
        } else {
            Container::Set(reader.take(SET_BYTES)?)
        };
        visit(key, container);
    }
    Ok(())
}

/// The bytes up to which setting a bitmap up in memory costs more than working on it. No bit set fits.
const SMALL: usize = 256;

/// Rising runs, each as its first and last member.
type Runs = SmallVec<[(u32, u32); SMALL / 2]>;

fn read_runs(bitmap: &[u8], runs: &mut Runs) -> Option<()> {
    let visit = |key: u16, container| {
        let member = |low: [u8; 2]| u32::from(key) << 16 | u32::from(u16::from_le_bytes(low));
        match container {
            Container::Array(members) => {
                runs.extend(members.as_chunks().0.iter().map(|&low| (member(low), member(low))))
            }
            Container::Runs(pairs) => runs.extend(pairs.as_chunks().0.iter().map(|&[a, b, c, d]| {
                (member([a, b]), member([a, b]).saturating_add(u16::from_le_bytes([c, d]).into()))
            })),
            Container::Set(_) => unreachable!("a small bitmap has no bit set"),
        }
    };
    containers(Some(bitmap).filter(|bitmap| bitmap.len() <= SMALL)?, visit).ok()
}

/// Appends the intersection of two small bitmaps as a string, just as roaring would write it, and returns
/// whether it has a member. Fails, with nothing written, for larger ones and for a result of several containers.
pub(super) fn put_small_intersection(out: &mut Vec<u8>, left: &[u8], right: &[u8]) -> Option<bool> {
    let (mut a, mut b, mut both) = (Runs::new(), Runs::new(), Runs::new());
    read_runs(left, &mut a)?;
    read_runs(right, &mut b)?;
    let (mut i, mut j) = (0, 0);
    while let (Some(x), Some(y)) = (a.get(i), b.get(j)) {
        let (first, last) = (x.0.max(y.0), x.1.min(y.1));
        if first <= last {
            match both.last_mut() {
                Some(run) if run.1 + 1 == first => run.1 = last,
                _ => both.push((first, last)),
            }
        }
        (i, j) = (i + usize::from(x.1 <= y.1), j + usize::from(y.1 <= x.1));
    }
    let Some((first, last)) = both.first().zip(both.last()) else { return Some(false) };
    let key = Some(first.0 >> 16).filter(|&key| key == last.1 >> 16)? as u16;
    let members: usize = both.iter().map(|&(first, last)| (last - first) as usize + 1).sum();
    let (as_array, as_runs) = (2 * members, 2 + 4 * both.len());
    let put = |out: &mut Vec<u8>, words: &[u16]| words.iter().for_each(|word| out.extend(word.to_le_bytes()));
    if as_array <= as_runs {
        put_length(out, 16 + as_array);
        put(out, &[COOKIE_WITHOUT_RUNS, 0, 1, 0, key, (members - 1) as u16, 16, 0]);
        both.iter().flat_map(|&(first, last)| first..=last).for_each(|member| put(out, &[member as u16]));
    } else {
        put_length(out, 9 + as_runs);
        put(out, &[COOKIE_WITH_RUNS, 0]);
        out.push(1);
        put(out, &[key, (members - 1) as u16, both.len() as u16]);
        both.iter().for_each(|&(first, last)| put(out, &[first as u16, (last - first) as u16]));
    }
    Some(true)
}
