//! When the rows of least squares are condensed, and that of several sets of rows at once.

use std::sync::Arc;

use super::condensed::{Condensed, condense};
use super::together::MEMORY;
use super::{Strengths, Training};
use crate::core::group::Group;
use crate::optim::route::{self, Job, Squares};
use crate::resident::Place;
use crate::{Result, Sample};

/// The sets of rows that are condensed together, and the targets unless the features are more.
pub(super) const AT_A_TIME: usize = 64;

impl Training<'_> {
    /// Any condensed form of the rows that each of so many folds is fitted to.
    pub(crate) fn condense_folds(
        &self,
        folds: usize,
        rows: impl Fn(usize) -> Sample,
        path: &[Strengths],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<Vec<Option<Arc<Condensed>>>> {
        let steps = self.on_path(path, true)?.1.repeat(folds.min(AT_A_TIME));
        // A fold fills a table's gaps with its own means.
        if folds > AT_A_TIME
            || self.resident.data.has_filled_gaps()
            || !self.condenses(&steps, place, group)?
        {
            return Ok(Vec::new());
        }
        let sets = Vec::from_iter((0..folds).map(rows));
        self.condense_sets(&Vec::from_iter(sets.iter().map(Some)), &steps, place, group)
    }

    /// The condensed form of each of some sets of rows, if that suits the fits of these `steps` and all can
    /// be held at once.
    pub(super) fn condense_sets(
        &self,
        sets: &[Option<&Sample>],
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<Vec<Option<Arc<Condensed>>>> {
        let data = self.resident.data;
        let is_large = sets.len().saturating_mul(48 * data.features().columns().pow(2)) > MEMORY;
        let mut found = Vec::new();
        if !is_large && self.condenses(steps, place, group)? {
            for sets in sets.chunks(AT_A_TIME) {
                let mut distinct = Vec::new();
                crate::core::add_new(
                    &mut distinct,
                    sets.iter().flatten().map(|rows| (rows.len(), rows.indices())),
                );
                let own = |key: &(usize, Option<&[u32]>)| {
                    sets.iter().flatten().find(|rows| (rows.len(), rows.indices()) == *key).copied()
                };
                let samples = Vec::from_iter(distinct.iter().filter_map(own).cloned());
                let each = condense(self.resident, &Vec::from_iter(data.targets()), &samples)?;
                let of_set = |rows: &Sample| {
                    each[distinct.iter().position(|key| (rows.len(), rows.indices()) == *key)?]
                        .first()
                        .cloned()
                };
                found.extend(sets.iter().map(|rows| rows.and_then(of_set)));
            }
        }
        found.resize(sets.len(), None);
        Ok(found)
    }

    /// Whether the fits of these steps are quicker on condensed rows.
    pub(super) fn condenses(
        &self,
        steps: &[Option<Strengths>],
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<bool> {
        // The table of a summary counts the rows, and a polish needs them too.
        let is_polished =
            self.summary || self.resident.device.storage == crate::Storage::F64 && steps.len() == 1;
        let suits = |job: Job| {
            route::least_squares(self.resident.data.features(), job) == Squares::Condensed
        };
        Ok(self.is_least_squares()
            && !is_polished
            && self.has_doubles_for(steps, place, group)?
            && suits(self.job(steps)?))
    }
}
