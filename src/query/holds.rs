//! `detprov.holds`: where a Boolean query is true.

use detprov_algebra::{Error, ErrorKind, Result, Support};
use pgrx::{pg_extern, pg_sys};

use super::nodes::Type;
use super::pg::value::Value;
use crate::error::OrRaise;
use crate::limits::budget;
use crate::spaces::{self, Stored, required};
use crate::text::Text;
use crate::types::SqlSupport;

#[pg_extern(sql = false)]
fn holds(space: Option<Text>, query: Option<Text>) -> SqlSupport {
    let (space, query) = (required(space, "space"), required(query, "query"));
    SqlSupport(spaces::open(&space).and_then(|stored| support_of_truth(&stored, &query)).or_raise())
}

fn support_of_truth(stored: &Stored, query: &str) -> Result<Support> {
    let budget = budget();
    let rows = super::answer(stored, query, false, require_boolean, &budget)?.rows.rows;
    let anywhere = |truth: bool| {
        let rows = rows.iter().filter(|row| (row.values[0] == Value::boolean(true)) == truth);
        stored.space.union_all(rows.map(|row| row.support.clone()), &budget)
    };
    let is_true = anywhere(true)?;
    if is_true.intersects(&anywhere(false)?, &budget)? {
        return Err(Error::new(ErrorKind::Postgres(*b"21000"), "the query has rows that disagree")
            .detail("In some determination one row is true and another is not.")
            .hint("Say which you mean with bool_and() or bool_or()."));
    }
    Ok(is_true)
}

fn require_boolean(columns: &[(String, Type)]) -> Result<()> {
    let detail = match columns {
        // SAFETY: the type is one that the query has.
        [(_, kind)] if unsafe { pg_sys::getBaseType(kind.oid) } == pg_sys::BOOLOID => return Ok(()),
        [(_, kind)] => {
            format!("Its column is of type {}.", spaces::catalog::type_name(kind.oid, kind.typmod))
        }
        _ => format!("It has {} columns.", columns.len()),
    };
    Err(Error::new(ErrorKind::TypeMismatch, "the query must return one boolean column").detail(detail).hint(
        "To ask whether it has a row, write SELECT EXISTS (...). For its rows, use detprov.create_view().",
    ))
}
