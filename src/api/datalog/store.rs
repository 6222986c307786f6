//! Writes a solved program into its space: a relation for each predicate, the atoms and the tokens.

use std::borrow::Cow;

use detprov_algebra::{Budget, Error, ErrorKind, Result};
use detprov_datalog::{Atom, Atoms, Predicate, Sort, Symbol};
use itertools::Itertools;
use pgrx::pg_sys::{self, Datum};

use super::atoms::Listing;
use crate::pg::error::notice;
use crate::pg::limits::budget;
use crate::pg::{Column, text};
use crate::spaces::Stored;
use crate::types::OwnedVarlena;

/// Dropping a table takes three locks, and a server has room for about 7,800 by default.
const MAX_RELATIONS: usize = 2500;

/// A longer run of one predicate's facts is stored as a range of tokens, if it can be.
const LISTED_TOKENS: usize = 1000;

/// Whether there are so many predicates that those without arguments must go without relations.
fn check_predicate_count(atoms: &Atoms) -> Result<bool> {
    let with_arguments = atoms.predicates().filter(|predicate| predicate.signature().arity > 0).count();
    if with_arguments > MAX_RELATIONS {
        return Err(Error::new(ErrorKind::Limit, "the program has too many predicates")
            .detail(format!("It has {with_arguments} with arguments, and a space can hold {MAX_RELATIONS}."))
            .hint("Turn what tells them apart into an argument, as in p(1, X) for p1(X)."));
    }
    let has_too_many = atoms.predicates().count() > MAX_RELATIONS;
    if has_too_many {
        let detail =
            format!("The program has more than {MAX_RELATIONS} predicates. detprov.atoms() lists them all.");
        notice("predicates without arguments get no relation", &detail);
    }
    Ok(has_too_many)
}

fn has_relation(predicate: Predicate<'_>, has_too_many: bool) -> bool {
    !predicate.holds_terms() && (!has_too_many || predicate.signature().arity > 0)
}

/// Fills a space that was just made.
pub fn write(stored: &Stored, atoms: &Atoms) -> Result<()> {
    let budget = budget();
    let arities = atoms.predicates().counts_by(|predicate| &predicate.signature().name);
    let relation = |predicate: Predicate<'_>| {
        let signature = predicate.signature();
        if arities[&signature.name] > 1 { signature.to_string() } else { signature.name.to_string() }
    };
    let has_too_many = check_predicate_count(atoms)?;
    let mut listing = Listing::new(stored)?;
    for predicate in atoms.predicates() {
        let name = has_relation(predicate, has_too_many).then(|| relation(predicate));
        let written = name.iter().try_for_each(|name| write_relation(stored, name, predicate, &budget));
        written.and_then(|()| listing.add(predicate, name, &budget)).map_err(|error| atoms.advise(error))?;
    }
    listing.finish(stored)?;

    write_tokens(stored, atoms, relation, &budget)
}

fn write_tokens(
    stored: &Stored,
    atoms: &Atoms,
    relation: impl Fn(Predicate<'_>) -> String,
    budget: &Budget,
) -> Result<()> {
    stored.reserve_tokens((atoms.tokens().len() + atoms.own_tokens().len()) as u64)?;
    let mut listed = stored.token_writer()?;
    let facts = atoms.tokens().len() as u64;
    let tokens = atoms.tokens().chain(atoms.own_tokens());
    for ((_, are_own), run) in
        &tokens.chunk_by(|(token, fact)| (fact.predicate().signature(), *token > facts))
    {
        let mut run = run.peekable();
        let start = run.by_ref().take(LISTED_TOKENS).collect_vec();
        let predicate = start[0].1.predicate();
        let name = relation(predicate);
        // Where a row's polynomial holds its own tokens and no others, the row can stand for them.
        let has_rows = has_relation(predicate, true) && !stored.space.is_empty();
        if run.peek().is_some() && has_rows && (are_own || !predicate.has_rules()) {
            let (last, _) = run.last().expect("the run goes on");
            stored.derive_tokens(&name, start[0].0..last + 1, None)?;
            continue;
        }
        for (token, fact) in start.into_iter().chain(run) {
            budget.tick()?;
            listed.push(token, &name, &json(fact), None)?;
        }
    }
    listed.finish()
}

/// The name of the column for the argument at `index`.
pub fn column_name(index: usize) -> String {
    format!("arg{}", index + 1)
}

/// An argument as its column holds it.
enum Cell<'a> {
    Integer(i64),
    Text(Cow<'a, str>),
}

/// Strings lose their quotes only among themselves, so `a` and `"a"` never look alike in one column.
fn cells(atom: Atom<'_>) -> impl Iterator<Item = Cell<'_>> {
    atom.arguments().zip(atom.predicate().sorts()).map(|(term, sort)| match (term.symbol(), sort) {
        (Some(Symbol::Integer(integer)), Sort::Integer | Sort::BigInteger) => Cell::Integer(integer),
        (Some(Symbol::String(text)), Sort::String) | (Some(Symbol::Constant(text)), _) => {
            Cell::Text(text.into())
        }
        _ => Cell::Text(term.to_string().into()),
    })
}

fn write_relation(stored: &Stored, name: &str, predicate: Predicate<'_>, budget: &Budget) -> Result<()> {
    let column = |(index, sort): (usize, &Sort)| {
        let type_oid = match sort {
            Sort::Integer => pg_sys::INT4OID,
            Sort::BigInteger => pg_sys::INT8OID,
            Sort::String | Sort::Term => pg_sys::TEXTOID,
        };
        Column::new(column_name(index), type_oid)
    };
    let columns = predicate.sorts().iter().enumerate().map(column).collect_vec();
    let mut writer = stored.create_base_relation(name, &columns)?;
    let (mut values, mut texts) = (Vec::new(), Vec::new());
    for atom in predicate.atoms() {
        values.clear();
        texts.clear();
        for cell in cells(atom) {
            values.push(Some(match cell {
                Cell::Integer(integer) => Datum::from(integer),
                Cell::Text(text) => {
                    texts.push_mut(OwnedVarlena::of(text::to_server(&text).as_bytes())?).borrow()
                }
            }));
        }
        match atom.kprov(budget)? {
            Some(kprov) => writer.push(&values, &kprov)?,
            None => writer.push_support(&values, atom.support())?,
        }
    }
    writer.finish().map(drop)
}

/// A fact's row, as `to_jsonb` would give it.
fn json(fact: Atom<'_>) -> String {
    let members = cells(fact).enumerate().format_with(",", |(index, cell), write| match cell {
        Cell::Integer(integer) => write(&format_args!("\"{}\":{integer}", column_name(index))),
        Cell::Text(text) => write(&format_args!("\"{}\":{}", column_name(index), serde_json::json!(text))),
    });
    format!("{{{members}}}")
}
