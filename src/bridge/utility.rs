//! Statements that are not queries. Those about locks or the connection are modelled, and the rest are refused.

use std::ffi::{CStr, c_char};

use detprov_algebra::{Error, ErrorKind, Result};
use pgrx::pg_guard;
use pgrx::pg_sys::{self, Node, NodeTag, PlannedStmt};

use super::backend::{cursors, notify, prepared, settings, starts};
use super::hooks::EARLIER;
use super::{ddl, deferred, functions, guard, lock_table, run};
use crate::pg::ffi::standard_ProcessUtility;
use crate::pg::nodes::{self, items};
use crate::pg::text::from_server_cstr;

/// Refuses a utility statement unless it is modelled.
///
/// # Safety
/// The node is a statement.
pub unsafe fn check(statement: *mut Node) -> Result<()> {
    // SAFETY: as the caller promises, the node is a statement.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_LockStmt | NodeTag::T_ConstraintsSetStmt | NodeTag::T_CallStmt => Ok(()),
            NodeTag::T_VariableSetStmt | NodeTag::T_VariableShowStmt | NodeTag::T_DiscardStmt => Ok(()),
            NodeTag::T_NotifyStmt | NodeTag::T_ListenStmt | NodeTag::T_UnlistenStmt => Ok(()),
            NodeTag::T_PrepareStmt | NodeTag::T_ExecuteStmt | NodeTag::T_DeallocateStmt => Ok(()),
            NodeTag::T_DeclareCursorStmt | NodeTag::T_FetchStmt | NodeTag::T_ClosePortalStmt => Ok(()),
            NodeTag::T_DoStmt => {
                let options =
                    items::<pg_sys::DefElem>((*statement.cast::<pg_sys::DoStmt>()).args).into_iter();
                let mut languages =
                    options.filter(|&option| CStr::from_ptr((*option).defname) == c"language");
                match languages.next().map(|option| from_server_cstr(pg_sys::defGetString(option))) {
                    Some(language) if language != "plpgsql" => {
                        Err(guard::refusal(format!("a DO block in {language}")).hint("Write it in PL/pgSQL."))
                    }
                    _ => Ok(()),
                }
            }
            _ => {
                let error = guard::refusal(from_server_cstr(pg_sys::GetCommandTagName(
                    pg_sys::CreateCommandTag(statement),
                )));
                Err(error.hint(ddl::hint(statement).unwrap_or_else(|| rewrite_of(statement).to_owned())))
            }
        }
    }
}

/// What to do instead of a refused statement that locks no table which exists.
///
/// # Safety
/// The node is a statement.
unsafe fn rewrite_of(statement: *mut Node) -> &'static str {
    // SAFETY: a node is cast only to the type that its tag names.
    unsafe {
        match (*statement).type_ {
            NodeTag::T_CopyStmt if (*statement.cast::<pg_sys::CopyStmt>()).is_from => {
                "Write the rows as one INSERT with a VALUES list."
            }
            NodeTag::T_CopyStmt => "Read the rows with SELECT.",
            NodeTag::T_ExplainStmt => {
                "Write the statement without EXPLAIN if it has ANALYZE, and otherwise leave it out."
            }
            NodeTag::T_TransactionStmt => "Make it a statement of the script itself.",
            NodeTag::T_CreateStmt | NodeTag::T_CreateTableAsStmt => {
                "Make the table before you enumerate. For a temporary one, make an ordinary table for each connection."
            }
            _ => "Run it before you enumerate, and leave it out of the script.",
        }
    }
}

