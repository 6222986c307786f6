//! Combines a stream of values as a balanced tree, so that each takes part in few merges.

use crate::Result;

/// Partial results, each with the logarithm of the number of values in it. It carries like a counter.
#[derive(Clone, Debug)]
pub(crate) struct Balanced<T>(Vec<(u32, T)>);

impl<T> Default for Balanced<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> Balanced<T> {
    pub fn push(&mut self, mut value: T, mut merge: impl FnMut(T, T) -> Result<T>) -> Result<()> {
        let mut rank = 0;
        while let Some((_, earlier)) = self.0.pop_if(|(other, _)| *other == rank) {
            value = merge(earlier, value)?;
            rank += 1;
        }
        self.0.push((rank, value));
        Ok(())
    }

    /// Merges what was pushed, and then `last`.
    pub fn finish(self, last: Option<T>, mut merge: impl FnMut(T, T) -> Result<T>) -> Result<Option<T>> {
        self.0.into_iter().rev().try_fold(last, |later, (_, earlier)| match later {
            Some(later) => merge(earlier, later).map(Some),
            None => Ok(Some(earlier)),
        })
    }
}
