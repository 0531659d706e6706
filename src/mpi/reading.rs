//! Each rank reads its own rows, and then all agree on their features and classes.

use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Ranks;
use crate::core::ensure;
use crate::data::peers::Peers;
use crate::data::read::{Raw, Request, Share, name_of, read_raw, scan};
use crate::{Dataset, ReadOptions, Result};

/// A path with `{rank}` filled in.
fn of_rank(path: &Path, rank: usize) -> PathBuf {
    path.to_str().map_or(path.into(), |path| path.replace("{rank}", &rank.to_string()).into())
}

impl Peers for Ranks {
    fn count(&self) -> usize {
        self.count()
    }

    fn gather<T: Serialize + DeserializeOwned>(&self, value: T) -> Result<Vec<T>> {
        self.gather(&value)
    }

    fn agree<T>(&self, result: Result<T>) -> Result<T> {
        self.group().agree(result)
    }
}

impl Ranks {
    /// Reads this rank's share of a file, with the width, encoding, classes and index base of the whole. If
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
        let data = self.read_file(path.as_ref(), &Request::new(options, &listener))?;
        Ok((data, listener.into_inner().unwrap_or_default()))
    }

    pub(crate) fn share(&self) -> Share {
        Share { index: self.rank(), count: self.count(), scan: None }
    }

    pub(crate) fn read_file(&self, path: &Path, request: &Request<'_>) -> Result<Dataset<'static>> {
        let own = |path: &Path| of_rank(path, self.rank());
        let share = if own(path) != path {
            self.agree(self.check_no_file_is_left(path)).map(|()| Share::WHOLE)?
        } else if self.count() > 1 {
            ensure!(path != Path::new("-"), "standard input cannot be shared among ranks");
            let ours = self.agree(scan(path, self.share()))?;
            self.share().with_scans(&self.gather(&ours)?)
        } else {
            Share::WHOLE
        };
        let options = request.options;
        let (labels_file, weights_file) =
            (options.labels_file.as_deref().map(own), options.weights_file.as_deref().map(own));
        let options = &ReadOptions { labels_file, weights_file, ..options.clone() };
        let request = &Request { options, share, ..*request };
        let data = self.settle(read_raw(&own(path), request), request);
        data.map_err(|error| error.in_file(&name_of(path)))
    }

    /// A file for a rank that the job lacks would be left out without a word.
    fn check_no_file_is_left(&self, path: &Path) -> Result<()> {
        /// Numbers are tried this far past the last rank, since some may have been skipped.
        const REACH: usize = 64;
        let ranks = self.count();
        let left =
            (ranks..ranks + REACH).map(|rank| of_rank(path, rank)).find(|path| path.exists());
        ensure!(
            left.is_none(),
            "no rank would read {}, as there are only {ranks}; start one for each file",
            left.unwrap_or_default().display()
        );
        Ok(())
    }

    /// Settles each rank's rows together with those of the others.
    pub(crate) fn settle(
        &self,
        raw: Result<Raw>,
        request: &Request<'_>,
    ) -> Result<Dataset<'static>> {
        let settled = self.agree(raw)?.settle(request, self)?;
        self.agree(settled.into_dataset())
    }
}
