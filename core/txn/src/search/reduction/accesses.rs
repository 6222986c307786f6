//! Listing what a turn touched.
//!
//! The list is made from the turn's requests and events. One of a kind that is not named here touches
//! everything, so a new kind of shared state is safe before this file knows of it.

use detprov_algebra::Result;

use super::dependence::{Access, Dependence, Horizon, Mover, Row, SetId};
use super::turn::{Taken, exchanges};
use crate::backend::{Call, Counter};
use crate::context::{SearchContext, Unit};
use crate::conversation::{Exchange, Node};
use crate::host::{
    Answer, LockTupleMode, LockWaitPolicy, Request, Resource, SqlState, Table, TmResult, Version, View,
};
use crate::level::{Protocol, Reads};
use crate::model::Group;
use crate::model::event::{Event, Fate};
use crate::model::state::State;
use crate::script::StepKind;
use crate::{Map, Set, Txn};

/// A turn with more requests or more holdings than this is taken to touch everything.
const MAX_ACCESSES: usize = 512;

/// Whether an event only remarks on the turn, and is no access.
pub fn is_remark(event: &Event) -> bool {
    matches!(
        event,
        Event::Note(_)
            | Event::Denied(_)
            | Event::Observes(_)
            | Event::OrderMatters(_)
            | Event::Labelled(..)
            | Event::Settled(..)
    )
}

/// Whether a call is about what its own connection keeps, and nothing else.
pub fn is_private(call: &Call) -> bool {
    matches!(
        call,
        Call::TransactionStart
            | Call::StatementStart
            | Call::Draw(..)
            | Call::Notify(_)
            | Call::Set(_)
            | Call::Settings
            | Call::Keep(..)
            | Call::Recall(_)
            | Call::DropPrepared
            | Call::DropSequences
    )
}

/// What a turn touched.
pub struct Touched {
    pub mover: Mover,
    /// Whether it made a request, or logged an event, of an unknown kind.
    pub is_unknown: bool,
    /// Whether it gave something up short of its transaction's end.
    pub releases_early: bool,
}

/// What a turn's requests touched, which is the same whenever it goes between the same two points.
#[derive(Clone, Copy)]
struct Asked {
    accesses: SetId,
    is_unknown: bool,
    releases: bool,
    /// Whether it entered an exception block.
    catches: bool,
    /// Whether a doomed transaction would fail only if it met a version, live or not.
    meets_dead_rows: bool,
    /// Whether it is a statement to which a locked row is not there.
    is_skipping: bool,
}

/// What a turn's events say.
#[derive(Default)]
struct Logged {
    list: Vec<Access>,
    is_unknown: bool,
    releases: bool,
    takes_snapshot: bool,
    /// Whether it did anything that a failure leaves behind, or that SSI knows others by.
    leaves_marks: bool,
    fate: Option<Fate>,
}

/// Lists the accesses of turns.
#[derive(Default)]
pub struct Recorder {
    pub dependence: Dependence,
    asked: Map<(Option<Node>, Node), Asked>,
    /// For the snapshot that a step took after so many requests, the number of the last request that used it.
    pub snapshot_uses: Map<(Txn, u32), Map<u32, u32>>,
    /// The locks that someone asks for without waiting.
    pub tried_locks: Set<Resource>,
    /// Whether an update moved a row to another partition.
    pub has_moved_rows: bool,
    /// Whether a row that `SKIP LOCKED` passes over is as good as one that is gone.
    pub ignores_skipped_rows: bool,
    /// Whether some transaction waits for a safe snapshot, and so for every other to end.
    has_deferrable: bool,
}

impl Recorder {
    pub fn new(cx: &SearchContext, group: &Group) -> Self {
        let mut txns = group.members.iter().flat_map(|&member| cx.workload.txns_of(member));
        Self {
            has_deferrable: txns.any(|txn| cx.workload.transaction(txn).header.deferrable),
            ..Self::default()
        }
    }

