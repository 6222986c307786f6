//! A ground atom, or a variable of the solver, with a sign.

use std::ops::Not;

/// A number and a sign in one word, so that a literal and its negation are neighbours in a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lit(u32);

impl Lit {
    /// The literal of `atom` with this sign.
    #[inline]
    pub const fn new(atom: u32, negated: bool) -> Self {
        Self(atom << 1 | negated as u32)
    }

    /// The literal that says that `atom` holds.
    #[inline]
    pub const fn positive(atom: u32) -> Self {
        Self::new(atom, false)
    }

    /// Its atom or variable.
    #[inline]
    pub fn atom(self) -> u32 {
        self.0 >> 1
    }

    /// Whether it says that its atom does not hold.
    #[inline]
    pub fn is_negated(self) -> bool {
        self.0 & 1 == 1
    }

    /// Its place in a table with an entry for each atom.
    #[inline]
    pub fn slot(self) -> usize {
        self.atom() as usize
    }

    /// Its place in a table with an entry for each literal.
    #[inline]
    pub fn code(self) -> u32 {
        self.0
    }
}

impl Not for Lit {
    type Output = Self;

    #[inline]
    fn not(self) -> Self {
        Self(self.0 ^ 1)
    }
}
