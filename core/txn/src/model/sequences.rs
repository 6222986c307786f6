//! Sequences, which no rollback undoes, and each connection's cache of their values.

use super::event::Event;
use super::state::CurrentValue;
use super::{Halt, Machine, Reaction};
use crate::host::{Sequence, SqlState};

const EXHAUSTED: SqlState = SqlState(*b"2200H");
const NOT_YET_DEFINED: SqlState = SqlState(*b"55000");

impl Machine<'_, '_> {
    pub(super) fn next_value(&mut self, sequence: &Sequence) -> Reaction<i64> {
        let id = sequence.id;
        let pinned =
            self.pinned.iter().rposition(|(pinned, _)| *pinned == id).map(|at| self.pinned.remove(at));
        let cached = self.session().drawn.iter().find(|known| known.sequence == id && known.cached > 0);
        let drawn = match (pinned, cached) {
            (Some((_, value)), _) => Some((value, 0)),
            (None, Some(known)) => Some((known.value + sequence.increment, known.cached - 1)),
            (None, None) => self.fetch(sequence),
        };
        self.log.push(Event::Sequence(id, drawn.map(|(value, _)| value)));
        let (value, cached) = drawn.ok_or(Halt::Fail(EXHAUSTED))?;
        let drawn = &mut self.session_mut().drawn;
        drawn.retain(|known| known.sequence != id);
        drawn.push(CurrentValue { sequence: id, value, cached, has_drawn: true });
        Ok(value)
    }

    /// Takes a cache's worth of values, and returns the first with the number of the rest.
    fn fetch(&mut self, sequence: &Sequence) -> Option<(i64, i64)> {
        let Sequence { id, position, increment, bounds: (min, max), cache, cycle } = *sequence;
        let (last, called) = *self.state.sequences.get(&id).unwrap_or(&position);
        let (start, end) = if increment > 0 { (min, max) } else { (max, min) };
        let next = last.checked_add(increment).filter(|next| (min..=max).contains(next));
        let first = if called { next.or(cycle.then_some(start))? } else { last };
        let room = (i128::from(end) - i128::from(first)) / i128::from(increment);
        let left = room.min(i128::from(cache - 1));
        self.state.sequences.insert(id, ((i128::from(first) + left * i128::from(increment)) as i64, true));
        Some((first, left as i64))
    }

    pub(super) fn current_value(&self, sequence: u32) -> Reaction<i64> {
        let found = self.session().drawn.iter().rfind(|known| known.sequence == sequence);
        found.map(|known| known.value).ok_or(Halt::Fail(NOT_YET_DEFINED))
    }

    pub(super) fn last_sequence(&self) -> Reaction<u32> {
        let found = self.session().drawn.iter().rfind(|known| known.has_drawn);
        found.map(|known| known.sequence).ok_or(Halt::Fail(NOT_YET_DEFINED))
    }

    pub(super) fn set_value(&mut self, id: u32, value: i64, called: bool) {
        self.log.push(Event::Sequence(id, None));
        self.state.sequences.insert(id, (value, called));
        let drawn = &mut self.session_mut().drawn;
        match drawn.iter_mut().find(|known| known.sequence == id) {
            Some(known) => (known.value, known.cached) = (if called { value } else { known.value }, 0),
            None if called => {
                drawn.insert(0, CurrentValue { sequence: id, value, cached: 0, has_drawn: false })
            }
            None => {}
        }
    }
}
