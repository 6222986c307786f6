//! `nextval` and its kin: the server's checks, and then the model's sequence in place of the real one.

use std::ffi::CStr;
use std::ptr::null_mut;

use detprov_algebra::{Error, ErrorKind};
use detprov_txn::host::{Answer, Request, Sequence};
use pgrx::pg_sys::{self, Oid};

use super::reply::values_in;
use super::run::Run;
use crate::pg::catalog;
use crate::pg::error::raise;

/// A row of `pg_sequence`.
#[repr(C)]
struct Definition {
    relation: Oid,
    type_oid: Oid,
    start: i64,
    increment: i64,
    max: i64,
    min: i64,
    cache: i64,
    cycle: bool,
}

fn name(oid: Oid) -> String {
    catalog::table_name(oid).unwrap_or_default()
}

fn not_a_sequence(oid: Oid) -> Error {
    // Since 17 it is `sequence_open` that objects.
    let message = match pg_sys::PG_MAJORVERSION_NUM {
        ..17 => format!("\"{}\" is not a sequence", name(oid)),
        _ => format!("cannot open relation \"{}\"", name(oid)),
    };
    Error::new(ErrorKind::Postgres(*b"42809"), message)
}

/// A sequence as it stood when it was first used, for one who has any of these privileges on it.
fn open(run: &Run, oid: Oid, privileges: u32) -> Sequence {
    let known = run.bridge.sequences.borrow().get(&oid).copied();
    if known.is_none() && catalog::relation_kind(oid) != pg_sys::RELKIND_SEQUENCE {
        raise(&not_a_sequence(oid));
    }
    // SAFETY: a catalog lookup.
    if privileges != 0
        && unsafe { pg_sys::pg_class_aclcheck(oid, pg_sys::GetUserId(), privileges as _) }
            != pg_sys::AclResult::ACLCHECK_OK
    {
        raise(&Error::new(ErrorKind::Privilege, format!("permission denied for sequence {}", name(oid))));
    }
    if let Some(known) = known {
        return known;
    }
    run.or_refuse(super::guard::check_shared(oid));
    // SAFETY: the entry is read while it is pinned. A sequence is a heap with one row, of which `last_value`
    // and `is_called` are the first and the third column.
    let sequence = unsafe {
        let entry = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::SEQRELID as i32, oid.into());
        if entry.is_null() {
            raise(&not_a_sequence(oid));
        }
        let Definition { increment, max, min, cache, cycle, .. } = *pg_sys::heap_tuple_get_struct(entry);
        pg_sys::ReleaseSysCache(entry);
        let relation = pg_sys::relation_open(oid, pg_sys::AccessShareLock as i32);
        let slot = pg_sys::table_slot_create(relation, null_mut());
        let flags = pg_sys::ScanOptions::SO_TYPE_SEQSCAN;
        let scan = pg_sys::heap_beginscan(
            relation,
            &raw mut pg_sys::SnapshotAnyData,
            0,
            null_mut(),
            null_mut(),
            flags,
        );
        assert!(
            pg_sys::heap_getnextslot(scan, pg_sys::ScanDirection::ForwardScanDirection, slot),
            "a sequence has a row"
        );
        let row: Vec<_> =
            values_in(slot).into_iter().map(|value| value.map_or(0, pg_sys::Datum::value)).collect();
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::heap_endscan(scan);
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        Sequence {
            id: oid.to_u32(),
            position: (row[0] as i64, row[2] & 1 == 1),
            increment,
            bounds: (min, max),
            cache,
            cycle,
        }
    };
    run.bridge.sequences.borrow_mut().insert(oid, sequence);
    sequence
}

fn require_writable(function: &CStr) {
    // SAFETY: it only raises an error or not.
    unsafe { pg_sys::PreventCommandIfReadOnly(function.as_ptr()) };
}

fn number(answer: &Answer) -> i64 {
    let &Answer::Number(number) = answer else { unreachable!("a sequence gives a number") };
    number
}

pub fn next_value(run: &Run, oid: Oid, is_checked: bool) -> i64 {
    let sequence = open(run, oid, if is_checked { pg_sys::ACL_USAGE | pg_sys::ACL_UPDATE } else { 0 });
    require_writable(c"nextval()");
    number(&run.ask(Request::NextValue(Box::new(sequence))))
}

pub fn current_value(run: &Run, oid: Oid) -> i64 {
    number(&run.ask(Request::CurrentValue(open(run, oid, pg_sys::ACL_SELECT | pg_sys::ACL_USAGE).id)))
}

pub fn last_value(run: &Run) -> i64 {
    current_value(run, Oid::from(number(&run.ask(Request::LastSequence)) as u32))
}

pub fn set_value(run: &Run, oid: Oid, value: i64, is_called: bool) -> i64 {
    let Sequence { id, bounds: (min, max), .. } = open(run, oid, pg_sys::ACL_UPDATE);
    require_writable(c"setval()");
    if !(min..=max).contains(&value) {
        let message =
            format!("setval: value {value} is out of bounds for sequence \"{}\" ({min}..{max})", name(oid));
        raise(&Error::new(ErrorKind::OutOfRange, message));
    }
    run.ask(Request::SetValue(id, value, is_called));
    value
}
