//! The functions that the model evaluates: sequences, advisory locks, clocks, random values, transaction ids,
//! settings and notifications.
//!
//! Before a query is planned, each call of one becomes a call of a stand-in, with its kind first. So does each
//! use of `ctid`, `xmin` or `xmax`, and each `WHERE CURRENT OF`.

use detprov_txn::backend::Call;
use detprov_txn::host::{Answer, LockMode, LockWaitPolicy, Request, Resource};
use pgrx::pg_sys::{self, Datum, Node, NodeTag, Oid, Query};
use pgrx::{AnyNumeric, FromDatum, IntoDatum, pg_guard};

use super::backend::xids::SystemColumn;
use super::backend::{clock, cursors, notify, random, settings, xids};
use super::guard::{Function, calls_any, is_pure};
use super::run::{self, Run};
use super::{Bridge, sequences};
use crate::pg::nodes::{self, cast, items};
use crate::pg::text::{Text, to_server};

/// The first member's `pg_backend_pid()`, which is above any that Linux gives.
const FIRST_PID: i32 = 5_000_001;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    NextValue,
    /// `nextval` for an identity column, which takes no privilege.
    Identity,
    CurrentValue,
    LastValue,
    SetValue,
    Lock(Scope, LockMode, LockWaitPolicy),
    Unlock(LockMode),
    UnlockAll,
    Clock,
    TimeOfDay,
    Sleep,
    SleepFor,
    SleepUntil,
    Random,
    RandomNormal,
    RandomBytes,
    Salt,
    /// Of that version.
    Uuid(u8),
    /// With whether it gives the transaction an id if it has none.
    Xid(bool),
    XidStatus,
    XidAge,
    Snapshot,
    Column(SystemColumn),
    /// The two halves of `WHERE CURRENT OF`: that the cursor is on a row, and that it is on this one.
    CursorHasRow,
    CursorIsOn,
    Pid,
    SetConfig,
    CurrentSetting,
    Notify,
}

/// What an advisory lock lasts for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Transaction,
    Session,
}

const SHARED: LockMode = LockMode(pg_sys::ShareLock as u8);
const EXCLUSIVE: LockMode = LockMode(pg_sys::ExclusiveLock as u8);

/// By function name. A kind is passed by its first place here. What is no function has no name.
const KINDS: &[(&str, Kind)] = &[
    ("", Kind::Identity),
    ("", Kind::Column(SystemColumn::Ctid)),
    ("", Kind::Column(SystemColumn::Xmin)),
    ("", Kind::Column(SystemColumn::Xmax)),
    ("", Kind::CursorHasRow),
    ("", Kind::CursorIsOn),
    ("nextval", Kind::NextValue),
    ("currval", Kind::CurrentValue),
    ("lastval", Kind::LastValue),
    ("setval", Kind::SetValue),
    ("pg_advisory_xact_lock", Kind::Lock(Scope::Transaction, EXCLUSIVE, LockWaitPolicy::Wait)),
    ("pg_advisory_xact_lock_shared", Kind::Lock(Scope::Transaction, SHARED, LockWaitPolicy::Wait)),
    ("pg_try_advisory_xact_lock", Kind::Lock(Scope::Transaction, EXCLUSIVE, LockWaitPolicy::Skip)),
    ("pg_try_advisory_xact_lock_shared", Kind::Lock(Scope::Transaction, SHARED, LockWaitPolicy::Skip)),
    ("pg_advisory_lock", Kind::Lock(Scope::Session, EXCLUSIVE, LockWaitPolicy::Wait)),
    ("pg_advisory_lock_shared", Kind::Lock(Scope::Session, SHARED, LockWaitPolicy::Wait)),
    ("pg_try_advisory_lock", Kind::Lock(Scope::Session, EXCLUSIVE, LockWaitPolicy::Skip)),
    ("pg_try_advisory_lock_shared", Kind::Lock(Scope::Session, SHARED, LockWaitPolicy::Skip)),
    ("pg_advisory_unlock", Kind::Unlock(EXCLUSIVE)),
    ("pg_advisory_unlock_shared", Kind::Unlock(SHARED)),
    ("pg_advisory_unlock_all", Kind::UnlockAll),
    ("clock_timestamp", Kind::Clock),
    ("timeofday", Kind::TimeOfDay),
    ("pg_sleep", Kind::Sleep),
    ("pg_sleep_for", Kind::SleepFor),
    ("pg_sleep_until", Kind::SleepUntil),
    ("random", Kind::Random),
    ("random_normal", Kind::RandomNormal),
    ("gen_random_bytes", Kind::RandomBytes),
    ("gen_salt", Kind::Salt),
    ("uuid_generate_v1", Kind::Uuid(1)),
    ("uuid_generate_v1mc", Kind::Uuid(1)),
    ("gen_random_uuid", Kind::Uuid(4)),
    ("uuid_generate_v4", Kind::Uuid(4)),
    ("uuidv4", Kind::Uuid(4)),
    ("uuid_generate_v7", Kind::Uuid(7)),
    ("uuidv7", Kind::Uuid(7)),
    ("pg_current_xact_id", Kind::Xid(true)),
    ("txid_current", Kind::Xid(true)),
    ("pg_current_xact_id_if_assigned", Kind::Xid(false)),
    ("txid_current_if_assigned", Kind::Xid(false)),
    ("pg_xact_status", Kind::XidStatus),
    ("txid_status", Kind::XidStatus),
    ("age", Kind::XidAge),
    ("pg_current_snapshot", Kind::Snapshot),
    ("txid_current_snapshot", Kind::Snapshot),
    ("pg_backend_pid", Kind::Pid),
    ("set_config", Kind::SetConfig),
    ("current_setting", Kind::CurrentSetting),
    ("pg_notify", Kind::Notify),
];