/// The hook. See `hooks` for why it has no guard.
pub unsafe extern "C-unwind" fn process(
    statement: *mut PlannedStmt,
    text: *const c_char,
    read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    destination: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    // SAFETY: these are the hook's own arguments.
    unsafe {
        let statement = if run::is_under_way() { intercept(statement, text, destination) } else { statement };
        if !statement.is_null() {
            let next = EARLIER.get().utility.unwrap_or(standard_ProcessUtility);
            next(statement, text, read_only, context, parameters, environment, destination, completion);
        }
        if let Some(done) = completion.as_ref().map(|done| (done.commandTag, done.nprocessed)) {
            run::with_current(|run| run.local.borrow_mut().backend.completion = Some(done));
        }
    }
}

/// The statement for PostgreSQL to run, or null if the model has run it.
#[pg_guard]
unsafe extern "C-unwind" fn intercept(
    statement: *mut PlannedStmt,
    text: *const c_char,
    destination: *mut pg_sys::DestReceiver,
) -> *mut PlannedStmt {
    run::with_asking(|run| {
        deferred::restore_timings();
        // SAFETY: it is a utility statement. A cached one is changed only in a copy.
        unsafe {
            let node = (*statement).utilityStmt;
            run.or_refuse(check(node));
            let is_step = !run.local.borrow().is_query
                && !std::mem::replace(&mut run.local.borrow_mut().backend.has_utility, true);
            match (*node).type_ {
                NodeTag::T_LockStmt => lock_table::execute(run, &*node.cast()),
                NodeTag::T_CallStmt => {
                    // Its arguments are evaluated without being planned.
                    let copy = nodes::copy(statement);
                    let call = &mut *(*(*copy).utilityStmt.cast::<pg_sys::CallStmt>()).funcexpr;
                    starts::reread_literals(run, call.args.cast(), text, false);
                    starts::prepare(run, call.args.cast(), false);
                    call.args = functions::substitute_in(run.bridge, call.args.cast()).cast();
                    guard::check_call(call.funcid);
                    return copy;
                }
                NodeTag::T_VariableSetStmt => settings::set(run, &mut *node.cast(), is_step),
                NodeTag::T_VariableShowStmt => settings::show(run, &*node.cast(), destination),
                NodeTag::T_NotifyStmt => {
                    let pg_sys::NotifyStmt { conditionname, payload, .. } = *node.cast();
                    let payload = if payload.is_null() { String::new() } else { from_server_cstr(payload) };
                    notify::notify(run, &from_server_cstr(conditionname), &payload);
                }
                NodeTag::T_ListenStmt | NodeTag::T_UnlistenStmt => {}
                NodeTag::T_PrepareStmt => prepared::prepare(run, statement, text),
                NodeTag::T_ExecuteStmt => return prepared::execute(run, statement, text),
                NodeTag::T_DeallocateStmt => prepared::deallocate(run, &*node.cast()),
                NodeTag::T_DiscardStmt => {
                    prepared::discard(run, (*node.cast::<pg_sys::DiscardStmt>()).target, is_step)
                }
                NodeTag::T_DeclareCursorStmt
                    if is_step
                        && run.context.is_implicit
                        && (*node.cast::<pg_sys::DeclareCursorStmt>()).options as u32
                            & pg_sys::CURSOR_OPT_HOLD
                            == 0 =>
                {
                    let message = "DECLARE CURSOR can only be used in transaction blocks";
                    crate::pg::error::raise(&Error::new(ErrorKind::Postgres(*b"25P01"), message));
                }
                NodeTag::T_FetchStmt => {
                    cursors::require(run, CStr::from_ptr((*node.cast::<pg_sys::FetchStmt>()).portalname));
                    return statement;
                }
                NodeTag::T_ClosePortalStmt => {
                    match (*node.cast::<pg_sys::ClosePortalStmt>()).portalname.as_ref() {
                        None => cursors::close_all(run),
                        Some(name) => {
                            cursors::require(run, CStr::from_ptr(name));
                            return statement;
                        }
                    }
                }
                NodeTag::T_ConstraintsSetStmt => {
                    run.local.borrow_mut().is_lasting = true;
                    return statement;
                }
                _ => return statement,
            }
            std::ptr::null_mut()
        }
    })
}
