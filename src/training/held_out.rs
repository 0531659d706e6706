//! The mean squared errors of a path's fits on some rows, from one pass over those.

use crate::core::vector::{add_scaled, vectorized};
use crate::{Dataset, Model, Result, Sample};

/// Linear models of one score, without their zeros.
#[derive(Default)]
pub(super) struct Models {
    weights: Vec<Vec<(u32, f64)>>,
    biases: Vec<f64>,
}

impl Models {
    pub fn push(&mut self, model: &Model) {
        let Some((&bias, weights)) = model.parameters().split_last() else { return };
        self.weights.push((0..).zip(weights.iter().copied()).filter(|one| one.1 != 0.0).collect());
        self.biases.push(bias);
    }

    pub fn mean_squared_errors(&self, data: &Dataset<'_>, rows: &Sample) -> Result<Vec<f64>> {
        let (features, count) = (data.features().as_given(), self.biases.len());
        // For each column that any model uses, the weights of all.
        let (mut slots, mut used, mut table) =
            (vec![u32::MAX; features.columns()], Vec::new(), Vec::new());
        let mut biases = self.biases.clone();
        for (model, weights) in self.weights.iter().enumerate() {
            for &(j, weight) in weights {
                if slots[j as usize] == u32::MAX {
                    slots[j as usize] = used.len() as u32;
                    used.push(j);
                    table.resize(used.len() * count, 0.0);
                }
                table[slots[j as usize] as usize * count + model] = weight;
                biases[model] += weight * features.origins().of(j as usize);
            }
        }
        let (exact, mut misses, mut totals, mut total_weight) =
            (features.exact()?, biases.clone(), vec![0.0; count], 0.0);
        vectorized(
            #[inline(always)]
            || {
                for row in rows.iter().filter(|&row| data.weight(row) > 0.0) {
                    let (indices, target) =
                        (features.row(row).indices, data.target(row) - data.offset(row));
                    misses.iter_mut().zip(&biases).for_each(|(miss, bias)| *miss = bias - target);
                    for (at, &j) in indices
                        .unwrap_or(&used)
                        .iter()
                        .enumerate()
                        .filter(|(_, j)| slots[**j as usize] != u32::MAX)
                    {
                        let value =
                            exact.entry(row, if indices.is_some() { at } else { j as usize });
                        add_scaled(
                            &mut misses,
                            value,
                            &table[slots[j as usize] as usize * count..][..count],
                        );
                    }
                    let weight = data.weight(row);
                    totals
                        .iter_mut()
                        .zip(&misses)
                        .for_each(|(total, miss)| *total += weight * miss * miss);
                    total_weight += weight;
                }
            },
        );
        Ok(totals.into_iter().map(|total| total / total_weight).collect())
    }
}
