//! Dynamic partial-order reduction: a graph with every way to end, and few of the runs.
//!
//! From each state the search follows only a *persistent set* of members (Godefroid, 1996): whatever the others
//! do first is independent of these members' next turns. It learns what the others can do from the graph itself.
//! Each state has a *summary* of all the accesses below it, as in stateful DPOR (Yang and others, SPIN 2008).
//! The search follows one turn to the bottom, adds each member with an access in the summary that conflicts with
//! it, and goes on until no member is added.
//!
//! Why that is enough: take a run in which members outside the set move first, and its first turn that conflicts
//! with a turn t of the set. All before it commute with t. So there is a run that begins with t, and in which
//! that member makes the same request. That request is in the summary, so the member is in the set after all.
//!
//! Waits add two rules. Those whom a turn wakes go on at once, so their turns count as part of it. And a member
//! that waits brings into the set those whom it waits for. No outsider can then wake it, or close a cycle with it.

use detprov_algebra::{DeferredDrop, Result, Sharded};
use smallvec::SmallVec;

use super::accesses::Recorder;
use super::cache::{self, Cache, Prints};
use super::dependence::{Mover, Seats, SetId, seats};
use super::turn::{self, Action, Taken, Trail};
use super::waits::PutOff;
use super::{Searched, Stop};
use crate::context::{Place, SearchContext};
use crate::model::event::Event;
use crate::model::state::State;
use crate::model::{Group, Machine};
use crate::search::footprint::Footprints;
use crate::search::graph::{self, Edge, Graph, Node, Tables};
use crate::search::moves::{self, Move};
use crate::txn_set::TxnSet;
use crate::{Map, Txn};

/// From this many states on, the search checks its guesses each time that their number has doubled.
const FIRST_CHECK: u32 = 64;

/// What is kept of a state.
#[derive(Clone, Copy)]
pub struct Outline {
    /// The seats that can move.
    pub movers: Seats,
    /// Those of its persistent set whose turns would wait, and were put off.
    pub blocked: Seats,
    /// Whether the movers go on after a wait.
    pub are_resuming: bool,
    /// Whether its persistent set is one turn, which neither waits nor wakes anyone.
    pub is_lone: bool,
    /// The seat whose wait is to end in an error.
    pub victim: Option<u8>,
    progress: Progress,
}

impl Outline {
    pub fn action(&self, seat: usize) -> Action {
        if self.are_resuming { Action::Resume(seat as u8) } else { Action::Turn(seat as u8) }
    }
}

#[derive(Clone, Copy)]
enum Progress {
    Unexplored,
    OnPath,
    /// With its summary.
    Explored(SetId),
}

/// A turn that has been tried from the state of a frame.
#[derive(Clone, Copy)]
struct Tried {
    mover: Mover,
    /// The seats that it waits for.
    awaited: Seats,
    /// Where it leads and how, unless it was put off.
    edge: Option<(Edge, Action)>,
}

/// A member's place, and whether SSI has met a committed writer of what it read. How many members a turn needs
/// beside it mostly depends on these.
type Situation = (Place, bool);

/// A state on the path from the start.
struct Frame {
    node: u32,
    /// The persistent set so far, and those of it that have been tried.
    chosen: Seats,
    done: Seats,
    tried: SmallVec<[Tried; 2]>,
    /// Each seat that waits, with those that can end its wait.
    waiters: Vec<(usize, Seats)>,
    /// That of the first member chosen.
    seed: Situation,
    prints: Prints,
}

/// The reduced search of one group.
pub struct Search<'r, 'a> {
    pub cx: &'r mut SearchContext<'a>,
    pub group: &'r Group,
    /// A node has edges once it is explored: those of its persistent set.
    pub graph: Graph,
    pub outlines: Vec<Outline>,
    /// The action of each edge.
    actions: Vec<Action>,
    /// For each state in which members go on after a wait: the seats that those turns depend on.
    resumed: Sharded<u32, Seats>,
    max_states: usize,
    cache: Cache,
    /// The fingerprints of the newest node's state.
    newest: Prints,
    /// Whether only the results of its paths count, and not their events.
    is_guide: bool,
    recorder: Recorder,
    footprints: &'r mut Footprints,
    /// How many of the graph's logs the footprints have.
    absorbed: usize,
    /// `None` if waits are states like any other.
    put_off: Option<PutOff>,
    /// How large the set grew when a member in a situation was last chosen first.
    breadth: Map<Situation, u32>,
}

