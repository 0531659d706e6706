//! Each rank reads its own rows, and then all agree on their width and classes.

use std::path::{Path, PathBuf};

use super::Ranks;
use crate::core::ensure;
use crate::data::read::{Listener, Outline, Raw, Request, Share, name_of, read_raw};
use crate::{Dataset, ReadOptions, Result};

impl Ranks {
    /// Reads this rank's share of a file, with the width, classes and index base of the whole. If
    /// the paths hold `{rank}`, each rank reads all of its own files.
    ///
    /// # Errors
    /// As [`Dataset::read`].
    pub fn read(
        &self,
        path: impl AsRef<Path>,
        options: &ReadOptions,
    ) -> Result<(Dataset<'static>, Vec<String>)> {
        let listener = std::sync::Mutex::default();
        let data = self.read_file(path.as_ref(), options, &listener)?;
        Ok((data, listener.into_inner().unwrap_or_default()))
    }

    pub(crate) fn share(&self) -> Share {
        Share { index: self.rank(), count: self.count() }
    }

    pub(crate) fn read_file(
        &self,
        path: &Path,
        options: &ReadOptions,
        listener: &dyn Listener,
    ) -> Result<Dataset<'static>> {
        let own = |path: &Path| {
            path.to_str().map_or(path.into(), |path| {
                PathBuf::from(path.replace("{rank}", &self.rank().to_string()))
            })
        };
        let share = if own(path) == path { self.share() } else { Share::WHOLE };
        ensure!(
            path != Path::new("-") || share.count == 1,
            "standard input cannot be shared among ranks"
        );
        let (labels_file, weights_file) =
            (options.labels_file.as_deref().map(own), options.weights_file.as_deref().map(own));
        let options = &ReadOptions { labels_file, weights_file, ..options.clone() };
        let raw = read_raw(&own(path), &Request { options, like: None, share, listener });
        self.finish(raw, listener).map_err(|error| error.in_file(&name_of(path)))
    }

    /// Settles each rank's rows to the outline of them all.
    pub(crate) fn finish(
        &self,
        raw: Result<Raw>,
        listener: &dyn Listener,
    ) -> Result<Dataset<'static>> {
        let raw = self.group().agree(raw)?;
        let mut outlines = self.gather(&raw.outline())?;
        let first = outlines.remove(0);
        let outline = outlines.into_iter().try_fold(first, Outline::merge)?;
        self.group().agree(raw.finish(&outline, None, listener))
    }
}
