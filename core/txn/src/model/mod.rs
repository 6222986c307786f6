//! What a server does: one [`Machine`] takes a state one turn further, at any level.

mod canonical;
mod clock;
mod commit;
mod connection;
pub mod cycles;
mod deadlock;
pub mod denial;
pub mod event;
mod heap;
mod in_place;
mod ledger;
mod locks;
pub mod note;
mod predicate;
mod private;
mod read_locks;
mod retry;
mod rows;
mod sequences;
mod ssi;
pub mod state;
mod steps;
mod timestamps;
mod xids;

use std::collections::BTreeSet;

pub use clock::ClockUse;
use denial::Denial;
use detprov_algebra::{Error, Result};
use event::Event;
pub use retry::Retries;
use state::{Session, Stamp, State, Wait};

use crate::backend::{Call, Observation};
use crate::context::{SearchContext, Unit};
use crate::conversation::Responder;
use crate::host::{Answer, LockTupleMode, Request, SqlState, Table, Version};
use crate::level::Level;
use crate::{Grain, Set, Txn};

/// Members that are explored together, and what their runs are known to depend on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Group {
    /// In order. A state has a session for each.
    pub members: Vec<usize>,
    /// The orders that can matter to its runs. Its states forget all others.
    pub orders: Set<Order>,
    /// Whether to take it that heap order matters in every table.
    pub keeps_heap_order: bool,
    /// What its runs look at of their backends.
    pub observed: BTreeSet<Observation>,
}

impl Group {
    /// The index of a member's session.
    pub fn seat_of(&self, member: usize) -> usize {
        self.members.partition_point(|&other| other < member)
    }

    /// Whether some run looks at a transaction id.
    pub fn keeps_xids(&self) -> bool {
        [Observation::Headers, Observation::Xids, Observation::Running]
            .iter()
            .any(|it| self.observed.contains(it))
    }

    pub fn keeps(&self, order: Order) -> bool {
        self.keeps_heap_order && matches!(order, Order::Rows(_) | Order::Scanners(_))
            || self.orders.contains(&order)
    }
}

/// An order that a server always has, and that seldom decides anything.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Order {
    /// Of different transactions' versions in a table's heap.
    Rows(Table),
    /// Of a transaction in SSI's lists of readers, among the others of this kind. It can decide which is doomed.
    Pivot(Txn),
    /// In which those transactions first scanned a table. A write puts them on its list in that order.
    Scanners(Table),
    /// Of transaction ids, which decides for which of a row's holders a transaction waits first.
    Xids,
}

/// Why a request gets no plain answer.
enum Halt {
    Wait(Wait),
    Pause,
    Fail(SqlState),
    Error(Error),
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        Self::Error(error)
    }
}

type Reaction<T> = std::result::Result<T, Halt>;

pub struct Machine<'m, 'a> {
    pub cx: &'m mut SearchContext<'a>,
    pub group: &'m Group,
    pub state: State,
    pub log: Vec<Event>,
    /// Values that `nextval` must give before it makes any of its own, last first.
    pub pinned: Vec<(u32, i64)>,
    /// What steps must be denied again, as they were in another run.
    pub denials: Vec<(u32, Denial)>,
    /// The transaction whose turn it is, and its session.
    me: Txn,
    at: usize,
    /// Whether the statement has had an answer in this turn. Until then it does not pause.
    answered: bool,
    next_position: u32,
    /// While a statement runs ahead of its pause: the state there, and the length of the log.
    paused: Option<Box<(State, usize)>>,
}

impl<'m, 'a> Machine<'m, 'a> {
    pub fn new(cx: &'m mut SearchContext<'a>, group: &'m Group, state: State) -> Self {
        let next_position = (state.heap.len() + state.ledger.writes.len()) as u32 + 1;
        let (log, pinned) = (Vec::new(), Vec::new());
        Self {
            cx,
            group,
            state,
            log,
            pinned,
            denials: Vec::new(),
            me: 0,
            at: 0,
            answered: false,
            next_position,
            paused: None,
        }
    }

    /// The state in which nothing has begun.
    pub fn initial(cx: &mut SearchContext, group: &Group) -> Result<State> {
        let session = |&member| Ok(Session { place: cx.start(member)?, ..Session::default() });
        Ok(State { sessions: group.members.iter().map(session).collect::<Result<_>>()?, ..State::default() })
    }

    /// The index of a member's session.
    pub fn seat(&self, member: usize) -> Option<usize> {
        self.group.members.binary_search(&member).ok()
    }

    /// The index of the session that runs a transaction of the group.
    pub fn seat_of(&self, txn: Txn) -> usize {
        self.group.seat_of(self.cx.workload.transaction(txn).member)
    }

    /// A session's current unit.
    pub fn unit(&self, seat: usize) -> &Unit {
        self.cx.unit(self.state.sessions[seat].place)
    }

    fn is_active(&self, txn: Txn) -> bool {
        self.state.sessions[self.seat_of(txn)].txn == Some(txn)
    }