    /// What the turn of `seat` from `before` touched.
    pub fn record(
        &mut self,
        cx: &SearchContext,
        (before, seat): (&State, usize),
        taken: &Taken,
    ) -> Result<Touched> {
        let (session, after) = (&before.sessions[seat], &taken.state.sessions[seat]);
        let unit = cx.unit(session.place);
        let txn = unit.txn().expect("a session that moves has a transaction");
        let Logged { mut list, mut is_unknown, mut releases, takes_snapshot, mut leaves_marks, fate } =
            self.logged(cx, txn, &taken.log)?;
        releases |= matches!(unit, Unit::Step(_, step) if !matches!(step.kind, StepKind::Sql | StepKind::Savepoint(_)));
        if taken.state.xids.contains(&txn) && !before.xids.contains(&txn) {
            list.push(Access::TakeXid);
        }
        let serializable = before.serializable.get(&txn).filter(|_| session.txn.is_some());
        let is_doomed = serializable.is_some_and(|it| it.is_doomed());
        let mut accesses = SetId::EMPTY;
        if let Some(end) = taken.end {
            let start = session.running.as_ref().map(|running| running.node);
            let asked = self.asked(cx, (txn, seat), start, end)?;
            accesses = asked.accesses;
            is_unknown |= asked.is_unknown || is_doomed && asked.meets_dead_rows;
            (releases, leaves_marks) = (releases || asked.releases, leaves_marks || asked.catches);
            for exchange in exchanges(cx, start, end).take(MAX_ACCESSES) {
                self.row_request(cx, (before, txn), exchange, asked.is_skipping, &mut list)?;
            }
            match cx.conversations.pending(end) {
                Some(request) if taken.state.waiters.contains(&txn) => {
                    is_unknown |= !self.awaited(cx, txn, request, &mut list)?;
                }
                // A sleep that pauses notes the time.
                Some(Request::Backend(_)) => list.push(Access::Counter(Counter::Clock)),
                _ => {}
            }
        }
        if releases || fate.is_some() {
            is_unknown |= !self.holdings(cx, before, txn, fate == Some(Fate::Committed), &mut list)?;
        }
        let is_lost_reader = fate == Some(Fate::Aborted(SqlState::SERIALIZATION))
            && serializable.is_some_and(|it| !it.has_written() && !it.is_doomed())
            && session.depth == 0
            && session.prelude.is_empty()
            && !leaves_marks;
        if cx.level_of(txn).protocol == Protocol::Ssi {
            list.push(Access::Serializable);
        }
        if is_lost_reader {
            list.push(Access::LostReader);
        }
        list.push(Access::Turn);
        let listed = self.dependence.set(seat, if is_unknown { &[Access::Everything] } else { &list });
        let mover = Mover {
            seat,
            accesses: self.dependence.union(accesses, listed),
            keeps_snapshot: takes_snapshot || after.running.is_some(),
            is_lost: (is_doomed || is_lost_reader) && !self.has_deferrable,
        };
        let is_unknown = is_unknown || self.dependence.is_full();
        Ok(Touched { mover, is_unknown, releases_early: releases && fate.is_none() })
    }

    fn logged(&mut self, cx: &SearchContext, txn: Txn, log: &[Event]) -> Result<Logged> {
        let mut found = Logged {
            list: Vec::with_capacity(16),
            is_unknown: log.len() > MAX_ACCESSES,
            ..Logged::default()
        };
        for event in log.iter().take(MAX_ACCESSES) {
            let access = match *event {
                _ if is_remark(event) => continue,
                Event::Turn(..) | Event::Replied(..) | Event::Pauses | Event::Waits(_) => continue,
                // The requests say more about these.
                Event::Read(..) | Event::Row(..) => continue,
                // All serializable turns conflict as it is.
                Event::PredicateLock(_) | Event::PredicateCheck(_) => continue,
                Event::Write { table, old, new } | Event::Attempted { table, old, new } => {
                    found.leaves_marks |= matches!(event, Event::Write { .. });
                    for (version, is_new) in [(old, false), (new, true)] {
                        let Some(version) = version else { continue };
                        found.list.push(Access::Write(self.dependence.row(cx, table, version, is_new)?));
                    }
                    continue;
                }
                Event::Undo | Event::Failed(_) | Event::Unlocked => {
                    found.releases = true;
                    continue;
                }
                Event::Ended(ended, fate) if ended == txn => {
                    found.fate = Some(fate);
                    continue;
                }
                Event::Lock(resource, mode) => Access::Lock(resource, mode),
                Event::Sequence(sequence, _) => Access::Sequence(sequence),
                Event::Drew(counter, _) => Access::Counter(counter),
                Event::Snapshot => Access::Snapshot,
                Event::NearPivot => Access::NearPivot,
                _ => {
                    found.is_unknown = true;
                    break;
                }
            };
            found.takes_snapshot |= access == Access::Snapshot;
            found.leaves_marks |= !matches!(access, Access::Lock(Resource::Relation(_), _));
            found.list.push(access);
        }
        Ok(found)
    }