impl<'r, 'a> Search<'r, 'a> {
    /// One whose paths are real runs. Each run has the events of one of them, in another order.
    pub fn exact(
        cx: &'r mut SearchContext<'a>,
        footprints: &'r mut Footprints,
        group: &'r Group,
        max_states: usize,
    ) -> Self {
        Self {
            recorder: Recorder::new(cx, group),
            cx,
            footprints,
            absorbed: 0,
            group,
            graph: Graph::default(),
            outlines: Vec::new(),
            actions: Vec::new(),
            resumed: Sharded::default(),
            max_states,
            cache: Cache::default(),
            newest: Prints::default(),
            is_guide: false,
            put_off: None,
            breadth: Map::default(),
        }
    }

    /// One in which each run has the results of some path.
    pub fn as_guide(
        cx: &'r mut SearchContext<'a>,
        footprints: &'r mut Footprints,
        group: &'r Group,
        puts_off_waits: bool,
    ) -> Self {
        let mut search = Self::exact(cx, footprints, group, usize::MAX);
        (search.is_guide, search.recorder.ignores_skipped_rows) = (true, true);
        search.put_off = puts_off_waits.then(PutOff::default);
        search
    }

    pub fn puts_off_waits(&self) -> bool {
        self.put_off.as_ref().is_some_and(|put_off| !put_off.is_empty())
    }

    /// Whether the graph alone cannot tell what stands for a real turn that waits.
    pub fn has_hidden_waits(&self) -> bool {
        self.put_off.as_ref().is_some_and(PutOff::hides_waits)
    }

    /// Explores from the start, which becomes node 0.
    pub fn explore_all(&mut self) -> Searched<()> {
        let mut start = Machine::initial(self.cx, self.group)?;
        let node = self.node(&mut start)?;
        self.explore(node, start, 0)?;
        self.confirm()?;
        self.put_off.take_if(|put_off| put_off.is_empty());
        Ok(())
    }

    /// Checks the guesses that the search rests on against all that it has seen.
    pub fn confirm(&mut self) -> Searched<()> {
        for log in &self.graph.logs[std::mem::replace(&mut self.absorbed, self.graph.logs.len())..] {
            self.footprints.absorb(self.cx, log)?;
        }
        if self.footprints.describe(&self.group.members) != *self.group {
            return Err(Stop::GroupChanged);
        }
        let Some(put_off) = &mut self.put_off else { return Ok(()) };
        if put_off.holds(self.cx, &self.recorder, &self.graph.logs)? { Ok(()) } else { Err(Stop::NeedsWaits) }
    }

    /// The node of a state. The state is only borrowed, and is the same afterwards.
    pub fn node(&mut self, state: &mut State) -> Searched<u32> {
        let fresh = self.graph.nodes.len() as u32;
        let prints = Prints::of(self.cx, self.group, state, !self.is_guide);
        let node = self.cache.node(self.cx, &prints, fresh)?;
        if node != fresh {
            return Ok(node);
        }
        self.newest = prints;
        graph::count_state(self.cx);
        let machine = Machine::new(self.cx, self.group, std::mem::take(state));
        let moves = moves::moves(&machine, None)?;
        *state = machine.state;
        let (mut movers, are_resuming) = (0, matches!(moves.first(), Some(Move::Resume(_))));
        for chosen in &moves {
            let (Move::Turn(seat) | Move::Resume(seat)) = chosen else { return Err(Stop::Irreducible) };
            movers |= 1 << seat;
        }
        let tables = if moves.is_empty() && !self.is_guide {
            self.graph.tables.insert_full(Tables::of(self.cx, state)).0
        } else {
            0
        };
        self.graph.nodes.push(Node { tables: tables as u32, ..Node::default() });
        self.outlines.push(Outline {
            movers,
            blocked: 0,
            are_resuming,
            is_lone: false,
            victim: state
                .sessions
                .iter()
                .position(|session| session.verdict.is_some())
                .map(|seat| seat as u8),
            progress: if moves.is_empty() { Progress::Explored(SetId::EMPTY) } else { Progress::Unexplored },
        });
        if self.graph.nodes.len() > self.max_states {
            return Err(Stop::TooManyStates);
        } else if fresh >= FIRST_CHECK && fresh.is_power_of_two() {
            self.confirm()?;
        }
        Ok(node)
    }

    pub fn is_explored(&self, node: u32) -> bool {
        matches!(self.outlines[node as usize].progress, Progress::Explored(_))
    }

    /// The edges of a node, each with its action.
    pub fn edges(&self, node: u32) -> impl Iterator<Item = (Edge, Action)> {
        self.graph.nodes[node as usize].edges.clone().map(|at| self.edge_at(at))
    }

    /// The edge at a place in the graph's list, with its action.
    pub fn edge_at(&self, at: u32) -> (Edge, Action) {
        (self.graph.edges[at as usize], self.actions[at as usize])
    }

