//! A game as a decision diagram over its columns, from which the expectation over all coalitions is read.
//!
//! The commitments of one edge depend on each other in any way at all, so this is #P-hard in general. The
//! diagram stays small when few coalitions differ in the rows that they leave, or when those soon agree.

use std::ops::Range;

use itertools::Itertools;
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::Play;
use super::game::Game;
use crate::{Budget, Result};

/// A subproblem is remembered if it took more visits than this, beyond one for each of its entries.
const WORTH_REMEMBERING: usize = 8;

/// Growing or freeing a larger table would hold up a cancel.
const MOST_REMEMBERED: usize = 100_000;

/// Each class with the bits of its probability.
type Spread = SmallVec<[(u32, u64); 2]>;

/// Rows that agree on their class and on the columns still to come.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Entry {
    /// Numbers that agreement. Those without the next column come first.
    suffix: u32,
    class: u32,
    /// An `f64`'s bits, so that entries can be a key.
    weight: u64,
}

/// How suffixes lose their first column.
struct Level {
    /// The first suffix that has the column.
    split: u32,
    /// What is left of each suffix. It rises on either side of the split.
    rest: Vec<u32>,
}

enum Step {
    /// The distribution over classes is settled: these entries of `spreads`.
    Settled(Range<u32>),
    Ask {
        column: u32,
        with: u32,
        without: u32,
    },
}

enum Task {
    Visit(usize, Vec<Entry>),
    Join { column: usize, entries: Vec<Entry>, visits: usize },
}

pub struct Exact<'a> {
    game: &'a Game,
    /// Children come before parents.
    steps: Vec<Step>,
    root: usize,
    spreads: Vec<(u32, f64)>,
    /// The number of players of each column.
    sizes: Vec<i32>,
    t: f64,
    /// For each column, the probability that none of its players joins.
    absent: Vec<f64>,
    /// For each column, what its joining is worth.
    gain: Vec<f64>,
    reach: Vec<f64>,
    value: Vec<f64>,
}

impl<'a> Exact<'a> {
    pub fn new(game: &'a Game, budget: &Budget) -> Result<Self> {
        let classes = game.outcome.len() as u32;
        let mut sizes = vec![0; game.columns.len()];
        game.column_of.iter().for_each(|&column| sizes[column] += 1);
        let mut exact = Self {
            game,
            // Step `c` is class `c` for certain.
            steps: (0..classes).map(|class| Step::Settled(class..class + 1)).collect(),
            root: 0,
            spreads: (0..classes).map(|class| (class, 1.0)).collect(),
            t: 0.0,
            absent: vec![0.0; sizes.len()],
            gain: vec![0.0; sizes.len()],
            sizes,
            reach: Vec::new(),
            value: Vec::new(),
        };
        exact.root = exact.compile(budget)? as usize;
        budget.reserve(exact.steps.len() * 2 * size_of::<f64>())?;
        exact.reach = vec![0.0; exact.steps.len()];
        exact.value = vec![0.0; exact.steps.len()];
        Ok(exact)
    }

    fn compile(&mut self, budget: &Budget) -> Result<u32> {
        let (levels, entries) = suffixes(self.game, budget)?;
        let mut known: Vec<FxHashMap<Vec<Entry>, u32>> = vec![FxHashMap::default(); levels.len()];
        let mut tasks = vec![Task::Visit(0, entries)];
        let mut done: Vec<u32> = Vec::new();
        let mut settled = FxHashMap::default();
        let (mut visits, mut remembered) = (0_usize, 0);
        while let Some(task) = tasks.pop() {
            match task {
                Task::Visit(mut column, mut entries) => {
                    visits += 1;
                    budget.spend(entries.len())?;
                    if visits.is_multiple_of(1 << 16) {
                        budget.progress(|| {
                            format!("responsibility: {visits} coalitions weighed; epsilon would sample them")
                        });
                    }
                    if entries.iter().map(|entry| entry.class).all_equal() {
                        done.push(entries[0].class);
                        continue;
                    }
                    // A column that every row has changes nothing.
                    while let Some(level) =
                        levels.get(column).filter(|level| entries[0].suffix >= level.split)
                    {
                        budget.spend(entries.len())?;
                        entries.iter_mut().for_each(|entry| entry.suffix = level.rest[entry.suffix as usize]);
                        column += 1;
                    }
                    let Some(level) = levels.get(column) else {
                        done.push(self.settle(&entries, &mut settled));
                        continue;
                    };
                    if let Some(&step) = known[column].get(&entries) {
                        done.push(step);
                        continue;
                    }
                    let (lacking, having) =
                        entries.split_at(entries.partition_point(|entry| entry.suffix < level.split));
                    let advance =
                        |entry: &Entry| Entry { suffix: level.rest[entry.suffix as usize], ..*entry };
                    let with: Vec<Entry> = having.iter().map(advance).collect();
                    let either = lacking
                        .iter()
                        .map(advance)
                        .merge_by(with.iter().copied(), |a, b| a.suffix <= b.suffix);
                    let without = pool(either, entries.len());
                    tasks.push(Task::Join { column, entries, visits });
                    tasks.extend([Task::Visit(column + 1, without), Task::Visit(column + 1, with)]);
                }
                Task::Join { column, entries, visits: before } => {
                    let (with, without) = (done[done.len() - 2], done[done.len() - 1]);
                    done.truncate(done.len() - 2);
                    let step = if with == without {
                        with
                    } else {
                        self.push(Step::Ask { column: column as u32, with, without })
                    };
                    if visits - before > WORTH_REMEMBERING + entries.len() && remembered < MOST_REMEMBERED {
                        remembered += 1;
                        known[column].insert(entries, step);
                    }
                    done.push(step);
                }
            }
        }
        Ok(done[0])
    }

