//! Evidence that a problem has no finite optimum.
//!
//! Some losses fall for ever as a score grows: the logistic one, or Poisson's for a count of zero. If
//! a direction moves only such rows, and all of them down their tails, F has no minimum. A fit follows
//! it until those rows have *settled*: their slopes are next to nothing. The direction then shows as one
//! that the other rows do not determine, though all rows together do (Geyer, 2009).

use super::reach;
use crate::core::tuning;
use crate::curvature::hessian::rounding;
use crate::curvature::{Flat, Hessian};
use crate::objective::{Block, Objective, Rows};
use crate::{CurvatureKind, Result, Sample};

/// Which parameters of a block the rows determine. Positions are those within the block.
pub(crate) struct Support {
    /// The directions that change no score. The lead of each is aliased with earlier parameters.
    pub aliased: Vec<Flat>,
    /// The parameters that are not.
    pub kept: Vec<usize>,
    /// Those of them that the unsettled rows determine.
    pub determined: Vec<usize>,
    /// Those that a direction without a minimum moves.
    pub adrift: Vec<usize>,
}

/// A row whose slope is under this share of the nominal curvature is out on the tail of its loss. Steps
/// cannot take it further than the rounding of their matrix.
pub(crate) fn settled(objective: &Objective<'_>) -> f64 {
    if objective.precision().is_stuck_in_single() { rounding(objective) } else { 1e-8 }
}

/// The columns whose weights can grow for ever from `x`, with the number of features for an intercept.
pub(crate) fn columns(objective: &Objective<'_>, x: &[f64]) -> Result<Vec<usize>> {
    let Objective { shape, penalty, constant, .. } = objective;
    let mut moved = objective.cold_start();
    moved.iter_mut().zip(x).for_each(|(start, x)| *start -= x);
    // No row can have settled unless its score has moved far.
    let far = reach::bound(objective, &moved) + constant.given_square.sqrt()
        > -settled(objective).ln() / 2.0;
    if !far || !shape.is_convex() || !shape.loss().facts().has_tails() {
        return Ok(Vec::new());
    }
    let Some(unsettled) = unsettled(objective, x)? else { return Ok(Vec::new()) };
    let is_unstopped = |&j: &u32| {
        let (term, mut weights) =
            (penalty.term(j as usize), x[j as usize..].iter().step_by(shape.stride()));
        term.is_free()
            || weights.all(|&x| term.is_in_use(x) && term.next_breakpoint(x, x).is_infinite())
    };
    let columns = Vec::from_iter(penalty.exempt_columns().into_iter().filter(is_unstopped));
    let block = Block::new(shape, &columns);
    let adrift = if block.positions.len() <= tuning::LARGEST_MATRIX {
        Support::new(objective, &block, Some(&unsettled))?.adrift
    } else {
        // Too many for a matrix, so only lone columns are found.
        let [ours, all] =
            [&unsettled, &evenly(objective)?].map(|rows| objective.by_rows().add_rows(rows, true));
        let (ours, all) = (block.gather(&ours?), block.gather(&all?));
        (0..all.len()).filter(|&at| ours[at] == 0.0 && all[at] > 0.0).collect()
    };
    let mut columns =
        Vec::from_iter(adrift.into_iter().map(|at| block.positions[at] % shape.stride()));
    columns.sort_unstable();
    columns.dedup();
    Ok(columns)
}

/// All rows, with a 1 for each score that has not settled, or `None` if none has.
pub(crate) fn unsettled(objective: &Objective<'_>, x: &[f64]) -> Result<Option<Rows>> {
    let (data, loss) = (objective.site.data, objective.shape.loss());
    if !loss.facts().has_tails() {
        return Ok(None);
    }
    let (limit, mut any) = (settled(objective) * objective.nominal_curvature(), false);
    // The kernels rule most fits out far faster than the loop below.
    let (rows, _) = objective.by_rows().survey(
        x,
        &Sample::all(objective.summary.rows),
        CurvatureKind::Hessian,
        None,
    )?;
    let heaviest =
        data.weights().map_or(1.0, |weights| weights.iter().copied().fold(0.0, f32::max));
    if !objective
        .shard
        .any(rows.weighted.coefficients.iter().any(|&a| a < limit * f64::from(heaviest)))?
    {
        return Ok(None);
    }
    let mut curvatures = vec![0.0; objective.shape.units()];
    let rows = objective.by_rows().each_row(x, |row, scores| {
        loss.row(scores, data.target(row), CurvatureKind::Hessian, &mut curvatures);
        for (unit, (slope, curvature)) in scores.iter_mut().zip(&curvatures).enumerate() {
            let settled = slope.abs().max(*curvature) < limit && !objective.is_absent(unit);
            any |= settled && data.weight(row) > 0.0;
            *slope = f64::from(!settled && !objective.is_absent(unit));
        }
    })?;
    Ok(objective.shard.any(any)?.then_some(rows))
}

/// All rows, with a 1 for each score.
pub(crate) fn evenly(objective: &Objective<'_>) -> Result<Rows> {
    objective.by_rows().each_row(&objective.cold_start(), |_, scores| {
        (0..scores.len()).for_each(|unit| scores[unit] = f64::from(!objective.is_absent(unit)));
    })
}

impl Support {
    /// Later columns are taken to depend on earlier ones, and all on the intercept. Of several classes,
    /// the first is the baseline.
    pub fn new(objective: &Objective<'_>, block: &Block, unsettled: Option<&Rows>) -> Result<Self> {
        let (stride, order) = (block.columns.len() + 1, block.positions.len());
        let of_unit =
            |start: usize| [start + stride - 1].into_iter().chain(start..start + stride - 1);
        let turns = (stride..order).step_by(stride).chain([0]).flat_map(of_unit);
        let turns = Vec::from_iter(turns.filter(|&at| is_fitted(objective, block.positions[at])));
        let even = Hessian::bare(objective, &evenly(objective)?, &block.columns)?;
        let aliased = even.resolve(&turns)?.flat_in_turn(&turns);
        let kept = without_leads(turns, &aliased);
        let Some(unsettled) = unsettled else {
            return Ok(Self { aliased, determined: kept.clone(), kept, adrift: Vec::new() });
        };
        let drifts = Hessian::bare(objective, unsettled, &block.columns)?.resolve(&kept)?;
        let drifts = drifts.flat_in_turn(&kept);
        let (mut is_adrift, least) =
            (vec![false; order], (1e3 * objective.precision().epsilon()).sqrt());
        for Flat { direction, .. } in &drifts {
            // Each parameter's part is measured by how far it moves the scores.
            let part = |at: usize| direction[at].abs() * even.curvature(at).sqrt();
            let most = (0..order).map(part).fold(0.0, f64::max);
            (0..order).for_each(|at| is_adrift[at] |= part(at) > least * most);
        }
        let adrift = (0..order).filter(|&at| is_adrift[at]).collect();
        Ok(Self { aliased, determined: without_leads(kept.clone(), &drifts), kept, adrift })
    }
}

/// Whether the method moves a parameter at all.
pub(crate) fn is_fitted(objective: &Objective<'_>, parameter: usize) -> bool {
    let (unit, column) =
        (parameter / objective.shape.stride(), parameter % objective.shape.stride());
    !objective.is_absent(unit)
        && (objective.to_device.intercept || column < objective.shape.features)
}

fn without_leads(mut parameters: Vec<usize>, flat: &[Flat]) -> Vec<usize> {
    parameters.retain(|&at| flat.iter().all(|flat| flat.lead != at));
    parameters
}