/// Whether the model evaluates a function of that name.
pub fn is_modelled(name: &str) -> bool {
    KINDS.iter().any(|(known, _)| *known == name)
}

/// Whether a plan is one row of expressions that do no more than read the clock or sleep. No other transaction can
/// tell when it runs.
///
/// # Safety
/// The plan is finished.
pub unsafe fn only_tells_time(bridge: &Bridge, statement: &pg_sys::PlannedStmt) -> bool {
    // SAFETY: `cast` tests a node's tag, and a stand-in's first argument is the constant that `stand_in` made.
    unsafe {
        let does_more = |node| match cast::<pg_sys::FuncExpr>(node)
            .filter(|call| call.funcid == bridge.stand_in)
        {
            Some(call) => {
                let (_, kind) = KINDS[(*items::<pg_sys::Const>(call.args)[0]).constvalue.value()];
                !matches!(kind, Kind::Clock | Kind::Sleep | Kind::SleepFor | Kind::SleepUntil)
            }
            None => {
                (*node).type_ == NodeTag::T_CoerceToDomain || calls_any(node, |function| !is_pure(function))
            }
        };
        items::<pg_sys::Plan>(statement.subplans).into_iter().chain([statement.planTree]).all(|plan| {
            let Some(result) = cast::<pg_sys::Result>(plan.cast()) else { return false };
            let expressions =
                [result.plan.targetlist.cast(), result.plan.qual.cast(), result.resconstantqual];
            result.plan.lefttree.is_null()
                && !expressions.into_iter().any(|tree| nodes::any(tree, &mut |node, _| does_more(node)))
        })
    }
}

/// A copy of a query that calls the stand-in.
///
/// # Safety
/// The query is analysed and rewritten.
pub unsafe fn substitute(bridge: &Bridge, query: *mut Query) -> *mut Query {
    // SAFETY: as the caller promises, the query is analysed and rewritten.
    unsafe { nodes::mutate_query(query, &mut |node, _| replacement(bridge, node)) }
}

/// The same for an expression or a list of them.
///
/// # Safety
/// The node is valid or null.
pub unsafe fn substitute_in(bridge: &Bridge, node: *mut Node) -> *mut Node {
    // SAFETY: as the caller promises, the node is valid or null.
    unsafe { nodes::mutate(node, &mut |node, _| replacement(bridge, node)) }
}

