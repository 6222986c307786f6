//! Supports and kprovs as bytes.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use num_bigint::BigUint;
use num_traits::{One, ToPrimitive};
use roaring::RoaringBitmap;
use rustc_hash::{FxHashMap, FxHashSet};

use super::bytes::{
    HEADER, Reader, fill_in_length, malformed, put_bytes, put_count, put_frame, put_length, put_number,
};
use super::monomials::{Factors, put_factors};
use crate::kprov::{MAX_COEFFICIENT_WORDS, Terms};
use crate::leaves::{MASK_LEAVES, Repr};
use crate::support::{Diagram, Frame, Nodes, Shape, Variable};
use crate::{
    Budget, Edge, Error, ErrorKind, Kprov, KprovSum, Leaves, Monomial, Result, SpaceId, Support, Target, Term,
};

/// Which of the two layouts a value has. They differ only in the sets of components of up to 64 leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As kept in a table, where those sets are bit masks. Reading trusts that `encode` wrote it.
    Stored,
    /// As sent to a client, where every set is a portable roaring bitmap. Reading checks everything.
    Wire,
}

const EMPTY: usize = 0;
const FULL: usize = 1;
pub(super) const FULL_DIAGRAM: &[u8] = &[FULL as u8];

impl SpaceId {
    /// Fails unless two encoded supports or kprovs are of one space.
    #[inline]
    pub fn require_same_in(left: &[u8], right: &[u8]) -> Result<()> {
        if left.first_chunk::<HEADER>().is_some_and(|header| right.first_chunk() == Some(header)) {
            return Ok(());
        }
        Err(Reader(left).identity()?.mixed_with(Reader(right).identity()?))
    }
}

impl Support {
    /// Appends the support to `out`.
    pub fn encode(&self, form: Form, out: &mut Vec<u8>, budget: &Budget) -> Result<()> {
        put_frame(out, &self.frame);
        put_diagram(out, self, form, budget)
    }

    /// Reads what `encode` wrote.
    pub fn decode(bytes: &[u8], form: Form, budget: &Budget) -> Result<Self> {
        let mut reader = Reader(bytes);
        let frame = reader.frame()?;
        diagram(reader, frame, form, budget)
    }
}

impl Kprov {
    /// Appends the kprov to `out`.
    pub fn encode(&self, form: Form, out: &mut Vec<u8>, budget: &Budget) -> Result<()> {
        put_frame(out, &self.frame);
        put_length(out, self.terms.len());
        self.terms.iter().try_for_each(|term| put_term(out, term, form, budget))
    }

    /// Reads what `encode` wrote.
    pub fn decode(bytes: &[u8], form: Form, budget: &Budget) -> Result<Self> {
        let mut reader = Reader(bytes);
        let frame = reader.frame()?;
        let mut terms = Terms::default();
        for _ in 0..reader.length()? {
            terms.push(term(&mut reader, &frame, form, budget)?);
        }
        reader.end()?;
        match form {
            Form::Stored => Ok(Self { frame, terms }),
            Form::Wire => KprovSum::checked(frame, terms, budget).map_err(as_malformed),
        }
    }
}

/// What the builders refuse as a bad argument is here a bad value.
fn as_malformed(error: Error) -> Error {
    if error.kind == ErrorKind::InvalidParameter { malformed(&error.message) } else { error }
}

pub(super) fn put_term(out: &mut Vec<u8>, term: &Term, form: Form, budget: &Budget) -> Result<()> {
    budget.spend(1 + term.monomial.factors().len())?;
    if put_factors(out, term.monomial.factors(), term.coefficient.is_one()) {
        put_coefficient(out, &term.coefficient);
    }
    put_sized_diagram(out, &term.support, form, budget)
}