    /// Gives edges to a node and to all below it. `last` is the seat that moved to get there.
    pub fn explore(&mut self, node: u32, mut state: State, last: usize) -> Searched<()> {
        let mut path = DeferredDrop::<Vec<Frame>>::default();
        path.extend(self.enter(node, &mut state, last)?);
        let mut trail = Trail::new(state);
        while let Some(depth) = path.len().checked_sub(1) {
            let frame = &mut path[depth];
            let Some(action) = self.next_action(frame)? else {
                self.leave(frame)?;
                path.pop();
                trail.pop();
                continue;
            };
            let before = trail.state(self.cx, self.group, depth)?;
            if let Some((to, mut state)) = self.try_action(frame, before, action)?
                && let Some(next) = self.enter(to, &mut state, action.seat())?
            {
                path.push(next);
                trail.push(action, Some(state));
            }
        }
        Ok(())
    }

    /// The frame of a state that is yet to be explored. The state is only borrowed.
    fn enter(&mut self, node: u32, state: &mut State, last: usize) -> Searched<Option<Frame>> {
        let outline = self.outlines[node as usize];
        match outline.progress {
            Progress::Explored(_) => return Ok(None),
            Progress::OnPath => return Err(Stop::Irreducible),
            Progress::Unexplored => self.outlines[node as usize].progress = Progress::OnPath,
        }
        // Any member may be first. The best is one that needs no company, and then one that is under way.
        let situation = |seat: usize| {
            let session = &state.sessions[seat];
            (session.place, session.txn.is_some_and(|txn| state.is_endangered(txn)))
        };
        let breadth = |seat| self.breadth.get(&situation(seat)).copied().unwrap_or(1);
        let first = seats(outline.movers).min_by_key(|&seat| (breadth(seat), seat != last)).unwrap_or(0);
        let seed = situation(first);
        // Whether a member that has failed may try again can depend on what any other does.
        let needs_all = outline.are_resuming || state.sessions.iter().any(|it| it.tries.has_failed());
        let chosen = if needs_all { outline.movers } else { 1 << first };
        let waiters = if outline.are_resuming { Vec::new() } else { self.waiters(state) };
        let prints = match node as usize + 1 == self.outlines.len() {
            true => std::mem::take(&mut self.newest),
            false => Prints::default(),
        };
        Ok(Some(Frame { node, seed, prints, chosen, done: 0, tried: SmallVec::new(), waiters }))
    }

    fn waiters(&mut self, state: &mut State) -> Vec<(usize, Seats)> {
        if state.waiters.is_empty() {
            return Vec::new();
        }
        let machine = Machine::new(self.cx, self.group, std::mem::take(state));
        let awaited: Vec<_> =
            machine.state.waiters.iter().map(|&txn| (txn, machine.awaited_by(txn))).collect();
        *state = machine.state;
        awaited.iter().map(|(txn, others)| (self.seat_of(*txn), self.seats_of(others))).collect()
    }

    fn seat_of(&self, txn: Txn) -> usize {
        self.group.seat_of(self.cx.workload.transaction(txn).member)
    }

    fn seats_of(&self, txns: &TxnSet) -> Seats {
        txns.iter().fold(0, |set, txn| set | 1 << self.seat_of(txn))
    }

    /// The next thing to try from a state, or `None` once its set is persistent.
    fn next_action(&mut self, frame: &mut Frame) -> Result<Option<Action>> {
        let outline = self.outlines[frame.node as usize];
        if frame.chosen == frame.done && frame.chosen != outline.movers {
            frame.chosen |= frame.movers_behind(self.rivals(frame)?, outline.movers);
        }
        if let Some(seat) = seats(frame.chosen & !frame.done).next() {
            frame.done |= 1 << seat;
            return Ok(Some(outline.action(seat)));
        }
        // Any member of a cycle of waits that were put off can be the last to begin, and so the victim.
        let awaited =
            |seat: &usize| seats(frame.tried.iter().find(|it| it.mover.seat == *seat)?.awaited).next();
        let is_on_cycle = |seat: &usize| {
            std::iter::successors(awaited(seat), awaited).take(frame.tried.len()).any(|other| other == *seat)
        };
        let mut put_off =
            frame.tried.iter().filter(|tried| tried.edge.is_none()).map(|tried| tried.mover.seat);
        let Some(victim) = put_off.find(is_on_cycle) else { return Ok(None) };
        Ok(Some(Action::Deadlock(victim as u8)))
    }

    /// The members that the turns tried so far depend on.
    fn rivals(&mut self, frame: &Frame) -> Result<Seats> {
        let mut rivals = 0;
        for tried in &frame.tried {
            let future = match tried.edge {
                Some((edge, Action::Turn(_) | Action::Resume(_) | Action::Snapshot(_))) => {
                    self.summary_of(edge.to)
                }
                _ => self.summary(frame),
            };
            rivals |=
                tried.awaited | self.recorder.dependence.rivals(self.cx, self.group, tried.mover, future)?;
            if let Some((edge, _)) =
                tried.edge.filter(|(edge, _)| self.outlines[edge.to as usize].are_resuming)
            {
                rivals |= self.resumed.get(&edge.to).expect("a state is left before it is asked about");
            }
        }
        Ok(rivals)
    }