/// The query, or a copy in which the stand-in gives each `ctid`, `xmin`, `xmax` and `CURRENT OF`.
///
/// # Safety
/// The query is analysed and rewritten.
pub unsafe fn substitute_columns(bridge: &Bridge, query: *mut Query) -> *mut Query {
    // SAFETY: the caller's promise. The new variables are of the same relation as the old.
    unsafe {
        let column_of = |node| match i32::from(cast::<pg_sys::Var>(node)?.varattno) {
            pg_sys::SelfItemPointerAttributeNumber => Some(SystemColumn::Ctid),
            pg_sys::MinTransactionIdAttributeNumber => Some(SystemColumn::Xmin),
            pg_sys::MaxTransactionIdAttributeNumber => Some(SystemColumn::Xmax),
            _ => None,
        };
        if !nodes::any(query.cast(), &mut |node, _| {
            column_of(node).is_some() || (*node).type_ == NodeTag::T_CurrentOfExpr
        }) {
            return query;
        }
        nodes::mutate_query(query, &mut |node, _| {
            if cast::<pg_sys::FuncExpr>(node).is_some_and(|call| call.funcid == bridge.stable_stand_in) {
                return Some(nodes::copy(node));
            }
            if (*node).type_ == NodeTag::T_CurrentOfExpr {
                return Some(current_of(bridge, &*node.cast()));
            }
            let (column, given) = (column_of(node)?, node.cast::<pg_sys::Var>());
            let sibling = |number: i32, type_oid| {
                let var = &mut *nodes::copy(given);
                (var.varattno, var.varattnosyn, var.vartype) = (number as i16, number as i16, type_oid);
                std::ptr::from_mut(var).cast()
            };
            let table = sibling(pg_sys::TableOidAttributeNumber, pg_sys::OIDOID);
            let tid = sibling(pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID);
            Some(stand_in(
                bridge.stable_stand_in,
                Kind::Column(column),
                nodes::Type::of(node),
                vec![table, tid],
            ))
        })
    }
}

/// A condition that tests each row of a scan, where a server would fetch the cursor's by its place.
///
/// # Safety
/// The clause is analysed.
unsafe fn current_of(bridge: &Bridge, clause: &pg_sys::CurrentOfExpr) -> *mut Node {
    // SAFETY: the clause has a name, which is a C string, or else the number of a `refcursor` parameter.
    let name = || unsafe {
        if !clause.cursor_name.is_null() {
            let name = pg_sys::cstring_to_text(clause.cursor_name).into();
            return pg_sys::makeConst(pg_sys::REFCURSOROID, -1, Oid::INVALID, -1, name, false, false).cast();
        }
        let parameter = nodes::make::<pg_sys::Param>();
        (parameter.paramkind, parameter.paramid) = (pg_sys::ParamKind::PARAM_EXTERN, clause.cursor_param);
        (parameter.paramtype, parameter.paramtypmod, parameter.location) = (pg_sys::REFCURSOROID, -1, -1);
        std::ptr::from_mut(parameter).cast()
    };
    let column =
        |number: i32, type_oid| nodes::Type::plain(type_oid).var(clause.cvarno as usize, number as i16, 0);
    let table = column(pg_sys::TableOidAttributeNumber, pg_sys::OIDOID);
    let tid = column(pg_sys::SelfItemPointerAttributeNumber, pg_sys::TIDOID);
    let test = |kind, arguments| {
        stand_in(bridge.stable_stand_in, kind, nodes::Type::plain(pg_sys::BOOLOID), arguments)
    };
    let tests =
        vec![test(Kind::CursorHasRow, vec![name()]), test(Kind::CursorIsOn, vec![name(), table, tid])];
    // SAFETY: both are Boolean calls that have just been made.
    unsafe { nodes::conjunction(tests) }
}

fn constant(value: u32) -> *mut Node {
    // SAFETY: an OID is passed by value.
    unsafe { pg_sys::makeConst(pg_sys::OIDOID, -1, Oid::INVALID, 4, value.into(), false, true).cast() }
}

/// A call of a stand-in. The executor does not compare a call with the function's declaration.
fn stand_in(function: Oid, kind: Kind, result: nodes::Type, arguments: Vec<*mut Node>) -> *mut Node {
    let place = KINDS.iter().position(|(_, known)| *known == kind).expect("every kind is listed");
    let arguments = nodes::list([constant(place as u32)].into_iter().chain(arguments));
    let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
    // SAFETY: it only fills a new node.
    unsafe {
        pg_sys::makeFuncExpr(function, result.oid, arguments, result.collation, Oid::INVALID, form).cast()
    }
}

