//! What the engine that made a space can add about one of its determinations.

use std::rc::Rc;

use detprov_algebra::Result;
use itertools::Itertools;

use super::Stored;

/// The parts of `witness` and `detprov.determinations` that depend on the kind of space.
pub trait Describe {
    /// How to bring the determination about.
    fn witness(&self, determination: &[u32]) -> Result<String>;

    /// Whose step comes next, step by step.
    fn schedule(&self, _determination: &[u32]) -> Result<Option<Vec<String>>> {
        Ok(None)
    }

    /// The anomalies that it shows.
    fn anomaly(&self, _determination: &[u32]) -> Result<Option<String>> {
        Ok(None)
    }
}

/// The describer of a space. An engine with more to say than commitments has an arm here.
pub(super) fn describer(stored: &Rc<Stored>) -> Result<Box<dyn Describe>> {
    match stored.kind() {
        crate::txn::KIND => Ok(Box::new(crate::txn::Runs::of(Rc::clone(stored))?)),
        _ => Ok(Box::new(Commitments(Rc::clone(stored)))),
    }
}

/// Describes a determination of any space by its id and its commitments.
struct Commitments(Rc<Stored>);

impl Describe for Commitments {
    fn witness(&self, determination: &[u32]) -> Result<String> {
        let space = &self.0.space;
        let layers =
            (1..).zip(space.layers(determination)).filter(|(_, commitments)| !commitments.is_empty());
        let lines = layers.map(|(layer, commitments)| format!("layer {layer}: {}", commitments.join(", ")));
        Ok(std::iter::once(format!("determination {}", space.id_of(determination))).chain(lines).join("\n"))
    }
}
