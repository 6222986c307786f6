//! A fixed history: whose step comes next, entry by entry.

use detprov_algebra::{Error, ErrorKind, Result};

use crate::{Txn, Workload};

/// After a name, asks for a step only up to its next pause, at row grain.
pub const PIECE: &str = "/row";

/// One turn of a schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub member: usize,
    /// `None` is whichever transaction the session has reached.
    pub txn: Option<Txn>,
    pub piece: bool,
    /// Whether it is the last turn that the schedule gives its transaction.
    pub closing: bool,
}

/// Gives each name its meaning.
pub fn resolve(workload: &Workload, names: &[String]) -> Result<Vec<Entry>> {
    let units: Vec<_> = workload.members().iter().map(|member| member.script.units()).collect();
    let mut entries = Vec::new();
    for (position, name) in (1..).zip(names) {
        let whole = workload.find(name).map(|found| (found, false));
        let found = whole.or_else(|| Some((workload.find(name.strip_suffix(PIECE)?)?, true)));
        let Some(((member, txn), piece)) = found else {
            return Err(Error::new(
                ErrorKind::Undefined,
                format!("the schedule names \"{name}\", which is no transaction of the workload"),
            )
            .detail(format!("It is entry {position} of the schedule.")));
        };
        entries.push(Entry { member, txn, piece, closing: false });
    }
    let mut turns = vec![Vec::new(); units.len()];
    for (at, entry) in entries.iter().enumerate() {
        turns[entry.member].push(at);
    }
    for (member, turns) in turns.iter().enumerate() {
        // A session with one turn for each unit of its text keeps them in step, even past an abort.
        if turns.len() == units[member].len() && turns.iter().all(|&at| !entries[at].piece) {
            for (&at, &(txn, _)) in turns.iter().zip(&units[member]) {
                entries[at].txn.get_or_insert(workload.txns_of(member).start + txn as Txn);
            }
        }
        for (index, &at) in turns.iter().enumerate() {
            entries[at].closing =
                turns.get(index + 1).is_none_or(|&next| entries[next].txn != entries[at].txn);
        }
    }
    Ok(entries)
}
