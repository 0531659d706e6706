//! The columns whose text goes along with the rows: their groups, and what is copied into predictions.

use std::collections::BTreeSet;

use crate::Result;
use crate::data::peers::Peers;
use crate::data::read::roles::plan::Plan;
use crate::data::table::{Gaps, Kept, Table, Words, describe};

#[derive(Default)]
pub(crate) struct Carried {
    pub groups: Option<Vec<u32>>,
    pub clusters: Option<Vec<u32>>,
    /// Each with its name.
    pub copies: Vec<(String, Words)>,
}

impl Carried {
    /// A row without a group is refused, or else marked to be left out.
    pub(super) fn take(
        table: &Table,
        plan: &Plan,
        (gaps, keep): (Gaps, &mut Kept),
        peers: &impl Peers,
    ) -> Result<Self> {
        let mut numbered = |column: usize| {
            let mut lacking = table.gaps(column);
            lacking.retain(|&row| keep.has(row));
            let refusal = lacking.first().filter(|_| gaps != Gaps::Drop).map(|&row| {
                let place = describe(column, &plan.headings[column].name);
                table.places.fault(row, format!("{place} has no value, so the row is in no group; --missing drop leaves out such rows"))
            });
            peers.agree(refusal.map_or(Ok(()), Err))?;
            lacking.into_iter().for_each(|row| keep.leave_out(row));
            numbers(&table.words(column), peers)
        };
        let copy = |&column: &usize| {
            let name = if plan.named {
                plan.headings[column].name.clone()
            } else {
                (column + 1).to_string()
            };
            (name, table.words(column))
        };
        Ok(Self {
            groups: plan.carried.groups.map(&mut numbered).transpose()?,
            clusters: plan.carried.cluster.map(&mut numbered).transpose()?,
            copies: plan.carried.copied.iter().map(copy).collect(),
        })
    }

    pub(super) fn retain(&mut self, keep: &Kept) {
        let copies = self.copies.iter_mut().map(|copy| &mut copy.1.codes);
        self.groups
            .iter_mut()
            .chain(&mut self.clusters)
            .chain(copies)
            .for_each(|codes| keep.retain(codes, 1));
    }
}

/// The rank of each row's word among those of all processes.
fn numbers(words: &Words, peers: &impl Peers) -> Result<Vec<u32>> {
    let ours = Vec::from_iter(words.spellings().map(|word| word.text.to_string()));
    let all = Vec::from_iter(BTreeSet::from_iter(peers.gather(ours.clone())?.concat()));
    let ranks =
        Vec::from_iter(ours.iter().map(|word| all.partition_point(|other| other < word) as u32));
    Ok(words.codes.iter().map(|&code| ranks[code as usize]).collect())
}
