//! The settings of a network, and what surrounds its fit.

mod checkpoint;
mod rehearsal;
mod stopping;
mod units;

use std::path::PathBuf;
use std::time::Duration;

pub(crate) use self::stopping::Stopping;
use self::units::Units;
use super::Training;
use super::course::Course;
use crate::core::group::Group;
use crate::objective::Stream;
use crate::optim::Checkpoint;
use crate::predictor::Shape;
use crate::resident::Place;
use crate::{Activation, Fit, Problem, Progress, Result};

#[derive(Clone)]
pub(crate) struct NetworkSettings<'a> {
    hidden: Vec<usize>,
    /// Whether every problem gets the hidden layers, and not only `Mlp`.
    is_for_any_problem: bool,
    activation: Option<Activation>,
    pub stopping: Option<Stopping<'a>>,
    /// See [`Network::prior`](crate::objective::Network::prior).
    pub(super) prior_strength: f64,
    pub(super) stream: Option<Stream>,
    checkpoint_path: Option<PathBuf>,
    checkpoint_every: Duration,
    /// That file, once the fit has opened it.
    pub(super) checkpoint: Option<&'a Checkpoint>,
}

impl Default for NetworkSettings<'_> {
    fn default() -> Self {
        Self {
            hidden: vec![100],
            is_for_any_problem: false,
            activation: None,
            stopping: None,
            prior_strength: 0.0,
            stream: None,
            checkpoint_path: None,
            checkpoint_every: Duration::from_secs(60),
            checkpoint: None,
        }
    }
}

impl NetworkSettings<'_> {
    /// The shape of a problem on data with so many features, classes and real targets.
    pub(super) fn shape(
        &self,
        problem: Problem,
        features: usize,
        outputs: (usize, usize),
    ) -> Result<Shape> {
        let has_layers = self.is_for_any_problem || problem.is_network();
        let shape = Shape::of_layers(
            problem,
            features,
            outputs,
            if has_layers { &self.hidden } else { &[] },
        )?;
        Ok(self.activation.into_iter().fold(shape, Shape::with_activation))
    }
}

impl Training<'_> {
    /// The hidden units of [`Problem::Mlp`]; 100 by default.
    pub fn hidden(self, hidden: usize) -> Self {
        self.hidden_layers(&[hidden])
    }

    /// The units in each hidden layer of [`Problem::Mlp`]. Other problems stay linear; see [`Self::network`].
    pub fn hidden_layers(mut self, units: &[usize]) -> Self {
        self.network.hidden = units.into();
        self
    }

    /// Fits a network with so many units in each hidden layer, whatever the problem is. Its scores go into that
    /// problem's loss, or into [your own](Self::loss), with any offsets added.
    pub fn network(mut self, units: &[usize]) -> Self {
        self.network.is_for_any_problem = true;
        self.hidden_layers(units)
    }

    /// The activation of a network. By default, sigmoid for one hidden layer and relu for more.
    pub fn activation(mut self, activation: Activation) -> Self {
        self.network.activation = Some(activation);
        self
    }

    /// Takes the rows as one part of a stream, given the rows before it and its own. The steps are then short enough
    /// to keep what was learnt from those, and the part may lack some classes. It is for Python's `partial_fit`.
    #[doc(hidden)]
    pub fn in_stream(mut self, (earlier_rows, own_rows): (usize, usize)) -> Self {
        self.network.stream = Some(Stream { earlier_rows, own_rows });
        self
    }

    /// Fits the steps of a course to a network: with its targets in their own units, its validation rows on
    /// the device, and its checkpoint open.
    pub(super) fn follow_as_network(
        &self,
        course: &mut Course<'_>,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<()> {
        let (shape, rows) = (self.shape()?, group.agree(self.chosen_rows())?);
        let checkpoint = self.open_checkpoint(place, group)?;
        let units = Units::of(self.resident.data, &shape, &rows, group)?;
        let data = units.data(self.resident.data)?;
        let upload = |data| self.preparing(|| self.resident.with_targets_of(data, place));
        let resident = group.agree(data.as_ref().map(upload).transpose())?;
        let validation = group.agree(self.validation_rows(&units))?;
        let upload = |data| self.preparing(|| self.resident.beside(data));
        let validation = group.agree(validation.as_ref().map(upload).transpose())?;
        let start = self.start.map(|model| units.model_to_own(model));

        let mut training = Training {
            resident: resident.as_ref().unwrap_or(self.resident),
            start: start.as_ref(),
            memo: None,
            ..self.clone()
        };
        training.network.checkpoint = checkpoint.as_ref();
        training.network.stopping =
            validation.as_ref().map(Stopping::Resident).or(self.network.stopping);
        let Course { steps, observer, keep, goes_on } = course;
        let observer = &mut |progress: &Progress<'_>| units.show(progress, observer);
        let keep = &mut |mut fit: Fit| {
            fit.notices.extend(checkpoint.iter().flat_map(Checkpoint::notices));
            keep(units.fit_as_given(fit));
        };
        let own = &mut Course { steps, observer, keep, goes_on };
        let place = resident.as_ref().map_or(place, |resident| &resident.home);
        match training.rehearses(&rows, group)? {
            true => training.follow_by_rehearsal(own, place, group)?,
            false => training.follow_as_it_is(own, place, group)?,
        }
        *steps = &[];
        Ok(())
    }
}