pub(super) fn term(reader: &mut Reader, frame: &Frame, form: Form, budget: &Budget) -> Result<Term> {
    budget.tick()?;
    let mut factors = Factors::start(*reader)?;
    let mut monomial = Monomial::one();
    while let Some(factor) = factors.read()? {
        budget.tick()?;
        if factor.1 == 0 || monomial.0.last().is_some_and(|last| last.0 >= factor.0) {
            return Err(malformed("a monomial is not a list of rising tokens with exponents"));
        }
        monomial.0.push(factor);
    }
    *reader = factors.rest;
    let coefficient = if factors.is_general { coefficient(reader)? } else { BigUint::one() };
    Ok(Term {
        monomial,
        coefficient,
        support: diagram(Reader(reader.bytes()?), frame.clone(), form, budget)?,
    })
}

fn put_coefficient(out: &mut Vec<u8>, coefficient: &BigUint) {
    match coefficient.to_u64() {
        Some(small) => put_number(out, small),
        None => {
            out.push(0);
            put_bytes(out, &coefficient.to_bytes_le());
        }
    }
}

fn coefficient(reader: &mut Reader) -> Result<BigUint> {
    match reader.number()? {
        0 => match reader.bytes()? {
            bytes if bytes.len() > 8 * (MAX_COEFFICIENT_WORDS + 1) => {
                Err(malformed("a coefficient is too large"))
            }
            bytes => Ok(BigUint::from_bytes_le(bytes)),
        },
        small => Ok(small.into()),
    }
}

fn put_sized_diagram(out: &mut Vec<u8>, support: &Support, form: Form, budget: &Budget) -> Result<()> {
    let at = out.len();
    out.push(0);
    put_diagram(out, support, form, budget)?;
    let length = out.len() - at - 1;
    fill_in_length(out, at, length);
    Ok(())
}

pub(super) fn put_diagram(out: &mut Vec<u8>, support: &Support, form: Form, budget: &Budget) -> Result<()> {
    let nodes = support.node_count();
    put_length(out, if support.is_empty() { EMPTY } else { FULL + nodes as usize });
    let mut described = FxHashSet::default();
    for (number, node) in (0..).zip(support.nodes()) {
        put_number(out, node.component);
        if nodes == 1 || described.insert(node.component) {
            put_number(out, node.size);
            put_count(out, &node.variable.stride);
        }
        put_length(out, node.edges.len());
        for edge in node.edges {
            budget.spend(edge.leaves.cost())?;
            put_number(out, if let Target::Node(child) = edge.to { number - child } else { 0_u32 });
            match (&edge.leaves.0, form) {
                (Repr::Mask(mask), Form::Stored) => put_number(out, *mask),
                _ => put_bitmap(out, edge.leaves.to_bitmap()),
            }
        }
    }
    Ok(())
}

/// Members up to which a bitmap is cheap to unpack.
const UNPACK_UP_TO: u64 = 1 << 26;

fn put_bitmap(out: &mut Vec<u8>, mut bitmap: RoaringBitmap) {
    // Where runs and an array take the same room, `optimize` keeps what it finds. Unpacking first makes
    // equal sets give equal bytes.
    if bitmap.len() <= UNPACK_UP_TO {
        bitmap.remove_run_compression();
    }
    bitmap.optimize();
    put_length(out, bitmap.serialized_size());
    bitmap.serialize_into(out).expect("a vector takes any bytes");
}

/// Reads a stored diagram up to its set of leaves, if it has just one node.
pub(super) fn sole_node(reader: &mut Reader, frame: &Frame) -> Result<Option<Variable>> {
    let mut ahead = *reader;
    if ahead.number()? != FULL as u64 + 1 {
        return Ok(None);
    }
    let component = ahead.small()?;
    let variable = variable(&mut ahead, component, frame)?;
    if ahead.array()? != [1, 0] {
        return Err(malformed("a sole node does not have one edge, into the support"));
    }
    *reader = ahead;
    Ok(Some(variable))
}

