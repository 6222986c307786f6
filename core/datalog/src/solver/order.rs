//! Which variable to decide next: the one most active in recent conflicts, with the value that it last had.

use crate::graph::NONE;
use crate::literal::Lit;

const DECAY: f64 = 0.95;

/// A binary heap of variables that knows where each one is, so that an activity can rise in place.
pub struct Order {
    activity: Vec<f64>,
    negated: Vec<bool>,
    heap: Vec<u32>,
    place: Vec<u32>,
    increment: f64,
}

impl Default for Order {
    fn default() -> Self {
        Self {
            activity: Vec::new(),
            negated: Vec::new(),
            heap: Vec::new(),
            place: Vec::new(),
            increment: 1.0,
        }
    }
}

impl Order {
    /// Adds the next variable.
    pub fn add(&mut self, chosen: bool) {
        self.activity.push(if chosen { 0.5 } else { 0.0 });
        self.negated.push(false);
        self.place.push(NONE);
        self.release(Lit::new(self.place.len() as u32 - 1, !chosen));
    }

    /// Takes back a variable whose value was `literal`.
    #[inline]
    pub fn release(&mut self, literal: Lit) {
        self.negated[literal.slot()] = literal.is_negated();
        if self.place[literal.slot()] == NONE {
            self.heap.push(literal.atom());
            self.rise(literal.atom(), self.heap.len() - 1);
        }
    }

    /// Counts a variable's part in a conflict.
    pub fn bump(&mut self, variable: u32) {
        self.activity[variable as usize] += self.increment;
        if self.place[variable as usize] != NONE {
            self.rise(variable, self.place[variable as usize] as usize);
        }
    }

    /// Makes the conflicts so far count for less.
    pub fn decay(&mut self) {
        self.increment /= DECAY;
        if self.increment > 1e100 {
            self.activity.iter_mut().for_each(|activity| *activity /= 1e100);
            self.increment /= 1e100;
        }
    }

    /// The next decision, unless every variable has a value.
    pub fn pick(&mut self, values: &[Option<bool>]) -> Option<Lit> {
        loop {
            let top = *self.heap.first()?;
            let last = self.heap.pop()?;
            if last != top {
                self.sink(last);
            }
            self.place[top as usize] = NONE;
            let decision = Lit::new(top, self.negated[top as usize]);
            if values[decision.code() as usize].is_none() {
                return Some(decision);
            }
        }
    }

    fn precedes(&self, left: u32, right: u32) -> bool {
        self.activity[left as usize] > self.activity[right as usize]
    }

    fn put(&mut self, variable: u32, place: usize) {
        self.heap[place] = variable;
        self.place[variable as usize] = place as u32;
    }

    fn rise(&mut self, variable: u32, mut place: usize) {
        while place > 0 && self.precedes(variable, self.heap[(place - 1) / 2]) {
            self.put(self.heap[(place - 1) / 2], place);
            place = (place - 1) / 2;
        }
        self.put(variable, place);
    }

    /// Puts `variable` in at the top.
    fn sink(&mut self, variable: u32) {
        let mut place = 0;
        while let Some(&left) = self.heap.get(2 * place + 1) {
            let right = self.heap.get(2 * place + 2).is_some_and(|&right| self.precedes(right, left));
            let child = 2 * place + 1 + usize::from(right);
            if !self.precedes(self.heap[child], variable) {
                break;
            }
            self.put(self.heap[child], place);
            place = child;
        }
        self.put(variable, place);
    }
}
