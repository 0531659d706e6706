//! An exact block on the columns with the most curvature, and a diagonal for the rest.
//!
//! It suits one-hot tables, whose common levels are tied to each other, and dense data, of which it
//! may take all columns.

use super::cholesky::Cholesky;
use super::diagonal::Diagonal;
use super::metric::Metric;
use super::per_class::inverse;
use super::thinning::{self, Curvatures, Others};
use crate::Result;
use crate::backend::card_cg::{CardCg, Preconditioner};
use crate::backend::triangle;
use crate::core::tuning;
use crate::objective::{Objective, Rows};

/// The share of the diagonal that is added to a block, for the directions that its rows missed.
const BLOCK_DAMPING: f64 = 0.005;

/// The model of one score.
pub(super) struct HeavyColumns {
    rest: Diagonal,
    columns: Vec<u32>,
    /// They scale the block to a diagonal of ones, which keeps its factor within f32.
    scales: Vec<f64>,
    /// The block of the centred columns; `None` if it is not finite.
    factor: Option<Cholesky<f32>>,
}

impl HeavyColumns {
    /// One for each score, on `count` columns, from about a `share` of the rows.
    pub fn of_each_score(
        objective: &Objective<'_>,
        curvatures: &Curvatures,
        count: usize,
        share: f64,
    ) -> Result<Vec<Self>> {
        let (penalties, mut models) =
            (objective.penalties_on_device(curvatures.damping), Vec::new());
        let own = thinning::diagonals(&curvatures.rows);
        let diagonals = Diagonal::of_each_score(objective, &own, [0.0, curvatures.damping])?;
        // A few at a time, to bound the memory of the sums that wait to be factored.
        let mut diagonals = diagonals.into_iter().enumerate().peekable();
        while diagonals.peek().is_some() {
            let sum = |(score, rest): (usize, Diagonal)| {
                let (rows, columns) = (
                    drawn(curvatures, &own, score, share),
                    heaviest(objective, &rest.inverses, count),
                );
                Ok((objective.by_rows().gram(&rows, &columns)?, columns, rest))
            };
            let group = (tuning::COEFFICIENTS_AT_ONCE / triangle(count + 1)).max(2);
            let sums = diagonals.by_ref().take(group).map(sum).collect::<Result<_>>()?;
            let factor = |(gram, columns, rest): (Vec<f64>, _, _)| {
                Self::new(&gram, columns, rest, &penalties, damping(share))
            };
            models.extend(objective.site.workers.map(sums, factor));
        }
        Ok(models)
    }

    /// `damping` is the share of the true diagonal to add, for directions that the rows missed.
    fn new(
        gram: &[f64],
        columns: Vec<u32>,
        rest: Diagonal,
        penalties: &[f64],
        damping: f64,
    ) -> Self {
        let order = columns.len();
        let (sums, share) = (&gram[triangle(order)..], inverse(gram[triangle(order) + order]));
        let diagonal = |(i, &column): (usize, &u32)| {
            let (whole, own) = (inverse(rest.inverses[column as usize]), gram[triangle(i) + i]);
            let centred = own - share * sums[i] * sums[i] + 1e-6 * own + penalties[column as usize];
            // A rare column may be in none of the rows that were drawn.
            centred.max(whole / 2.0) + damping * whole
        };
        let scales =
            Vec::from_iter(columns.iter().enumerate().map(diagonal).map(|d| inverse(d).sqrt()));
        let factor = [0.0, 1e-4, 1e-2].into_iter().find_map(|raise| {
            let mut block = vec![0.0; order * order];
            for (i, row) in block.chunks_mut(order).enumerate() {
                let terms = gram[triangle(i)..].iter().zip(sums).zip(&scales);
                for (out, ((product, sum), scale)) in row[..i].iter_mut().zip(terms) {
                    *out = ((product - share * sums[i] * sum) * scales[i] * scale) as f32;
                }
                row[i] = 1.0 + raise;
            }
            Cholesky::new(block)
        });
        Self { rest, columns, scales, factor }
    }
}

/// Has a card add the same blocks to its diagonal. The host only chooses their rows and columns.
pub(super) fn add_on_card(
    card: &mut dyn CardCg,
    objective: &Objective<'_>,
    curvatures: &Curvatures,
    (count, share): (usize, f64),
) -> Result<()> {
    let (shape, own) = (&objective.shape, thinning::diagonals(&curvatures.rows));
    let inverses = if count < shape.features {
        card.inverse_diagonal()?
    } else {
        vec![0.0; shape.dimension()]
    };
    let columns = &Vec::from_iter(
        inverses
            .chunks(shape.stride())
            .map(|unit| heaviest(objective, &unit[..shape.features], count)),
    );
    let rows =
        Vec::from_iter((0..shape.units()).map(|score| drawn(curvatures, &own, score, share)));
    objective.visit(rows.iter().map(Rows::len).sum::<usize>() as f64);
    let rows = &Vec::from_iter(rows.iter().map(|rows| &*rows.weighted));
    card.precondition(Preconditioner::Blocks {
        columns,
        rows,
        share: own.share,
        damping: damping(share),
    })
}

/// About a `share` of the rows, for one score of their `diagonals`.
fn drawn(curvatures: &Curvatures, diagonals: &Rows, score: usize, share: f64) -> Rows {
    let (rows, importances) = curvatures.of_score(diagonals, score);
    if share >= 1.0 {
        return rows;
    }
    thinning::draw(
        &rows,
        &importances,
        thinning::rate_for(&importances, share),
        Others::Represented,
    )
}

/// That of a block from a `share` of the rows.
fn damping(share: f64) -> f64 {
    if share < 1.0 { BLOCK_DAMPING } else { 1e-5 }
}

/// The `count` columns whose curvature is greatest beside the penalty's, in ascending order, given the
/// `inverses` of their curvatures.
fn heaviest(objective: &Objective<'_>, inverses: &[f64], count: usize) -> Vec<u32> {
    let mut columns = Vec::from_iter(0..inverses.len() as u32);
    if count < columns.len() {
        let weight = |j: usize| inverse(inverses[j]) * objective.to_device.column(j).0.powi(2);
        let weights = Vec::from_iter((0..columns.len()).map(weight));
        columns.select_nth_unstable_by(count, |&a, &b| {
            weights[b as usize].total_cmp(&weights[a as usize])
        });
        columns.truncate(count);
        columns.sort_unstable();
    }
    columns
}

impl Metric for HeavyColumns {
    fn solve(&self, vector: &mut [f64]) {
        let (bias, columns) =
            (vector[vector.len() - 1], self.columns.iter().map(|&j| j as usize).zip(&self.scales));
        let mut part = Vec::from_iter(
            columns.clone().map(|(j, scale)| scale * (vector[j] - bias * self.rest.means[j])),
        );
        self.rest.solve_amended(vector, |weights| {
            let Some(factor) = &self.factor else { return };
            factor.solve(&mut part);
            columns.zip(part).for_each(|((j, scale), solved)| weights[j] = scale * solved);
        });
    }
}