/// The diagram that takes up all of `reader`.
pub(super) fn diagram(mut reader: Reader, frame: Frame, form: Form, budget: &Budget) -> Result<Support> {
    let sole = if form == Form::Stored { sole_node(&mut reader, &frame)? } else { None };
    let support = match sole {
        Some(variable) => {
            let edge = Edge { leaves: leaves(&mut reader, variable.size, form, budget)?, to: Target::Full };
            Support { frame, shape: Shape::Single(variable, edge) }
        }
        None => any_diagram(&mut reader, frame, form, budget)?,
    };
    reader.end().map(|()| support)
}

fn any_diagram(reader: &mut Reader, frame: Frame, form: Form, budget: &Budget) -> Result<Support> {
    let nodes = match reader.small()? as usize {
        EMPTY => return Ok(Support::constant(frame, false)),
        FULL => return Ok(Support::constant(frame, true)),
        more => more - FULL,
    };
    let mut diagram = Diagram::default();
    let mut variables = FxHashMap::default();
    for number in 0..nodes as u32 {
        let component = reader.small()?;
        let variable: &Variable = match variables.entry(component) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => unknown.insert(variable(reader, component, &frame)?),
        };
        let edges = reader.length()?;
        if edges == 0 {
            return Err(malformed("a node has no edge"));
        }
        for _ in 0..edges {
            diagram.edges.push(edge(reader, number, variable.size, form, budget)?);
        }
        diagram.nodes.push((variable.clone(), diagram.edges.len()));
    }
    match form {
        Form::Stored => Ok(Support { frame, shape: Shape::Many(Arc::new(diagram)) }),
        Form::Wire => rebuild(&diagram, frame, budget).map_err(as_malformed),
    }
}

fn variable(reader: &mut Reader, component: u32, frame: &Frame) -> Result<Variable> {
    let variable = Variable { component, size: reader.small()?, stride: reader.count()? };
    if variable.fits(frame) { Ok(variable) } else { Err(malformed("a component does not fit the space")) }
}

fn edge(reader: &mut Reader, node: u32, size: u32, form: Form, budget: &Budget) -> Result<Edge> {
    let to = match reader.small()? {
        0 => Target::Full,
        back => Target::Node(node.checked_sub(back).ok_or_else(|| malformed("an edge leads to no node"))?),
    };
    Ok(Edge { leaves: leaves(reader, size, form, budget)?, to })
}

fn leaves(reader: &mut Reader, size: u32, form: Form, budget: &Budget) -> Result<Leaves> {
    if size <= MASK_LEAVES && form == Form::Stored {
        budget.tick()?;
        return Ok(Leaves(Repr::Mask(reader.number()?)));
    }
    let mut bytes = reader.bytes()?;
    budget.spend(4 + bytes.len() / 32)?;
    let bitmap = match form {
        Form::Stored => RoaringBitmap::deserialize_unchecked_from(&mut bytes),
        Form::Wire => RoaringBitmap::deserialize_from(&mut bytes),
    };
    let bitmap = bitmap.ok().filter(|_| bytes.is_empty());
    let bitmap = bitmap.ok_or_else(|| malformed("a bitmap is not in roaring's portable format"))?;
    if bitmap.max() >= Some(size) {
        return Err(malformed("a bitmap holds a leaf that its component lacks"));
    }
    Ok(Leaves::from_bitmap(bitmap, size))
}

/// Checks a diagram from outside, and gives it its canonical form.
fn rebuild(diagram: &Diagram, frame: Frame, budget: &Budget) -> Result<Support> {
    let mut nodes = Nodes::default();
    let mut made: Vec<Target> = Vec::new();
    let mut edges = Vec::new();
    for node in (0..diagram.nodes.len() as u32).map(|node| diagram.node(node)) {
        edges.extend(node.edges.iter().map(|edge| Edge {
            leaves: edge.leaves.clone(),
            to: if let Target::Node(child) = edge.to { made[child as usize] } else { edge.to },
        }));
        made.push(nodes.make_checked(node.variable, &mut edges, budget)?);
    }
    nodes.extract(frame, made[made.len() - 1], budget)
}
