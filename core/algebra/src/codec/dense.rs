//! The union of many large bitmaps of one component, read where they lie.
//!
//! roaring would copy each out, and merge sorted arrays until they grow into bit sets. Here the containers of
//! one key are set straight into one bit set, which stays in the processor's nearest cache.

use roaring::RoaringBitmap;

use super::bytes::Reader;
use super::portable::{self, ARRAY_UP_TO, Container, SET_BYTES};
use super::values;
use crate::leaves::MASK_LEAVES;
use crate::{Budget, Leaves, Result, Support};

/// Bytes of input for each key below which clearing and reading a bit set costs more than it saves.
const WORTHWHILE: usize = 512;

/// The union, if every value is a bitmap of one and the same component, and they are dense enough to gain.
pub(super) fn union<'a>(values: impl Iterator<Item = &'a [u8]>, budget: &Budget) -> Result<Option<Support>> {
    let mut common = None;
    let mut containers = Vec::new();
    let mut bytes = 0;
    for value in values {
        budget.tick()?;
        if common.is_none() {
            let mut reader = Reader(value);
            let frame = reader.frame()?;
            match values::sole_node(&mut reader, &frame)? {
                Some(variable) if variable.size > MASK_LEAVES => {
                    common = Some((reader.since(value), frame, variable));
                }
                _ => return Ok(None),
            }
        }
        let Some(rest) = common.as_ref().and_then(|(start, ..)| value.strip_prefix(*start)) else {
            return Ok(None);
        };
        let before = containers.len();
        portable::containers(Reader(rest).bytes()?, |key, container| containers.push((key, container)))?;
        budget.spend(containers.len() - before)?;
        bytes += rest.len();
    }
    let Some((_, frame, variable)) = common.filter(|_| bytes >= WORTHWHILE) else { return Ok(None) };
    containers.sort_by_key(|&(key, _)| key);
    let keys = || containers.chunk_by(|a, b| a.0 == b.0);
    if bytes < WORTHWHILE * keys().count() {
        return Ok(None);
    }
    let mut union = RoaringBitmap::new();
    for alike in keys() {
        let mut set = [0; SET_BYTES];
        alike.iter().try_for_each(|&(_, container)| budget.spend(add(&mut set, container) / 32))?;
        let mut members = RoaringBitmap::from_lsb0_bytes(u32::from(alike[0].0) << 16, &set);
        // For exactly that many, roaring 0.11 keeps a bit set, but writes it under an array's header.
        if members.len() == ARRAY_UP_TO as u64 {
            members = members.iter().collect();
        }
        union |= &members;
    }
    let leaves = Leaves::from_bitmap(union, variable.size);
    Ok(Some(Support::single(frame, variable, leaves)))
}

/// Sets the container's members, and returns about how many bytes that touched.
fn add(set: &mut [u8; SET_BYTES], container: Container) -> usize {
    match container {
        Container::Array(members) => {
            for &member in members.as_chunks().0 {
                let member = u16::from_le_bytes(member);
                set[usize::from(member >> 3)] |= 1 << (member & 7);
            }
            members.len() + 32
        }
        Container::Set(bits) => {
            set.iter_mut().zip(bits).for_each(|(byte, bits)| *byte |= bits);
            SET_BYTES
        }
        Container::Runs(runs) => {
            for &[a, b, c, d] in runs.as_chunks().0 {
                let first = u16::from_le_bytes([a, b]);
                let last = first.saturating_add(u16::from_le_bytes([c, d]));
                let (low, high) = (u8::MAX << (first & 7), u8::MAX >> (7 - (last & 7)));
                match &mut set[usize::from(first >> 3)..=usize::from(last >> 3)] {
                    [start, middle @ .., end] => {
                        *start |= low;
                        middle.fill(u8::MAX);
                        *end |= high;
                    }
                    only => only[0] |= low & high,
                }
            }
            SET_BYTES
        }
    }
}