    fn summary_of(&self, node: u32) -> SetId {
        let Progress::Explored(summary) = self.outlines[node as usize].progress else {
            unreachable!("a state is left before its summary is used")
        };
        summary
    }

    /// The accesses of the turns tried from a state, and of all below them.
    fn summary(&mut self, frame: &Frame) -> SetId {
        frame.tried.iter().fold(SetId::EMPTY, |all, tried| {
            let below = tried.edge.map_or(SetId::EMPTY, |(edge, _)| self.summary_of(edge.to));
            let with_own = self.recorder.dependence.union(below, tried.mover.accesses);
            self.recorder.dependence.union(all, with_own)
        })
    }

    /// Takes an action, and returns where it leads unless it is put off.
    fn try_action(
        &mut self,
        frame: &mut Frame,
        before: &State,
        mut action: Action,
    ) -> Searched<Option<(u32, State)>> {
        let seat = action.seat();
        let mut taken = turn::take(self.cx, self.group, before.clone(), action)?;
        let touched = self.recorder.record(self.cx, (before, seat), &taken)?;
        let mut is_put_off = self.put_off.is_some() && !taken.state.waiters.is_empty();
        match &mut self.put_off {
            Some(put_off) if is_put_off => {
                put_off.add(self.cx, (before, seat), &taken).ok_or(Stop::NeedsWaits)?
            }
            Some(put_off) => put_off.observe(&touched),
            None => {}
        }
        let mut awaited = 0;
        for event in &taken.log {
            match event {
                Event::Waits(others) => awaited |= self.seats_of(others),
                Event::Layer(_) => return Err(Stop::Irreducible),
                _ => {}
            }
        }
        if is_put_off && taken.log.contains(&Event::Snapshot) {
            self.graph.add_log(taken.log);
            (action, is_put_off) = (Action::Snapshot(seat as u8), false);
            taken = turn::take(self.cx, self.group, before.clone(), action)?;
        }
        let Taken { mut state, mut log, .. } = taken;
        if self.is_guide {
            log.extend(cache::changes(before, &state));
        }
        let (mut tried, log) = (Tried { mover: touched.mover, awaited, edge: None }, self.graph.add_log(log));
        if is_put_off {
            self.outlines[frame.node as usize].blocked |= 1 << seat;
            frame.tried.push(tried);
            return Ok(None);
        }
        let to = self.node(&mut state)?;
        tried.edge = Some((Edge { to, log }, action));
        match frame.tried.iter_mut().find(|earlier| earlier.mover.seat == seat) {
            Some(victim) => *victim = tried,
            None => frame.tried.push(tried),
        }
        Ok(Some((to, state)))
    }

    fn leave(&mut self, frame: &mut Frame) -> Searched<()> {
        let (first, node) = (self.graph.edges.len(), frame.node as usize);
        frame.tried.sort_unstable_by_key(|tried| tried.mover.seat);
        for (edge, action) in frame.tried.iter().filter_map(|tried| tried.edge) {
            self.graph.edges.push(edge);
            self.actions.push(action);
        }
        if self.graph.edges.len() == first {
            return Err(Stop::NeedsWaits);
        }
        self.graph.nodes[node].edges = first as u32..self.graph.edges.len() as u32;
        if self.outlines[node].are_resuming {
            let rivals = self.rivals(frame)? | frame.chosen;
            self.resumed.insert(frame.node, rivals);
        } else if let [Tried { awaited: 0, edge: Some((edge, _)), .. }] = frame.tried[..] {
            self.outlines[node].is_lone = !self.outlines[edge.to as usize].are_resuming;
        }
        // A member that was alone says nothing of what it needs in company.
        if !self.outlines[node].are_resuming && self.outlines[node].movers.count_ones() > 1 {
            self.breadth.insert(frame.seed, frame.chosen.count_ones());
        }
        let summary = self.summary(frame);
        self.outlines[node].progress = Progress::Explored(summary);
        Ok(self.cache.share(self.cx, &frame.prints, frame.node, (&self.recorder.dependence, summary))?)
    }
}

impl Frame {
    /// The movers among these seats, and those that can set the rest going.
    fn movers_behind(&self, mut wanted: Seats, movers: Seats) -> Seats {
        let mut followed = movers;
        while let Some(seat) = seats(wanted & !followed).next() {
            followed |= 1 << seat;
            // One that is not waiting is to come after some other, or has backed off.
            let Some(&(_, awaited)) = self.waiters.iter().find(|(waiter, _)| *waiter == seat) else {
                return movers;
            };
            wanted |= awaited;
        }
        wanted & movers
    }
}