unsafe fn replacement(bridge: &Bridge, node: *mut Node) -> Option<*mut Node> {
    // SAFETY: the node is valid, and the function's row is pinned while it is read.
    unsafe {
        if let Some(identity) = cast::<pg_sys::NextValueExpr>(node) {
            let sequence = vec![constant(identity.seqid.to_u32())];
            return Some(stand_in(bridge.stand_in, Kind::Identity, nodes::Type::of(node), sequence));
        }
        let original = cast::<pg_sys::FuncExpr>(node)?;
        let function = Function::of(original.funcid);
        let &(_, kind) = KINDS.iter().find(|(name, _)| *name == function.name)?;
        let is_known = match kind {
            Kind::XidAge => original.funcid.to_u32() == pg_sys::F_AGE_XID,
            Kind::Uuid(_) => function.is_built_in || function.is_compiled() && function.arguments == 0,
            Kind::RandomBytes | Kind::Salt => function.is_compiled() && is_from_pgcrypto(original.funcid),
            _ => function.is_built_in,
        };
        if !is_known {
            return None;
        }
        let row = pg_sys::SearchSysCache1(pg_sys::SysCacheIdentifier::PROCOID as i32, original.funcid.into());
        let all = pg_sys::expand_function_arguments(original.args, false, original.funcresulttype, row);
        pg_sys::ReleaseSysCache(row);
        let mut arguments = items(substitute_in(bridge, all.cast()).cast());
        match kind {
            Kind::Salt => arguments.push(constant(original.funcid.to_u32())),
            Kind::Random => arguments.push(constant(original.funcresulttype.to_u32())),
            _ => {}
        }
        let is_stable = function.volatility == pg_sys::PROVOLATILE_STABLE;
        let function = if is_stable { bridge.stable_stand_in } else { bridge.stand_in };
        let call = stand_in(function, kind, nodes::Type::of(node), arguments);
        (*call.cast::<pg_sys::FuncExpr>()).location = original.location;
        Some(call)
    }
}

fn is_from_pgcrypto(function: Oid) -> bool {
    // SAFETY: catalog lookups.
    unsafe {
        let extension = pg_sys::getExtensionOfObject(pg_sys::ProcedureRelationId, function);
        extension != Oid::INVALID && extension == pg_sys::get_extension_oid(c"pgcrypto".as_ptr(), true)
    }
}

#[unsafe(no_mangle)]
extern "C" fn pg_finfo_modelled_call() -> &'static pg_sys::Pg_finfo_record {
    &pg_sys::Pg_finfo_record { api_version: 1 }
}

/// The stand-in. It is declared to take `internal`, so SQL cannot call it.
#[pg_guard]
#[unsafe(no_mangle)]
unsafe extern "C-unwind" fn modelled_call(call: pg_sys::FunctionCallInfo) -> Datum {
    // SAFETY: `replacement` made the call, with the arguments of the function that it stands in for.
    unsafe {
        let given = (*call).args.as_slice((*call).nargs as usize).iter();
        let arguments: Vec<_> = given.map(|argument| (!argument.isnull).then_some(argument.value)).collect();
        let kind = KINDS[arguments[0].map_or(0, Datum::value)].1;
        let text =
            |at: usize| arguments[at].and_then(|value| Text::from_datum(value, false)).map(|text| text.0);
        run::with_asking(|run| {
            let expression = cast::<pg_sys::FuncExpr>((*(*call).flinfo).fn_expr);
            run.local.borrow_mut().backend.sites.location = expression.map_or(-1, |it| it.location);
            // All but these two are strict.
            let result = match kind {
                Kind::SetConfig => {
                    let is_local = arguments[3].is_some_and(is_true);
                    settings::set_config(run, text(1), text(2), is_local).map(Text).into_datum()
                }
                Kind::Notify => {
                    notify::notify(run, &text(1).unwrap_or_default(), &text(2).unwrap_or_default());
                    VOID
                }
                _ => arguments[1..]
                    .iter()
                    .copied()
                    .collect::<Option<Vec<_>>>()
                    .and_then(|given| evaluate(run, kind, &given)),
            };
            (*call).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        })
    }
}

const VOID: Option<Datum> = Some(Datum::null());

fn is_true(value: Datum) -> bool {
    value.value() & 1 == 1
}