    fn asked(
        &mut self,
        cx: &SearchContext,
        (txn, seat): (Txn, usize),
        start: Option<Node>,
        end: Node,
    ) -> Result<Asked> {
        if let Some(&known) = self.asked.get(&(start, end)) {
            return Ok(known);
        }
        let skipping = if self.ignores_skipped_rows { skipping_scan(cx, start, end) } else { None };
        let mut list = Vec::new();
        let mut asked = Asked {
            accesses: SetId::EMPTY,
            is_unknown: exchanges(cx, start, end).nth(MAX_ACCESSES).is_some(),
            releases: false,
            catches: false,
            meets_dead_rows: false,
            is_skipping: skipping.is_some(),
        };
        for Exchange { step, from, request, .. } in exchanges(cx, start, end).take(MAX_ACCESSES) {
            if let Some(view) =
                view_of(request).filter(|view| view.latest || cx.level_of(txn).reads != Reads::Snapshot)
            {
                let last = self.snapshot_uses.entry((txn, step)).or_default().entry(view.taken).or_default();
                *last = cx.conversations.answers(from).max(*last);
            }
            asked.meets_dead_rows |= match request {
                Request::Scan(scan, _) => !cx.host.has_rows(scan.table),
                other => matches!(other, Request::Fetch(_)),
            };
            match (request, skipping) {
                (Request::Enter, _) => asked.catches = true,
                (Request::Release | Request::Undo | Request::Retract(_), _) => asked.releases = true,
                (&Request::Scan(scan, _), Some(point)) => {
                    list.push(self.dependence.skipping_scan(cx, scan, point)?)
                }
                (Request::LockRow(lock), Some(point)) => {
                    self.dependence.note_reached(point, lock.version.image)
                }
                // These depend on the state too. See `row_request`.
                (Request::Change(_) | Request::LockRow(_), _) => {}
                _ => asked.is_unknown |= !self.request(cx, txn, request, &mut list)?,
            }
        }
        asked.accesses = self.dependence.set(seat, &list);
        self.asked.insert((start, end), asked);
        Ok(asked)
    }

