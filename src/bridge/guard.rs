//! What a statement may not do, because the model could not answer for it.

use std::ffi::c_void;
use std::fmt::Display;

use detprov_algebra::{Error, ErrorKind, Result};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, Oid, Query};

use super::{run, sizes};
use crate::pg::nodes::{self, Type, cast, items};
use crate::pg::text::from_server_cstr;

/// Built-in functions that are stable, but tell of the real backend. A name that ends in `_` is a prefix.
const REVEALING: [&str; 9] = [
    "txid_current",
    "txid_status",
    "pg_current_",
    "pg_xact_",
    "pg_stat_",
    "pg_backend_pid",
    "pg_cursor",
    "pg_prepared_statement",
    "pg_listening_channels",
];

/// What to do instead of `SET TRANSACTION SNAPSHOT`.
pub const SHARED_SNAPSHOT: &str = "Make the reads that share the snapshot one REPEATABLE READ transaction.";

/// The error for what is not modelled.
pub fn refusal(what: impl Display) -> Error {
    Error::new(ErrorKind::Unsupported, format!("{what} cannot be modelled"))
        .hint("detprov answers only where it can give exactly what a server would. See \"What is modelled\" in its manual.")
}

/// What the catalog says of a function.
pub struct Function {
    pub name: String,
    pub language: String,
    pub volatility: u8,
    pub is_built_in: bool,
    pub returns_set: bool,
    pub arguments: i16,
}

impl Function {
    pub fn of(oid: Oid) -> Self {
        // SAFETY: the entry is read while it is pinned.
        unsafe {
            let entry = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, oid.into());
            assert!(!entry.is_null(), "function {oid:?} does not exist");
            let form = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(entry);
            let function = Self {
                name: from_server_cstr(form.proname.data.as_ptr()),
                language: from_server_cstr(pg_sys::get_language_name(form.prolang, false)),
                volatility: form.provolatile as u8,
                is_built_in: oid.to_u32() < pg_sys::FirstNormalObjectId,
                returns_set: form.proretset,
                arguments: form.pronargs,
            };
            pg_sys::ReleaseSysCache(entry);
            function
        }
    }

    /// Whether all that it does goes through the hooks.
    fn is_transparent(&self) -> bool {
        matches!(self.language.as_str(), "sql" | "plpgsql")
    }

    pub fn is_compiled(&self) -> bool {
        matches!(self.language.as_str(), "c" | "internal")
    }

    fn is_revealing(&self) -> bool {
        let matches =
            |name: &&str| if name.ends_with('_') { self.name.starts_with(name) } else { self.name == *name };
        self.is_built_in && REVEALING.iter().any(matches)
    }

    /// What to do instead of calling it.
    fn rewrite(&self) -> &'static str {
        match self.name.as_str() {
            name if super::functions::is_modelled(name) => {
                "It is modelled in queries, defaults and functions. Move it from the constraint or the WHEN clause \
                 into a trigger function."
            }
            "setseed" => "Give detprov.enumerate() a seed instead.",
            "pg_export_snapshot" => SHARED_SNAPSHOT,
            "pg_lock_status" | "pg_blocking_pids" => {
                "Test for a lock with pg_try_advisory_lock(), NOWAIT or SKIP LOCKED."
            }
            _ => {
                "In its place, write the value to assume, or a PL/pgSQL function that does the same to your tables."
            }
        }
    }

    fn is_harmless(&self) -> bool {
        self.is_transparent()
            || self.is_built_in && self.name == "pg_is_in_recovery"
            || self.volatility == pg_sys::PROVOLATILE_IMMUTABLE
            || self.volatility == pg_sys::PROVOLATILE_STABLE && self.is_compiled() && !self.is_revealing()
    }
}

/// Refuses a function that is about to be called, unless its result follows from what the model knows.
#[pg_guard]
pub extern "C-unwind" fn check_call(oid: Oid) {
    run::with_asking(|run| {
        run.note_call(oid);
        // A routed row can break a check of its partition before it asks for anything.
        if run.is_live() {
            super::locks::lock_routed_partitions(run);
        }
        if oid == run.bridge.stand_in
            || oid == run.bridge.stable_stand_in
            || run.bridge.harmless.borrow().contains(&oid)
        {
            return;
        }
        let function = Function::of(oid);
        if !function.is_harmless() {
            run.refuse(refusal(format!("function {}()", function.name)).hint(function.rewrite()).detail(
                "Its result or its effect lies outside the tables, sequences and locks that the model keeps.",
            ));
        }
        run.or_refuse(run.bridge.toasting.note_function(&function));
        run.bridge.harmless.borrow_mut().insert(oid);
    })
}