    fn level(&self) -> &'a Level {
        self.cx.level_of(self.me)
    }

    fn session(&self) -> &Session {
        &self.state.sessions[self.at]
    }

    fn session_mut(&mut self) -> &mut Session {
        &mut self.state.sessions[self.at]
    }

    fn stamp(&self, command: u32) -> Stamp {
        Stamp { command, depth: self.session().depth, released: false }
    }

    fn take_position(&mut self) -> u32 {
        self.next_position += 1;
        self.next_position
    }

    /// At row grain, stops before a statement, or before a lock on a row that the transaction does not have yet.
    fn may_pause(&self, lock: Option<(Version, LockTupleMode)>) -> Reaction<()> {
        let pauses = self.cx.grain == Grain::Row && self.session().by_piece && self.answered;
        if pauses && lock.is_none_or(|(version, mode)| self.grip_on(version) < Some(mode)) {
            return Err(Halt::Pause);
        }
        Ok(())
    }

    fn react(&mut self, request: &Request) -> Reaction<Answer> {
        if let Some(verdict) = self.session_mut().verdict.take() {
            self.give_up(request);
            return Err(Halt::Fail(verdict));
        }
        if let Some(answer) = self.deny_again(request) {
            return Ok(answer);
        }
        let private = self.level().is_private();
        match request {
            Request::Insert(..) | Request::Boundary => self.may_pause(None)?,
            Request::Change(change) => self.may_pause(Some((change.old, change.mode)))?,
            Request::LockRow(lock) => self.may_pause(Some((lock.version, lock.mode)))?,
            _ => {}
        }
        Ok(match *request {
            Request::Lock(..) if private => Answer::Flag(true),
            Request::Lock(resource, mode, wait_policy) => {
                Answer::Flag(self.lock(resource, mode, wait_policy)?)
            }
            Request::Scan(scan, view) if private => self.scan_private(scan, view)?,
            Request::Scan(scan, view) => self.scan(scan, view)?,
            Request::Visible(table, version, view) if private => {
                Answer::Flag(self.is_visible_private(table, version, view)?)
            }
            Request::Visible(table, version, view) => Answer::Flag(self.is_visible(table, version, view)),
            Request::Insert(table, new, command) => Answer::Found(Some(self.insert(table, new, command)?)),
            Request::Change(change) if private => self.change_private(change)?,
            Request::Change(change) => self.change(change)?,
            Request::LockRow(lock) if private => {
                Answer::Row(self.attempt_private(lock.version, lock.command), lock.version)
            }
            Request::LockRow(lock) => self.lock_row(lock)?,
            Request::Probe(probe) if private => Answer::Found(self.probe_private(probe)?),
            Request::Probe(probe) => Answer::Found(self.probe(probe)?),
            Request::Follow(table, version) if private => Answer::Found(self.follow_private(table, version)?),
            Request::Follow(table, version) => Answer::Found(self.follow(table, version)),
            Request::NextValue(ref sequence) => Answer::Number(self.next_value(sequence)?),
            Request::CurrentValue(sequence) => Answer::Number(self.current_value(sequence)?),
            Request::LastSequence => Answer::Number(self.last_sequence()?.into()),
            Request::Backend(ref call) => self.call(call)?,
            ref notice => {
                self.heed(notice)?;
                Answer::Done
            }
        })
    }

    /// Acts on a request that has no answer.
    fn heed(&mut self, request: &Request) -> Reaction<()> {
        match *request {
            Request::Snapshot => self.take_snapshot()?,
            Request::Fetch(ref fetch) => self.advance_scan(fetch)?,
            Request::FetchOne(table, version, view, promotion) => {
                self.fetch_one(table, version, view, promotion)?
            }
            Request::InsertEntry(version, index, target) => self.insert_entry(version, index, target)?,
            Request::Retract(version) => self.retract(version),
            Request::Index(version, slot) => self.enter_index(version, slot),
            Request::SetValue(sequence, value, called) => self.set_value(sequence, value, called),
            Request::Enter => self.session_mut().depth += 1,
            Request::Release => self.release_to(self.session().depth - 1),
            Request::Undo => {
                self.undo(self.me, self.session().depth)?;
                self.session_mut().depth -= 1;
            }
            _ => {}
        }
        Ok(())
    }

    /// Records what a wait that ends in an error was for.
    fn give_up(&mut self, request: &Request) {
        match *request {
            Request::Lock(resource, mode, _) | Request::Backend(Call::Lock(resource, mode, _)) => {
                self.log.push(Event::Lock(resource, mode));
            }
            Request::Change(change) => self.settle_row(change.old, change.mode),
            Request::LockRow(lock) => self.settle_row(lock.version, lock.mode),
            _ => {}
        }
    }
}

impl<'a> Responder<'a> for Machine<'_, 'a> {
    fn cx(&mut self) -> &mut SearchContext<'a> {
        self.cx
    }

    fn writer(&self, version: Version) -> Option<Txn> {
        self.cx.origin(version).map(|origin| origin.txn)
    }

    fn look_ahead(&mut self) -> bool {
        let has_paused = self.log.last() == Some(&Event::Pauses);
        if has_paused {
            self.paused = Some(Box::new((self.state.clone(), self.log.len())));
            self.session_mut().by_piece = false;
        }
        has_paused
    }

    fn come_back(&mut self) {
        if let Some((state, length)) = self.paused.take().map(|paused| *paused) {
            self.state = state;
            self.log.truncate(length);
        }
    }

    fn respond(&mut self, request: &Request) -> Result<Option<Answer>> {
        let was_locked = self.is_locked(request);
        let answer = match self.react(request) {
            Ok(answer) => Some(answer),
            Err(Halt::Fail(error)) => Some(Answer::Fail(error)),
            Err(Halt::Error(error)) => return Err(error),
            Err(Halt::Wait(wait)) => {
                self.note_wait(request, &wait);
                self.wait(wait);
                None
            }
            Err(Halt::Pause) => {
                self.log.push(Event::Pauses);
                None
            }
        };
        answer.iter().for_each(|answer| self.log_denial(request, answer));
        if !self.group.observed.is_empty() {
            answer.iter().for_each(|answer| self.follow_xids(request, answer, was_locked));
            self.note_suspension(request, answer.is_none());
        }
        self.answered = true;
        Ok(answer)
    }
}
