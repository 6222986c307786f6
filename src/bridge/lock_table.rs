//! `LOCK TABLE`, after `lockcmds.c`: the server's checks, and then the model's locks in place of real ones.

use detprov_algebra::{Error, ErrorKind};
use detprov_txn::host::LockWaitPolicy;
use pgrx::pg_sys::{self, LockStmt, Oid, Query, RangeTblEntry, RangeVar};

use super::run::Run;
use super::tables::{READING, descendants};
use crate::pg::error::raise;
use crate::pg::nodes::{self, cast, items};
use crate::pg::{catalog, versions};

/// `LockTableCommand`.
///
/// # Safety
/// The statement is as the grammar made it.
pub unsafe fn execute(run: &Run, statement: &LockStmt) {
    // SAFETY: the statement's list is of names, and each is looked up in the catalog.
    unsafe {
        for name in items::<RangeVar>(statement.relations) {
            let oid = pg_sys::RangeVarGetRelidExtended(name, READING, 0, None, std::ptr::null_mut());
            if !can_be_locked(oid) {
                let message =
                    format!("cannot lock relation \"{}\"", catalog::table_name(oid).unwrap_or_default());
                raise(&Error::new(ErrorKind::Postgres(*b"42809"), message));
            }
            lock(run, statement, (oid, (*name).inh), pg_sys::GetUserId(), &[]);
        }
    }
}

fn can_be_locked(relation: Oid) -> bool {
    matches!(
        catalog::relation_kind(relation),
        pg_sys::RELKIND_RELATION | pg_sys::RELKIND_PARTITIONED_TABLE | pg_sys::RELKIND_VIEW
    )
}

/// A relation, and whether its children are meant too.
type Named = (Oid, bool);

/// Locks a relation and what is under it, if `user` may. `views` are those that it was reached through.
fn lock(run: &Run, statement: &LockStmt, (relation, with_children): Named, user: Oid, views: &[Oid]) {
    pgrx::check_for_interrupts!();
    let (kind, mode) = (catalog::relation_kind(relation), statement.mode as u32);
    // SAFETY: catalog lookups of a relation that exists, or else an error.
    unsafe {
        pg_sys::check_stack_depth();
        let verdict = pg_sys::pg_class_aclcheck(relation, user, versions::privileges_to_lock(mode) as _);
        if verdict != pg_sys::AclResult::ACLCHECK_OK {
            pg_sys::aclcheck_error(
                verdict,
                pg_sys::get_relkind_objtype(kind as _),
                pg_sys::get_rel_name(relation),
            );
        }
    }
    let wait_policy = if statement.nowait { LockWaitPolicy::Fail } else { LockWaitPolicy::Wait };
    let family = if with_children { descendants(relation) } else { vec![relation] };
    family.into_iter().for_each(|member| run.lock_relation(member, mode as u8, wait_policy));
    if kind == pg_sys::RELKIND_VIEW {
        let (views, (named, user)) = ([views, &[relation]].concat(), read_view(relation));
        for inner in named.into_iter().filter(|(oid, _)| can_be_locked(*oid) && !views.contains(oid)) {
            lock(run, statement, inner, user, &views);
        }
    }
}

/// A view's relations in the order of `LockViewRecurse_walker`, and the user whose privileges on them count.
fn read_view(oid: Oid) -> (Vec<Named>, Oid) {
    let mut named = Vec::new();
    // SAFETY: it is a view, so its options are of this type, and its query is read while it is open.
    unsafe {
        let view = pg_sys::relation_open(oid, READING);
        nodes::visit(pg_sys::get_view_query(view).cast(), &mut |node, _| {
            let entries =
                cast::<Query>(node).map_or(Vec::new(), |query| items::<RangeTblEntry>(query.rtable));
            let relations = entries.into_iter().filter(|&it| (*it).rtekind == pg_sys::RTEKind::RTE_RELATION);
            named.extend(relations.map(|it| ((*it).relid, (*it).inh)));
        });
        let options = (*view).rd_options.cast::<pg_sys::ViewOptions>().as_ref();
        let is_invokers = options.is_some_and(|options| options.security_invoker);
        let user = if is_invokers { pg_sys::GetUserId() } else { (*(*view).rd_rel).relowner };
        pg_sys::relation_close(view, pg_sys::NoLock as i32);
        (named, user)
    }
}