    /// Lists a request to lock or change a row, with whether the transaction had the row to itself before.
    fn row_request(
        &mut self,
        cx: &SearchContext,
        (before, txn): (&State, Txn),
        Exchange { request, answer, .. }: Exchange,
        is_skipping: bool,
        list: &mut Vec<Access>,
    ) -> Result<()> {
        let Some((table, version, mode)) = row_of(request) else { return Ok(()) };
        if is_skipping && matches!(answer, Answer::Row(TmResult::Skipped, _)) {
            return Ok(());
        }
        let mut held = before.row_locks.get(&cx.row(version)).into_iter().flatten();
        let is_held = held.any(|lock| lock.txn == txn && lock.mode >= LockTupleMode::NoKeyUpdate);
        let row = self.dependence.row(cx, table, version, false)?;
        list.push(Access::LockRow { row, mode, is_held });
        match (request, answer) {
            (Request::Change(change), _) => self.has_moved_rows |= change.moves,
            (_, &Answer::Row(_, newest)) if newest != version => {
                self.dependence.row(cx, table, newest, false)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Lists a request that waits, and says false if it is of an unknown kind.
    fn awaited(
        &mut self,
        cx: &SearchContext,
        txn: Txn,
        request: &Request,
        list: &mut Vec<Access>,
    ) -> Result<bool> {
        if let Some((table, version, mode)) = row_of(request) {
            let row = self.dependence.row(cx, table, version, false)?;
            list.extend([
                Access::LockRow { row, mode, is_held: false },
                Access::Queue(Resource::Tuple(row.first)),
            ]);
            return Ok(true);
        }
        match *request {
            Request::Lock(resource, mode, _) | Request::Backend(Call::Lock(resource, mode, _)) => {
                list.extend([Access::Lock(resource, mode), Access::Queue(resource)]);
                Ok(true)
            }
            Request::Probe(_) => self.request(cx, txn, request, list),
            _ => Ok(false),
        }
    }

    /// Lists what a request touches that no event tells of, and says false if that is not known.
    fn request(
        &mut self,
        cx: &SearchContext,
        txn: Txn,
        request: &Request,
        list: &mut Vec<Access>,
    ) -> Result<bool> {
        match *request {
            Request::Scan(scan, view) => {
                let is_fixed = cx.level_of(txn).reads == Reads::Snapshot && !view.latest;
                let horizon = if is_fixed { Horizon::Transaction } else { Horizon::Statement };
                list.push(self.dependence.read(cx, scan, horizon)?);
            }
            Request::Probe(probe) => {
                list.push(self.dependence.read(cx, probe.scan, Horizon::Uncommitted)?);
                if let Some(subject) = probe.subject {
                    list.push(Access::Write(self.dependence.row(cx, probe.scan.table, subject, true)?));
                }
            }
            Request::Visible(table, version, _)
            | Request::Follow(table, version)
            | Request::FetchOne(table, version, ..) => {
                list.push(Access::Inspect(self.dependence.row(cx, table, version, false)?));
            }
            Request::Lock(resource, _, wait_policy)
            | Request::Backend(Call::Lock(resource, _, wait_policy)) => {
                if wait_policy != LockWaitPolicy::Wait {
                    self.tried_locks.insert(resource);
                }
            }
            // Whether an index-only scan visits the heap depends on every write to the page.
            Request::Fetch(ref fetch) => return Ok(!fetch.skips_heap),
            Request::Backend(Call::Clock(_) | Call::Sleep { .. } | Call::Unlock(..) | Call::UnlockAll) => {}
            Request::Backend(ref call) => return Ok(is_private(call)),
            Request::Insert(..)
            | Request::InsertEntry(..)
            | Request::NextValue(..)
            | Request::SetValue(..) => {}
            Request::Snapshot | Request::CurrentValue(_) | Request::LastSequence | Request::Boundary => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Lists what a transaction had before the turn that gives it up, and says false if that is too much.
    fn holdings(
        &mut self,
        cx: &SearchContext,
        before: &State,
        txn: Txn,
        commits: bool,
        list: &mut Vec<Access>,
    ) -> Result<bool> {
        // What the commit's own deferred triggers wrote.
        for at in 0..if commits { list.len() } else { 0 } {
            if let Access::Write(row) = list[at] {
                list.push(Access::Publish(row));
            }
        }
        for (&version, tuple) in before.heap.iter() {
            let (made, ended) =
                (tuple.creator == Some(txn), tuple.ending.is_some_and(|it| it.txn == Some(txn)));
            if made || ended {
                let row = self.dependence.row(cx, tuple.table, version, made)?;
                list.push(if commits && made != ended { Access::Publish(row) } else { Access::Write(row) });
            }
            if list.len() > MAX_ACCESSES {
                return Ok(false);
            }
        }
        for (&first, locks) in before.row_locks.iter() {
            let Some(mode) = locks.iter().filter(|lock| lock.txn == txn).map(|lock| lock.mode).max() else {
                continue;
            };
            let is_replaced = list.iter().any(
                |it| matches!(*it, Access::Publish(Row { first: of, is_new: false, .. }) if of == first),
            );
            list.push(Access::UnlockRow { first, mode, is_replaced });
            if list.len() > MAX_ACCESSES {
                return Ok(false);
            }
        }
        list.extend(before.locks.claims_of(txn).map(|(resource, mode)| Access::Lock(resource, mode)));
        Ok(list.len() <= MAX_ACCESSES)
    }
}

/// The version that a request wants to lock or change, and the lock that it needs.
fn row_of(request: &Request) -> Option<(Table, Version, LockTupleMode)> {
    match *request {
        Request::Change(change) => Some((change.table, change.old, change.mode)),
        Request::LockRow(lock) => Some((lock.table, lock.version, lock.mode)),
        _ => None,
    }
}

fn view_of(request: &Request) -> Option<View> {
    match *request {
        Request::Scan(_, view) => Some(view),
        Request::Visible(_, _, view) => view,
        Request::Change(change) => change.crosscheck,
        _ => None,
    }
}

/// The point that asks for the scan, if the turn is a whole read committed statement that scans one table, and
/// does nothing with a row but lock it with `SKIP LOCKED`. To it, a row that another has locked is not there.
fn skipping_scan(cx: &SearchContext, start: Option<Node>, end: Node) -> Option<Node> {
    let (mut scan, mut locks) = (None, false);
    for exchange in exchanges(cx, start, end).take(MAX_ACCESSES) {
        match (exchange.request, exchange.answer) {
            (Request::Snapshot | Request::Lock(Resource::Relation(_), ..), _) => {}
            (Request::Backend(call), _) if is_private(call) => {}
            (Request::Scan(..), _) if scan.is_none() => scan = Some(exchange),
            (Request::LockRow(lock), Answer::Row(TmResult::Granted | TmResult::Skipped, _))
                if lock.wait_policy == LockWaitPolicy::Skip && lock.mode != LockTupleMode::KeyShare =>
            {
                locks = true;
            }
            _ => return None,
        }
    }
    let Exchange { txn, step, from, .. } = scan?;
    let (is_whole, level) = (start.is_none() && cx.conversations.pending(end).is_none(), cx.level_of(txn));
    let is_plain = level.reads == Reads::Statement && level.protocol == Protocol::Plain;
    (is_whole && is_plain && locks && cx.host.works_row_by_row(txn, step)).then_some(from)
}