/// Whether a function gives the same for the same arguments wherever it is evaluated, and does nothing else.
pub fn is_pure(oid: Oid) -> bool {
    let function = Function::of(oid);
    let reads_more = function.name == "current_setting"
        || function.name.contains("_to_xml")
        || sizes::tells_of_storage(&function);
    function.is_compiled()
        && (function.volatility == pg_sys::PROVOLATILE_IMMUTABLE
            || function.is_built_in && function.is_harmless() && !reads_more)
}

/// Whether a node itself calls a function that passes a test.
///
/// # Safety
/// The node is valid.
pub unsafe fn calls_any(node: *mut Node, test: fn(Oid) -> bool) -> bool {
    #[pg_guard]
    unsafe extern "C-unwind" fn apply(function: Oid, test: *mut c_void) -> bool {
        // SAFETY: the context is the test.
        unsafe { (*test.cast::<fn(Oid) -> bool>())(function) }
    }

    // SAFETY: the caller's promise.
    unsafe { pg_sys::check_functions_in_node(node, Some(apply), (&raw const test).cast_mut().cast()) }
}

/// A relation's triggers.
///
/// # Safety
/// It is open, and nothing invalidates it while they are read.
pub unsafe fn triggers<'a>(relation: pg_sys::Relation) -> &'a [pg_sys::Trigger] {
    // SAFETY: as the caller promises, it is open, and nothing invalidates it while they are read.
    unsafe {
        (*relation)
            .trigdesc
            .as_ref()
            .map_or(&[], |all| std::slice::from_raw_parts(all.triggers, all.numtriggers as usize))
    }
}

/// Refuses a write to a relation with a trigger that could do anything. No hook sees a trigger being called.
pub fn check_triggers(oid: Oid) -> Result<()> {
    // SAFETY: the functions are copied out while the relation is open.
    let functions: Vec<_> = unsafe {
        let relation = pg_sys::relation_open(oid, pg_sys::AccessShareLock as i32);
        let enabled = triggers(relation)
            .iter()
            .filter(|trigger| trigger.tgenabled as u8 != b'D' && !trigger.tgisinternal);
        let functions = enabled.map(|trigger| trigger.tgfoid).collect();
        pg_sys::relation_close(relation, pg_sys::NoLock as i32);
        functions
    };
    let is_known =
        |it: &Function| it.is_transparent() || it.is_built_in || it.is_compiled() && it.name == "moddatetime";
    match functions.into_iter().map(Function::of).find(|function| !is_known(function)) {
        Some(function) => {
            Err(refusal(format!("trigger function {}(), in language {},", function.name, function.language))
                .hint("Write it in PL/pgSQL, or disable the trigger if it does nothing to your tables."))
        }
        None => Ok(()),
    }
}

/// Refuses a temporary table or sequence that is about to be locked or changed.
pub fn check_shared(relation: Oid) -> Result<()> {
    // SAFETY: it looks up a relation that the statement has found already.
    let is_temporary = unsafe { pg_sys::get_rel_persistence(relation) } as u8 == pg_sys::RELPERSISTENCE_TEMP;
    let kind = match is_temporary.then(|| crate::pg::catalog::relation_kind(relation)) {
        None | Some(pg_sys::RELKIND_VIEW) => return Ok(()),
        Some(pg_sys::RELKIND_SEQUENCE) => "sequence",
        Some(_) => "table",
    };
    let name = crate::pg::catalog::table_name(relation).unwrap_or_default();
    Err(refusal(format!("changing or locking temporary {kind} \"{name}\""))
        .detail(format!("Each connection would have a {kind} of its own."))
        .hint(format!(
            "Make it an ordinary {kind}: one for all if it is to be shared, or else one for each connection."
        )))
}

/// Refuses a query that asks for more of a row's storage than the model keeps.
///
/// # Safety
/// The query is analysed and rewritten.
pub unsafe fn check_query(query: *mut Query) -> Result<()> {
    const HINT: &str =
        "Leave it out. The system columns that are modelled are ctid, xmin, xmax and tableoid.";
    let mut refused = None;
    // SAFETY: as the caller promises, the query is analysed and rewritten.
    unsafe {
        nodes::visit(query.cast(), &mut |node, _| match (*node).type_ {
            NodeTag::T_TableSampleClause => {
                refused = Some(("TABLESAMPLE", "Sample with WHERE random() < fraction instead."))
            }
            NodeTag::T_Var => match i32::from((*node.cast::<pg_sys::Var>()).varattno) {
                pg_sys::MinCommandIdAttributeNumber => refused = Some(("system column cmin", HINT)),
                pg_sys::MaxCommandIdAttributeNumber => refused = Some(("system column cmax", HINT)),
                _ => {}
            },
            _ => {}
        });
    }
    refused.map_or(Ok(()), |(what, hint)| Err(refusal(what).hint(hint)))
}

