//! Seeded stand-ins for large data sets. They have the shape of the real thing, not its content.

use std::ops::Range;

use rand::{RngExt, SeedableRng};
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use super::{Dataset, Labels, Layout, Matrix, limits};
use crate::Result;
use crate::core::ensure;
use crate::core::{Random, scramble};

/// A family of synthetic data sets with two classes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Synthetic {
    /// 28 correlated, skewed and discrete columns, with a weak signal; 9,900,000 rows by default.
    Higgs,
    /// 18 such columns, with a stronger signal; 4,500,000 rows by default.
    Susy,
    /// Sparse rows of unit length over 100,000 columns whose frequencies follow a power law, like
    /// tf-idf vectors; 200,000 rows by default.
    Text,
}

impl Dataset<'static> {
    /// Generates the first `rows` rows of a synthetic set, or its default number.
    ///
    /// # Errors
    /// If they do not fit in memory.
    pub fn synthetic(family: Synthetic, rows: Option<usize>) -> Result<Self> {
        family.generate(0..rows.unwrap_or(family.default_rows()) as u64)
    }
}

impl Synthetic {
    const WORDS: usize = 100_000;

    pub(crate) fn default_rows(self) -> usize {
        match self {
            Self::Higgs => 9_900_000,
            Self::Susy => 4_500_000,
            Self::Text => 200_000,
        }
    }

    /// Each row has its own generator, so it is the same in any range and on any thread.
    fn random(self, row: u64) -> Random {
        Random::seed_from_u64(scramble(self as u64, row))
    }

    pub(crate) fn generate(self, rows: Range<u64>) -> Result<Dataset<'static>> {
        let count = (rows.end - rows.start) as usize;
        ensure!(count <= limits::ROWS, "{count} rows are over the limit of {}", limits::ROWS);
        let row_bytes = if self == Self::Text { 1000 } else { 120 };
        let fits = Vec::<u8>::new().try_reserve(count * row_bytes).is_ok();
        ensure!(fits, "{count} synthetic rows do not fit in memory");
        let (features, labels) = match self {
            Self::Higgs => self.collisions(rows, 28, 0.8)?,
            Self::Susy => self.collisions(rows, 18, 2.2)?,
            Self::Text => self.documents(rows)?,
        };
        Dataset::new(features, Labels::from_indices(labels, vec!["0".into(), "1".into()])?)
    }

    /// Columns share four latent factors. The label depends on the features, and on a product of
    /// factors that no linear model can express.
    fn collisions(
        self,
        rows: Range<u64>,
        columns: usize,
        signal: f32,
    ) -> Result<(Matrix<'static>, Vec<u32>)> {
        let mut random = self.random(u64::MAX);
        let recipes: Vec<(f32, f32)> = (0..columns)
            .map(|_| {
                (
                    random.random_range(0.2..0.95),
                    normal(&mut random) * signal / (columns as f32).sqrt(),
                )
            })
            .collect();
        let count = (rows.end - rows.start) as usize;
        let (mut values, mut labels) = (vec![0.0; count * columns], vec![0; count]);
        let outputs = values.par_chunks_mut(columns).zip(&mut labels).enumerate();
        outputs.with_min_len(1024).for_each(|(at, (row, label))| {
            let mut random = self.random(rows.start + at as u64);
            let factors = [(); 4].map(|()| normal(&mut random));
            let mut margin = 0.1 + 0.5 * factors[0] * factors[1];
            for (j, (value, &(loading, weight))) in row.iter_mut().zip(&recipes).enumerate() {
                let t = loading * factors[j / 3 % 4]
                    + (1.0 - loading * loading).sqrt() * normal(&mut random);
                let (feature, mean) = match j % 7 {
                    0 | 3 | 5 => ((0.5 * t).exp(), 1.13),
                    1 | 4 => (t, 0.0),
                    2 => (random.random_range(-1.74..1.74), 0.0),
                    _ => (1.1 * (t + 1.0).clamp(0.0, 2.0).round(), 1.1),
                };
                *value = feature;
                margin += weight * (feature - mean);
            }
            *label = draw_label(margin, &mut random);
        });
        Ok((Matrix::new(count, columns, Layout::Dense(values.into()))?, labels))
    }

    /// Documents of log-normal length draw their words by Zipf's law.
    fn documents(self, rows: Range<u64>) -> Result<(Matrix<'static>, Vec<u32>)> {
        let mut random = self.random(u64::MAX);
        let weights: Vec<f32> = (0..Self::WORDS).map(|_| 3.0 * normal(&mut random)).collect();
        let document = |at: usize| {
            let mut random = self.random(rows.start + at as u64);
            let length = (4.1 + 0.6 * normal(&mut random)).exp().clamp(3.0, 2000.0) as usize;
            let span = Self::WORDS as f64 / 4.0 + 1.0;
            let mut word =
                || ((4.0 * span.powf(random.random()) - 4.0) as u32).min(Self::WORDS as u32 - 1);
            let mut words: Vec<u32> = (0..length).map(|_| word()).collect();
            words.sort_unstable();
            let tf_idf = |same: &[u32]| {
                (same[0], (1.0 + (same.len() as f32).ln()) * (same[0] as f32 / 6.0 + 2.0).ln())
            };
            let mut entries: Vec<(u32, f32)> = words.chunk_by(|a, b| a == b).map(tf_idf).collect();
            let norm = entries.iter().map(|(_, value)| value * value).sum::<f32>().sqrt();
            entries.iter_mut().for_each(|(_, value)| *value /= norm);
            let margin = entries.iter().map(|&(word, value)| weights[word as usize] * value).sum();
            (entries, draw_label(margin, &mut random))
        };
        let (documents, labels): (Vec<_>, _) =
            (0..(rows.end - rows.start) as usize).into_par_iter().map(document).unzip();
        let mut offsets = vec![0];
        documents
            .iter()
            .for_each(|entries| offsets.push(offsets[offsets.len() - 1] + entries.len() as u64));
        let (indices, values): (Vec<u32>, Vec<f32>) = documents.into_iter().flatten().unzip();
        Ok((Matrix::sparse(offsets, indices, values, Self::WORDS)?, labels))
    }
}

fn normal(random: &mut Random) -> f32 {
    StandardNormal.sample(random)
}

fn draw_label(margin: f32, random: &mut Random) -> u32 {
    u32::from(random.random::<f32>() * (1.0 + (-margin).exp()) < 1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_the_same_in_any_range_and_both_classes_are_common() {
        for family in [Synthetic::Higgs, Synthetic::Susy, Synthetic::Text] {
            let (whole, part) =
                (family.generate(0..3000).unwrap(), family.generate(2500..2501).unwrap());
            assert!(whole.features().row(2500).entries().eq(part.features().row(0).entries()));
            assert_eq!(whole.labels().indices()[2500], part.labels().indices()[0]);
            assert!((900..2100).contains(&whole.labels().indices().iter().sum::<u32>()));
        }
    }
}