    /// The step for the distribution of `entries`. Small counts repeat, so equal distributions share one.
    fn settle(&mut self, entries: &[Entry], settled: &mut FxHashMap<Spread, u32>) -> u32 {
        let total: f64 = entries.iter().map(|entry| f64::from_bits(entry.weight)).sum();
        let shares = entries.iter().map(|entry| (entry.class, f64::from_bits(entry.weight) / total));
        let key: Spread = shares.clone().map(|(class, share)| (class, share.to_bits())).collect();
        if let Some(&step) = settled.get(&key) {
            return step;
        }
        let start = self.spreads.len() as u32;
        self.spreads.extend(shares);
        let step = self.push(Step::Settled(start..self.spreads.len() as u32));
        if settled.len() < MOST_REMEMBERED {
            settled.insert(key, step);
        }
        step
    }

    fn push(&mut self, step: Step) -> u32 {
        self.steps.push(step);
        self.steps.len() as u32 - 1
    }

    /// What the coalition of all adds to each class, beyond what its columns say.
    fn correction(&self) -> impl Iterator<Item = f64> {
        self.game.overlap.iter().flatten().zip(&self.game.outcome).map(|(overlap, outcome)| outcome - overlap)
    }
}

impl Play for Exact<'_> {
    fn mix(&mut self, t: f64, mix: &mut [f64], budget: &Budget) -> Result<()> {
        self.t = t;
        self.absent.iter_mut().zip(&self.sizes).for_each(|(absent, &size)| *absent = (1.0 - t).powi(size));
        mix.fill(0.0);
        self.reach.fill(0.0);
        self.reach[self.root] = 1.0;
        for (index, step) in self.steps.iter().enumerate().rev() {
            budget.tick()?;
            let reach = self.reach[index];
            match step {
                Step::Settled(range) => {
                    for &(class, share) in &self.spreads[range.start as usize..range.end as usize] {
                        mix[class as usize] += reach * share;
                    }
                }
                &Step::Ask { column, with, without } => {
                    self.reach[with as usize] += reach * (1.0 - self.absent[column as usize]);
                    self.reach[without as usize] += reach * self.absent[column as usize];
                }
            }
        }
        let all_join = t.powi(self.game.players() as i32);
        mix.iter_mut().zip(self.correction()).for_each(|(share, change)| *share += all_join * change);
        Ok(())
    }

    fn credit(&mut self, slope: &[f64], weight: f64, shares: &mut [f64], budget: &Budget) -> Result<()> {
        self.gain.fill(0.0);
        for (index, step) in self.steps.iter().enumerate() {
            budget.tick()?;
            self.value[index] = match step {
                Step::Settled(range) => self.spreads[range.start as usize..range.end as usize]
                    .iter()
                    .map(|&(class, share)| share * slope[class as usize])
                    .sum(),
                &Step::Ask { column, with, without } => {
                    let gain = self.value[with as usize] - self.value[without as usize];
                    self.gain[column as usize] += self.reach[index] * gain;
                    self.value[with as usize] - self.absent[column as usize] * gain
                }
            };
        }
        let last_to_join = self.t.powi(self.game.players() as i32 - 1)
            * self.correction().zip(slope).map(|(change, slope)| change * slope).sum::<f64>();
        for (share, &column) in shares.iter_mut().zip(&self.game.column_of) {
            budget.tick()?;
            let first_of_column = (1.0 - self.t).powi(self.sizes[column] - 1);
            *share += weight * (first_of_column * self.gain[column] + last_to_join);
        }
        Ok(())
    }
}

/// Adds up neighbours with one suffix.
fn pool(entries: impl Iterator<Item = Entry>, at_most: usize) -> Vec<Entry> {
    let mut pooled: Vec<Entry> = Vec::with_capacity(at_most);
    for entry in entries {
        match pooled.last_mut() {
            Some(last) if last.suffix == entry.suffix => {
                last.weight = (f64::from_bits(last.weight) + f64::from_bits(entry.weight)).to_bits();
            }
            _ => pooled.push(entry),
        }
    }
    pooled
}

/// Numbers the rows' suffixes from the last column back, and pools the rows that agree on every column.
fn suffixes(game: &Game, budget: &Budget) -> Result<(Vec<Level>, Vec<Entry>)> {
    let mut suffix_of: Vec<u32> = game.rows.iter().map(|row| row.class).collect();
    let mut count = game.outcome.len();
    let mut levels = Vec::new();
    for column in game.columns.iter().rev() {
        budget.spend(suffix_of.len())?;
        column.iter().for_each(|&row| suffix_of[row as usize] += count as u32);
        let mut used = vec![false; 2 * count];
        suffix_of.iter().for_each(|&suffix| used[suffix as usize] = true);
        let mut renumbered = vec![0; 2 * count];
        let mut level = Level { split: 0, rest: Vec::new() };
        for suffix in used.iter().positions(|&used| used) {
            renumbered[suffix] = level.rest.len() as u32;
            level.rest.push((suffix % count) as u32);
            level.split += u32::from(suffix < count);
        }
        suffix_of.iter_mut().for_each(|suffix| *suffix = renumbered[*suffix as usize]);
        count = level.rest.len();
        levels.push(level);
    }
    levels.reverse();
    let mut entries: Vec<Entry> =
        (0..count as u32).map(|suffix| Entry { suffix, class: 0, weight: 0 }).collect();
    for (row, suffix) in game.rows.iter().zip(suffix_of) {
        let entry = &mut entries[suffix as usize];
        (entry.class, entry.weight) = (row.class, (f64::from_bits(entry.weight) + row.weight).to_bits());
    }
    Ok((levels, entries))
}