/// Whether a SELECT gives the same bag of rows in whatever order its tables are scanned.
///
/// # Safety
/// The query is analysed and rewritten.
pub unsafe fn ignores_order(query: *mut Query) -> bool {
    const COMMUTATIVE: [&str; 8] = ["count", "min", "max", "sum", "avg", "bool_and", "bool_or", "every"];
    // SAFETY: as the caller promises, the query is analysed and rewritten.
    unsafe {
        !nodes::any(query.cast(), &mut |node, _| {
            if let Some(query) = cast::<Query>(node) {
                let is_limited = !query.limitCount.is_null() || !query.limitOffset.is_null();
                return is_limited
                    || picks_among_equals(query)
                    || query.hasWindowFuncs
                    || query.hasDistinctOn
                    || query.hasModifyingCTE
                    || !query.rowMarks.is_null();
            }
            if let Some(aggregate) = cast::<pg_sys::Aggref>(node) {
                let function = Function::of(aggregate.aggfnoid);
                let rounds = [pg_sys::FLOAT4OID, pg_sys::FLOAT8OID].contains(&aggregate.aggtype);
                let picks =
                    !aggregate.aggdistinct.is_null() || ["min", "max"].contains(&function.name.as_str());
                let shows_pick = picks && function.name != "count" && !has_one_form(Type::of(node));
                return rounds
                    || shows_pick
                    || !function.is_built_in
                    || !COMMUTATIVE.contains(&function.name.as_str());
            }
            cast::<pg_sys::SubLink>(node)
                .is_some_and(|it| it.subLinkType == pg_sys::SubLinkType::ARRAY_SUBLINK)
                || calls_any(node, |function| !is_pure(function))
        })
    }
}

/// Whether a query is a plain `UPDATE`, `DELETE` or locking `SELECT` of one table. What it does with a row then
/// depends on nothing but the version that it locks.
///
/// # Safety
/// The query is analysed and rewritten.
pub unsafe fn works_row_by_row(query: *mut Query) -> bool {
    use pg_sys::CmdType::{CMD_DELETE, CMD_SELECT, CMD_UPDATE};
    // SAFETY: as the caller promises, the query is analysed and rewritten.
    unsafe {
        let own = &*query;
        let locks = matches!(own.commandType, CMD_UPDATE | CMD_DELETE)
            || own.commandType == CMD_SELECT && !own.rowMarks.is_null();
        let [entry] = items::<pg_sys::RangeTblEntry>(own.rtable)[..] else { return false };
        locks
            && (*entry).rtekind == pg_sys::RTEKind::RTE_RELATION
            && !(own.hasSubLinks || own.hasTargetSRFs || own.hasRowSecurity)
            && own.cteList.is_null()
            && own.limitOffset.is_null()
            && !nodes::any(query.cast(), &mut |node, _| calls_any(node, |function| !is_pure(function)))
    }
}

/// Whether equal values of a type are always written alike, as 1.0 and 1.00 are not.
fn has_one_form(of: Type) -> bool {
    use pg_sys::{BOOLOID, BYTEAOID, DATEOID, INT2OID, INT4OID, INT8OID, OIDOID, TIMEOID, UUIDOID};
    // SAFETY: catalog lookups.
    unsafe {
        match pg_sys::getBaseType(of.oid) {
            BOOLOID | INT2OID | INT4OID | INT8OID | OIDOID | BYTEAOID | UUIDOID | DATEOID | TIMEOID => true,
            pg_sys::TIMESTAMPOID | pg_sys::TIMESTAMPTZOID => true,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::NAMEOID => {
                of.collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(of.collation)
            }
            other => pg_sys::type_is_enum(other),
        }
    }
}

/// Whether a query's grouping, `DISTINCT` or set operation shows the first of several values that are equal but
/// not alike.
///
/// # Safety
/// The query is analysed.
unsafe fn picks_among_equals(query: &Query) -> bool {
    // SAFETY: the caller's promise. Each clause refers to an entry of the target list.
    unsafe {
        let clauses =
            [query.groupClause, query.distinctClause].map(|list| items::<pg_sys::SortGroupClause>(list));
        let mut keys =
            clauses.into_iter().flatten().map(|it| pg_sys::get_sortgroupclause_expr(it, query.targetList));
        keys.any(|key| !has_one_form(Type::of(key)))
            || nodes::any(query.setOperations, &mut |node, _| {
                cast::<pg_sys::SetOperationStmt>(node).is_some_and(|it| {
                    !it.groupClauses.is_null() && !nodes::set_types(it).into_iter().all(has_one_form)
                })
            })
    }
}
