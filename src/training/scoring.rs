//! Measures the fits of a path on held-out rows, which are scored where they lie.

use rayon::prelude::*;

use super::Training;
use crate::model::Tally;
use crate::objective::Coordinates;
use crate::optim::Stage;
use crate::resident::Place;
use crate::{Fit, Resident, Result, Sample, Storage};

impl Training<'_> {
    pub(crate) fn tally(
        &self,
        place: &Place<'_>,
        fits: &[Fit],
        rows: &Sample,
    ) -> Result<Vec<Tally>> {
        let data = self.resident.data;
        let Some(scores) = self.scores_on_card(place, fits, rows)? else {
            // One after another, the models find the rows in the cache.
            return fits.par_iter().map(|fit| fit.model.tally(data, rows)).collect();
        };
        let tally = |(Fit { model, .. }, scores): (&Fit, Vec<f32>)| {
            let (mut tally, mut scores) =
                (Tally::new(model), Vec::from_iter(scores.into_iter().map(f64::from)));
            if let Some(offsets) = data.offsets() {
                scores.iter_mut().zip(rows.iter()).for_each(|(score, row)| *score += offsets[row]);
            }
            tally.add(model, &scores, &data.targets, data.weights(), rows).map(|()| tally)
        };
        fits.par_iter().zip(scores).map(tally).collect()
    }

    /// `None` if the rows are on no card, or if its digits are too few.
    fn scores_on_card(
        &self,
        place: &Place<'_>,
        fits: &[Fit],
        rows: &Sample,
    ) -> Result<Option<Vec<Vec<f32>>>> {
        let needs_digits = |fit: &Fit| fit.report.route.contains(&Stage::Double.name());
        if !place.has_card()
            || rows.is_empty()
            || self.resident.device.storage == Storage::F16
            || fits.iter().any(needs_digits)
        {
            return Ok(None);
        }
        let (shape, Resident { data, conditioning, .. }) = (self.shape()?, self.resident);
        let to_device = Coordinates::of_model(&shape, data.features(), conditioning);
        let on_device = |fit: &Fit| {
            let mut x = fit.model.parameters().to_vec();
            to_device.push(&mut x);
            x
        };
        let losses = place.store.kernels(&shape).losses;
        self.account.iter().for_each(|account| losses.charge(account));
        losses.scores(&Vec::from_iter(fits.iter().map(on_device)), rows)
    }
}
