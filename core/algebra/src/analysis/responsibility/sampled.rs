//! A game played on one random coalition at a time.

use rustc_hash::FxHashMap;
use smallvec::{SmallVec, smallvec};

use super::Play;
use super::game::Game;
use crate::analysis::circuit::normalise;
use crate::{Budget, Result};

/// How many numbers a game remembers of the coalitions that it has weighed.
const REMEMBERED: usize = 1 << 19;

/// SplitMix64. It is spelt out so that a seed means the same in every release.
pub struct Random(u64);

impl Random {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// Uniform in [0, 1).
    pub fn unit(&mut self) -> f64 {
        (self.next() >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// A generator of its own for one game.
    pub fn fork(&mut self) -> Self {
        Self(self.next())
    }
}

/// A set of columns.
type Columns = SmallVec<[u64; 2]>;

pub struct Sampled<'a> {
    game: &'a Game,
    random: Random,
    /// For each 64 rows, one word for each column.
    words: Vec<u64>,
    /// Where each weighed coalition's distribution starts in `spreads`. The edge's own is at 0.
    known: FxHashMap<Columns, usize>,
    spreads: Vec<f64>,
    joined: Vec<bool>,
    /// How many of each column's players have joined.
    present: Vec<u32>,
    coalition: Columns,
    /// Where the coalition's distribution starts.
    current: usize,
}

impl<'a> Sampled<'a> {
    pub fn new(game: &'a Game, random: Random, budget: &Budget) -> Result<Self> {
        let width = game.columns.len();
        budget.reserve(game.rows.len() * width / 8)?;
        let mut words = vec![0; game.rows.len().div_ceil(64) * width];
        for (column, rows) in game.columns.iter().enumerate() {
            budget.spend(rows.len())?;
            rows.iter().for_each(|&row| words[row as usize / 64 * width + column] |= 1 << (row % 64));
        }
        Ok(Self {
            game,
            random,
            words,
            known: FxHashMap::default(),
            spreads: game.outcome.clone(),
            joined: vec![false; game.players()],
            present: vec![0; width],
            coalition: smallvec![0; width.div_ceil(64)],
            current: 0,
        })
    }

    fn toggle(&mut self, column: usize) {
        self.coalition[column / 64] ^= 1 << (column % 64);
    }

    /// Where the distribution of `coalition` starts, when it has `size` players.
    fn weigh(&mut self, size: usize, budget: &Budget) -> Result<usize> {
        if size == self.game.players() {
            return Ok(0);
        }
        if let Some(&start) = self.known.get(&self.coalition) {
            return Ok(start);
        }
        let (width, start) = (self.game.columns.len(), self.spreads.len());
        let columns: Vec<usize> =
            (0..width).filter(|column| self.coalition[column / 64] >> (column % 64) & 1 == 1).collect();
        self.spreads.resize(start + self.game.outcome.len(), 0.0);
        for (words, rows) in self.words.chunks(width).zip(self.game.rows.chunks(64)) {
            budget.tick()?;
            let mut left = u64::MAX >> (64 - rows.len());
            for &column in &columns {
                left &= words[column];
                if left == 0 {
                    break;
                }
            }
            while left != 0 {
                let row = &rows[left.trailing_zeros() as usize];
                self.spreads[start + row.class as usize] += row.weight;
                left &= left - 1;
            }
        }
        normalise(&mut self.spreads[start..]);
        self.known.insert(self.coalition.clone(), start);
        Ok(start)
    }
}

impl Play for Sampled<'_> {
    fn mix(&mut self, t: f64, mix: &mut [f64], budget: &Budget) -> Result<()> {
        if self.spreads.len() > REMEMBERED {
            self.known.clear();
            self.spreads.truncate(mix.len());
        }
        self.present.fill(0);
        self.coalition.fill(0);
        let mut size = 0;
        for (player, &column) in self.game.column_of.iter().enumerate() {
            self.joined[player] = self.random.unit() < t;
            if self.joined[player] {
                size += 1;
                self.present[column] += 1;
                self.coalition[column / 64] |= 1 << (column % 64);
            }
        }
        self.current = self.weigh(size, budget)?;
        mix.copy_from_slice(&self.spreads[self.current..][..mix.len()]);
        Ok(())
    }

    fn credit(&mut self, slope: &[f64], weight: f64, shares: &mut [f64], budget: &Budget) -> Result<()> {
        let size = self.joined.iter().filter(|&&joined| joined).count();
        for (player, share) in shares.iter_mut().enumerate() {
            budget.spend(slope.len())?;
            let (column, joined) = (self.game.column_of[player], self.joined[player]);
            let alone = self.present[column] == u32::from(joined);
            if alone {
                self.toggle(column);
            }
            let other = self.weigh(if joined { size - 1 } else { size + 1 }, budget)?;
            if alone {
                self.toggle(column);
            }
            let (with, without) = if joined { (self.current, other) } else { (other, self.current) };
            let change = |class: usize| self.spreads[with + class] - self.spreads[without + class];
            *share +=
                weight * slope.iter().enumerate().map(|(class, slope)| slope * change(class)).sum::<f64>();
        }
        Ok(())
    }
}
