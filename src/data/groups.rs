//! Rows that belong together, such as those of one patient, and splits that keep them together.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::Dataset;
use crate::core::group::Group;
use crate::core::{Random, ensure};
use crate::{Result, Sample};

/// Stands for the part of a row that is never held out.
pub(crate) const NO_PART: usize = usize::MAX;

impl Dataset<'_> {
    /// Gives each row the number of its group. [`Self::split`], cross-validation and early stopping then keep the
    /// rows of a group on one side.
    ///
    /// # Errors
    /// If there is not one number per row.
    pub fn with_groups(mut self, groups: Vec<u32>) -> Result<Self> {
        let rows = self.features().rows();
        ensure!(groups.len() == rows, "there are {} groups for {rows} rows", groups.len());
        self.groups = Some(groups.into());
        Ok(self)
    }

    /// Gives each row the number of its cluster. The standard errors of a [summary](crate::Training::summary) then
    /// allow for any dependence among the rows of a cluster.
    ///
    /// # Errors
    /// If there is not one number per row.
    pub fn with_clusters(mut self, clusters: Vec<u32>) -> Result<Self> {
        let rows = self.features().rows();
        ensure!(clusters.len() == rows, "there are {} clusters for {rows} rows", clusters.len());
        self.clusters = Some(clusters.into());
        Ok(self)
    }

    /// Deals whole groups of `rows` into parts of about these `shares`, each with about its share of every class.
    /// Returns the part of each row of the data, and the number of groups that were dealt.
    ///
    /// A group that has all the rows of a class gets [`NO_PART`], since no fit without it could predict that class.
    pub(crate) fn deal_groups(
        &self,
        (groups, rows): (&[u32], &Sample),
        shares: &[f64],
        seed: u64,
        processes: &dyn Group,
    ) -> Result<(Vec<usize>, usize)> {
        let (labels, classes) = (self.labels().indices(), self.labels().classes().len());
        let mut ours = BTreeMap::<_, f64>::new();
        rows.iter().for_each(|row| {
            *ours.entry((groups[row], labels.get(row).map_or(0, |&class| class))).or_default() +=
                1.0
        });
        let ours = Vec::from_iter(
            ours.into_iter().flat_map(|((id, class), count)| [id.into(), class.into(), count]),
        );
        // For each group, its rows of each class.
        let (mut members, mut totals) =
            (BTreeMap::<u32, BTreeMap<usize, f64>>::new(), vec![0.0; classes.max(1)]);
        for &[id, class, count] in processes.concatenate(&ours)?.as_chunks().0 {
            *members.entry(id as u32).or_default().entry(class as usize).or_default() += count;
            totals[class as usize] += count;
        }
        members.retain(|_, own| own.iter().all(|(&class, &count)| count < totals[class]));

        // Large groups go first, while the small ones can still even out the parts.
        let mut order = Vec::from_iter(&members);
        order.shuffle(&mut Random::seed_from_u64(seed));
        let large = totals.iter().sum::<f64>() / (4 * shares.len()) as f64;
        order.sort_by_key(|(_, own)| {
            Reverse(
                Some(own.values().sum::<f64>())
                    .filter(|&size| size > large)
                    .map(|size| size as u64),
            )
        });
        let (mut held, mut sizes, mut part_of) =
            (vec![vec![0.0; totals.len()]; shares.len()], vec![0.0; shares.len()], BTreeMap::new());
        for (&id, own) in order {
            // How full a part would be of this group's classes, and then of all rows.
            let fullness = |part: usize| {
                let of_classes: f64 = own
                    .iter()
                    .map(|(&class, count)| {
                        count * (held[part][class] + count / 2.0) / totals[class]
                    })
                    .sum();
                [of_classes / shares[part], sizes[part] / shares[part]]
            };
            let part = (1..shares.len())
                .fold(0, |best, part| if fullness(part) < fullness(best) { part } else { best });
            own.iter().for_each(|(&class, count)| held[part][class] += count);
            sizes[part] += own.values().sum::<f64>();
            part_of.insert(id, part);
        }
        let mut parts = vec![NO_PART; groups.len()];
        rows.iter()
            .for_each(|row| parts[row] = part_of.get(&groups[row]).copied().unwrap_or(NO_PART));
        Ok((parts, members.len()))
    }

    /// About a `fraction` of `rows`, in whole groups. It is `None` if the rows have no groups.
    pub(crate) fn hold_out_groups(
        &self,
        rows: &Sample,
        fraction: f64,
        seed: u64,
        processes: &dyn Group,
    ) -> Result<Option<Vec<u32>>> {
        let Some(groups) = &self.groups else { return Ok(None) };
        let (parts, _) =
            self.deal_groups((groups, rows), &[1.0 - fraction, fraction], seed, processes)?;
        Ok(Some(rows.iter().filter(|&row| parts[row] == 1).map(|row| row as u32).collect()))
    }
}