/// # Safety
/// The arguments are those of the kind's function, and then any that `replacement` adds.
unsafe fn evaluate(run: &Run, kind: Kind, arguments: &[Datum]) -> Option<Datum> {
    let number = |at: usize| arguments[at].value() as i64;
    let float = |at: usize| f64::from_bits(arguments[at].value() as u64);
    let oid = |at: usize| Oid::from(number(at) as u32);
    let key = || match arguments.len() {
        1 => Resource::Advisory(number(0), false),
        _ => Resource::Advisory(number(0) << 32 | number(1) & 0xffff_ffff, true),
    };
    // SAFETY: the caller's promise.
    let after = |time: i64, interval| unsafe {
        pgrx::direct_function_call_as_datum(
            pg_sys::timestamptz_pl_interval,
            &[Some(time.into()), Some(interval)],
        )
        .map_or(time, |sum| sum.value() as i64)
    };
    let sleep = |microseconds: f64| {
        clock::sleep(run, microseconds);
        VOID
    };
    match kind {
        Kind::NextValue | Kind::Identity => {
            sequences::next_value(run, oid(0), kind == Kind::NextValue).into_datum()
        }
        Kind::CurrentValue => sequences::current_value(run, oid(0)).into_datum(),
        Kind::LastValue => sequences::last_value(run).into_datum(),
        Kind::SetValue => {
            sequences::set_value(run, oid(0), number(1), arguments.get(2).copied().is_none_or(is_true))
                .into_datum()
        }
        Kind::Lock(scope, mode, wait_policy) => {
            let granted = match scope {
                Scope::Transaction => run.ask(Request::Lock(key(), mode, wait_policy)),
                Scope::Session => run.call(Call::Lock(key(), mode, wait_policy)),
            };
            (granted == Answer::Flag(true) && wait_policy == LockWaitPolicy::Skip).into_datum()
        }
        Kind::Unlock(mode) => (run.call(Call::Unlock(key(), mode)) == Answer::Flag(true)).into_datum(),
        Kind::UnlockAll => {
            run.call(Call::UnlockAll);
            VOID
        }
        Kind::Clock => clock::now(run).into_datum(),
        Kind::TimeOfDay => clock::time_of_day(run),
        Kind::Sleep => sleep(float(0) * 1e6),
        Kind::SleepFor => sleep(after(0, arguments[0]) as f64),
        Kind::SleepUntil => sleep(number(0).saturating_sub(clock::now(run)) as f64),
        Kind::Random => match oid(arguments.len() - 1) {
            pg_sys::FLOAT8OID => random::uniform(run).into_datum(),
            pg_sys::INT4OID => (random::between(run, (number(0) as i32).into(), (number(1) as i32).into())
                as i32)
                .into_datum(),
            pg_sys::INT8OID => random::between(run, number(0), number(1)).into_datum(),
            _ => {
                // SAFETY: the caller's promise.
                let [min, max] = [0, 1].map(|at| unsafe { AnyNumeric::from_datum(arguments[at], false) });
                random::between_numerics(run, &min?, &max?).into_datum()
            }
        },
        Kind::RandomNormal => random::normal(run, float(0), float(1)).into_datum(),
        Kind::RandomBytes => random::bytes(run, number(0) as i32).into_datum(),
        // SAFETY: the caller's promise.
        Kind::Salt => {
            unsafe { random::salt(run, oid(arguments.len() - 1), &arguments[..arguments.len() - 1]) }
                .into_datum()
        }
        Kind::Uuid(1) => random::uuid_v1(run).into_datum(),
        Kind::Uuid(7) => {
            random::uuid_v7(run, arguments.iter().copied().fold(clock::now(run), after)).into_datum()
        }
        Kind::Uuid(_) => random::uuid_v4(run).into_datum(),
        Kind::Xid(assigns) => xids::current(run, assigns).map(Datum::from),
        Kind::XidStatus => xids::status(run, number(0) as u64),
        Kind::XidAge => xids::age(run, number(0) as u32).into_datum(),
        Kind::Snapshot => Some(xids::snapshot(run)),
        // SAFETY: the caller's promise.
        Kind::Column(column) => xids::column(run, column, oid(0), unsafe { *arguments[1].cast_mut_ptr() }),
        Kind::CursorHasRow | Kind::CursorIsOn => {
            // SAFETY: `current_of` gave a `refcursor`, which is stored as text, and to the second a row's place.
            let (name, tid) = unsafe {
                (Text::from_datum(arguments[0], false)?, arguments.get(2).map(|tid| *tid.cast_mut_ptr()))
            };
            cursors::require_row(run, &to_server(&name));
            tid.is_none_or(|tid| cursors::is_on(run, &to_server(&name), oid(1), tid)).into_datum()
        }
        Kind::Pid => (FIRST_PID + run.context.member as i32).into_datum(),
        Kind::CurrentSetting => {
            // SAFETY: the caller's promise.
            let name = unsafe { Text::from_datum(arguments[0], false) }?;
            settings::current(run, &name, arguments.get(1).copied().is_some_and(is_true))
                .map(Text)
                .into_datum()
        }
        Kind::SetConfig | Kind::Notify => unreachable!("they take NULLs"),
    }
}
