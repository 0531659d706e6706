//! A network's checkpoint, and the settings that tie it to one run.

use std::path::PathBuf;
use std::time::Duration;

use bytemuck::cast_slice;

use super::Stopping;
use crate::core::ensure;
use crate::core::group::Group;
use crate::data::Layout;
use crate::optim::Checkpoint;
use crate::resident::Place;
use crate::{Dataset, Options, Result, Training};

impl Training<'_> {
    /// Saves a network's whole state to this file as the fit goes. If the file is there already, the fit goes on
    /// from it, and on the same device ends with the very weights of a fit that was never stopped. A file of
    /// other data or settings is refused. Only [`Options::max_seconds`] may change, and counts for each call.
    pub fn checkpoint(mut self, path: impl Into<PathBuf>) -> Self {
        self.network.checkpoint_path = Some(path.into());
        self
    }

    /// The longest time between two checkpoints; a minute by default. Early in a run they come more often.
    pub fn checkpoint_every(mut self, longest_wait: Duration) -> Self {
        self.network.checkpoint_every = longest_wait;
        self
    }

    /// Refuses a checkpoint for a fit that cannot keep one.
    pub(crate) fn check_checkpoint(&self) -> Result<()> {
        if self.network.checkpoint_path.is_some() {
            ensure!(!self.shape()?.is_linear(), "only a network keeps a checkpoint");
            ensure!(
                self.options.has_network_policy(),
                "a checkpoint needs the method astr, with its curvature"
            );
            ensure!(
                !self.is_on_path,
                "a checkpoint is for one fit, and not for a search or a path"
            );
        }
        Ok(())
    }

    pub(super) fn open_checkpoint(
        &self,
        place: &Place<'_>,
        group: &dyn Group,
    ) -> Result<Option<Checkpoint>> {
        let Some(path) = &self.network.checkpoint_path else { return Ok(None) };
        let (shape, rows, data) = (self.shape()?, self.chosen_rows()?, self.resident.data);
        // Each rank has rows of its own.
        let of_all = |own: u32| {
            let all = group.concatenate(&[own.into()])?;
            Ok::<_, crate::Error>(format!("checksum {:08x}", checksum([cast_slice(&all)])))
        };
        let stopping = match self.network.stopping {
            None | Some(Stopping::Resident(_)) => "none".into(),
            Some(Stopping::Fraction(fraction)) => format!("a fraction of {fraction}"),
            Some(Stopping::Automatic { .. }) => "automatic".into(),
            Some(Stopping::Data(data)) => of_all(of_data(data))?,
        };
        let chosen = [&rows.len().to_le_bytes(), cast_slice(rows.indices().unwrap_or_default())];
        let start = self.start.map(|model| checksum([cast_slice(model.parameters())]));
        let loss = shape.loss();
        let Options { tolerance, max_passes, epochs, seed, curvature, .. } = self.options;
        let settings = [
            ("the number of ranks", group.count().to_string()),
            ("the data", of_all(of_data(data))?),
            ("the rows that are fitted", of_all(checksum(chosen))?),
            ("the network", shape.to_string()),
            (
                "the loss",
                format!(
                    "parameter {}, {}",
                    loss.parameter,
                    loss.own_source().map_or(0, |text| checksum([text.as_bytes()]))
                ),
            ),
            ("the penalty", self.penalties.describe()),
            ("standardising", self.standardize.to_string()),
            ("the storage", format!("{:?}", self.resident.device.storage).to_lowercase()),
            (
                "the starting model",
                start.map_or("none".into(), |sum| format!("checksum {sum:08x}")),
            ),
            ("the seed", seed.to_string()),
            ("the epochs", epochs.map_or("none".into(), |epochs| epochs.to_string())),
            ("the limit on passes", max_passes.to_string()),
            ("the tolerance", tolerance.to_string()),
            ("the curvature", format!("{curvature:?}").to_lowercase()),
            ("the validation rows", stopping),
        ];
        let settings = settings.map(|(name, value)| (name.into(), value)).into();
        let file = (path.as_path(), self.network.checkpoint_every);
        // The CPU's name tells its threads, on which no result depends.
        let device =
            if place.has_card() { place.info.name.clone() } else { place.info.backend.to_string() };
        Checkpoint::open(file, settings, device, group).map(Some)
    }
}

fn checksum<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    for part in parts {
        hasher.update(&(part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    hasher.finalize()
}

/// The checksum of all that a fit reads from a data set.
fn of_data(data: &Dataset<'_>) -> u32 {
    let features = data.features();
    let (starts, columns): (&[u64], &[u32]) = match features.layout() {
        Layout::Sparse { offsets, indices, .. } => (offsets, indices),
        Layout::Dense(_) => (&[], &[]),
    };
    let origins = features.origins().of_each(features.columns());
    let parts = [
        cast_slice(features.values()),
        cast_slice(starts),
        cast_slice(columns),
        cast_slice(&origins),
        cast_slice(data.labels().indices()),
        cast_slice(data.weights().unwrap_or_default()),
        cast_slice(data.offsets().unwrap_or_default()),
    ];
    let classes = data.labels().classes().iter().map(String::as_bytes);
    checksum(parts.into_iter().chain(data.target_columns().map(cast_slice)).chain(classes))
}
