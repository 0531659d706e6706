//! The paper's data sets: fetched once, split as in the paper, and cached in binary form.

mod catalogue;
mod download;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::path::PathBuf;

use catalogue::{Holdout, Part};
pub(crate) use catalogue::{NamedSet, SETS};
pub(crate) use download::Downloader;
use rand::SeedableRng;

use super::peers::NoPeers;
use super::read::{self, Column, Like, ReadOptions, Request, Settled, cache};
use super::{Layout, Schema};
use crate::core::Random;
use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::{Dataset, Error, Labels, Matrix, Result, Sample};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Split {
    Train,
    Test,
}

/// The folder that fetched sets are kept in.
#[derive(Clone, Debug)]
pub(crate) struct Cache(pub PathBuf);

impl Cache {
    fn path(&self, set: &NamedSet, split: Split) -> PathBuf {
        self.0.join(format!(
            "{}.{}.astr",
            set.name,
            if split == Split::Train { "train" } else { "test" }
        ))
    }

    pub fn has(&self, set: &NamedSet) -> bool {
        [Split::Train, Split::Test].iter().all(|&split| self.path(set, split).is_file())
    }

    pub fn fetched(&self, set: &NamedSet, split: Split) -> Result<PathBuf> {
        let name = set.name;
        ensure!(
            self.has(set),
            "there is no file {name:?}, and that data set is not fetched yet: run `astr data fetch {name}`"
        );
        Ok(self.path(set, split))
    }

    /// Fetches a set, unless it is here and whole.
    pub fn fetch(&self, set: &NamedSet, downloader: &Downloader<'_>) -> Result<()> {
        let downloads = self.0.join("downloads").join(set.name);
        let local = |error| Error::io(&downloads, error);
        fs::create_dir_all(&downloads).map_err(local)?;
        // Two processes must not append to one download.
        let lock = File::create(downloads.with_extension("lock")).map_err(local)?;
        lock.lock().map_err(local)?;
        let defaults = ReadOptions::default();
        let request = Request::new(&defaults, downloader.listener);
        if [Split::Train, Split::Test]
            .iter()
            .all(|&split| read::read(&self.path(set, split), &request).is_ok())
        {
            return Ok(());
        }

        let mut parts = Vec::new();
        for part in set.parts {
            let data = downloader.fetch(&part.data, &downloads)?;
            let labels_file = part
                .labels
                .as_ref()
                .map(|labels| downloader.fetch(labels, &downloads))
                .transpose()?;
            let options = ReadOptions {
                label: labels_file.is_none().then_some(Column::First),
                labels_file,
                ..ReadOptions::default()
            };
            // A faulty download must not block the next attempt.
            let data = read_part(set, part, &data, &Request { options: &options, ..request });
            parts.push(data.inspect_err(|_| _ = fs::remove_dir_all(&downloads))?);
        }
        let data = join(set, parts)?;
        let rows = set.rows();
        let test = match set.holdout {
            Holdout::Last => {
                Sample::from_indices(((rows - set.test_rows) as u32..rows as u32).collect())
            }
            Holdout::Random => Sample::uniform(rows, set.test_rows, &mut Random::seed_from_u64(0)),
        };
        for (split, rows) in [(Split::Train, test.complement(rows)), (Split::Test, test)] {
            AtomicFile::write(&self.path(set, split), |out| cache::write(&data, &rows, out))?;
        }
        fs::remove_dir_all(&downloads).map_err(local)
    }
}

fn read_part(
    set: &NamedSet,
    part: &Part,
    path: &std::path::Path,
    request: &Request<'_>,
) -> Result<Dataset<'static>> {
    // A test file may lack the last features, so the width is given, and then checked to be used.
    let like =
        Some(Like { schema: &Schema::default(), features: set.features, classes: Some(&[]) });
    let request = &Request { like, ..*request };
    let settled = read::read_raw(path, request)?.settle(request, &NoPeers);
    let Settled { batch, schema, truncated } =
        settled.map_err(|error| error.in_file(part.data.name))?;
    let (rows, name) = (batch.features.rows(), part.data.name);
    ensure!(rows == part.rows, "{name} has {rows} rows, not the {} that were published", part.rows);
    ensure!(!truncated, "{name} has more than the {} features that were published", set.features);
    let mut data = Dataset::of(
        batch.features,
        batch.labels.ok_or_else(|| Error::format(name, None, "there are no labels"))?,
    )?;
    data.schema = schema;
    Ok(data)
}

/// Lays the parts end to end, in the layout of the first.
fn join(set: &NamedSet, mut parts: Vec<Dataset<'static>>) -> Result<Dataset<'static>> {
    if parts.len() == 1 && !set.parity {
        return Ok(parts.remove(0));
    }
    let names = parts.iter().flat_map(|part| {
        part.labels()
            .indices()
            .iter()
            .map(|&class| part.labels().classes()[class as usize].as_str())
    });
    let parity = |digit: &str| if digit.ends_with(['1', '3', '5', '7', '9']) { "+1" } else { "-1" };
    let labels =
        Labels::from_names(names.map(|name| if set.parity { parity(name) } else { name }))?;
    let rows = parts
        .iter()
        .flat_map(|part| (0..part.features().rows()).map(|row| part.features().row(row)));
    let (mut offsets, mut indices, mut values) = (vec![0], Vec::new(), Vec::new());
    let sparse = parts[0].features().is_sparse();
    for row in rows {
        let start = values.len();
        if sparse {
            for (column, value) in row.entries().filter(|&(_, value)| value != 0.0) {
                indices.push(column as u32);
                values.push(value);
            }
            offsets.push(values.len() as u64);
        } else {
            values.resize(start + set.features, 0.0);
            row.entries().for_each(|(column, value)| values[start + column] = value);
        }
    }
    let layout = if sparse {
        Layout::Sparse { offsets: offsets.into(), indices: indices.into(), values: values.into() }
    } else {
        Layout::Dense(values.into())
    };
    let mut data = Dataset::new(Matrix::new(set.rows(), set.features, layout)?, labels)?;
    data.schema = parts.swap_remove(0).schema;
    Ok(data)
}
