//! Hashes that never change: hash indexes and hash partitions on disk depend on them.

use crate::{Budget, Kprov, Result, SpaceId, Support, Target};

struct Mixer(u64);

impl Mixer {
    fn new(seed: u64, space: SpaceId) -> Self {
        let mut mixer = Self(seed);
        space.as_bytes().as_chunks().0.iter().for_each(|&word| mixer.add(u64::from_le_bytes(word)));
        mixer
    }

    /// One round of SplitMix64.
    fn add(&mut self, word: impl Into<u64>) {
        let mut mixed = (self.0 ^ word.into()).wrapping_add(0x9e37_79b9_7f4a_7c15);
        mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        self.0 = mixed ^ mixed >> 31;
    }

    fn add_support(&mut self, support: &Support, budget: &Budget) -> Result<()> {
        self.add(support.is_full());
        for node in support.nodes() {
            self.add(node.component);
            for edge in node.edges {
                self.add(if let Target::Node(child) = edge.to { child } else { u32::MAX });
                for run in edge.leaves.ranges() {
                    budget.tick()?;
                    self.add(u64::from(run.start) << 32 | u64::from(run.end));
                }
            }
        }
        Ok(())
    }
}

impl Support {
    /// A hash of the set that is the same in every build.
    pub fn fingerprint(&self, seed: u64, budget: &Budget) -> Result<u64> {
        let mut mixer = Mixer::new(seed, self.space());
        mixer.add_support(self, budget).map(|()| mixer.0)
    }
}

impl Kprov {
    /// A hash of the value that is the same in every build.
    pub fn fingerprint(&self, seed: u64, budget: &Budget) -> Result<u64> {
        let mut mixer = Mixer::new(seed, self.space());
        for term in self.terms() {
            budget.spend(1 + term.monomial.factors().len())?;
            for &(token, exponent) in term.monomial.factors() {
                mixer.add(token);
                mixer.add(exponent);
            }
            term.coefficient.iter_u64_digits().for_each(|digit| mixer.add(digit));
            mixer.add_support(&term.support, budget)?;
        }
        Ok(mixer.0)
    }
}
