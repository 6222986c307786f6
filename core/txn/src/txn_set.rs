//! A small set of transactions, with one form for each value so that states compare.

use smallvec::SmallVec;

use crate::Txn;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TxnSet(SmallVec<[Txn; 4]>);

impl TxnSet {
    pub fn of(txn: Txn) -> Self {
        Self::from_iter([txn])
    }

    pub fn contains(&self, txn: Txn) -> bool {
        self.0.binary_search(&txn).is_ok()
    }

    pub fn insert(&mut self, txn: Txn) {
        if let Err(at) = self.0.binary_search(&txn) {
            self.0.insert(at, txn);
        }
    }

    pub fn remove(&mut self, txn: Txn) {
        self.0.retain(|member| *member != txn);
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Txn> + '_ {
        self.0.iter().copied()
    }
}

impl FromIterator<Txn> for TxnSet {
    fn from_iter<I: IntoIterator<Item = Txn>>(members: I) -> Self {
        let mut members: SmallVec<_> = members.into_iter().collect();
        members.sort_unstable();
        members.dedup();
        Self(members)
    }
}
