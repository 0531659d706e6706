//! What the command line means by DATA.

use std::fmt;
use std::path::{Path, PathBuf};

use super::Synthetic;
use super::named::{Cache, NamedSet, Split};
use super::peers::NoPeers;
use super::read::{self, Batch, Raw, ReadOptions, Request, Settled};
use crate::core::ensure;
use crate::{Dataset, Error, Result};

#[derive(Clone, Debug)]
pub(crate) enum DataSpec {
    /// A path, or `-`.
    File(PathBuf),
    Named(&'static NamedSet, Split, Cache),
    Synthetic(Synthetic, usize, Split),
}

const FAMILIES: [(&str, Synthetic); 3] =
    [("higgs", Synthetic::Higgs), ("susy", Synthetic::Susy), ("text", Synthetic::Text)];

impl DataSpec {
    /// A file that exists wins over a name. `split` chooses the part of a named or synthetic set.
    pub fn parse(given: &Path, split: Split, cache: &Cache) -> Result<Self> {
        let Some(text) = given.to_str().filter(|_| !given.exists() || given.is_dir()) else {
            return Ok(Self::File(given.into()));
        };
        if let Some(set) = NamedSet::find(text) {
            return Ok(Self::Named(set, split, cache.clone()));
        }
        let Some(rest) = text.strip_prefix("synthetic:") else {
            return Ok(Self::File(given.into()));
        };
        let (name, rows) =
            rest.split_once(':').map_or((rest, None), |(name, rows)| (name, Some(rows)));
        let family = FAMILIES
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|&(_, family)| family);
        let family = family.ok_or_else(|| {
            Error::Invalid(format!(
                "there is no synthetic set {name:?}; choose higgs, susy or text"
            ))
        })?;
        let default = family.default_rows() / if split == Split::Test { 9 } else { 1 };
        let rows = rows
            .map_or(Some(default), |rows| rows.replace('_', "").parse().ok())
            .filter(|&rows| rows > 0);
        let rows = rows.ok_or_else(|| {
            Error::Invalid(format!("{text:?} must end with a whole number of rows above 0"))
        })?;
        Ok(Self::Synthetic(family, rows, split))
    }

    /// The test rows that belong with these training rows, if there are any.
    pub fn test_split(&self) -> Option<Self> {
        match self {
            Self::File(_) => None,
            Self::Named(set, _, cache) => Some(Self::Named(set, Split::Test, cache.clone())),
            Self::Synthetic(family, rows, _) => {
                Some(Self::Synthetic(*family, rows.div_ceil(9), Split::Test))
            }
        }
    }

    fn path(&self) -> Result<PathBuf> {
        match self {
            Self::Named(set, split, cache) => cache.fetched(set, *split),
            Self::File(path) => Ok(path.clone()),
            Self::Synthetic(..) => Ok(PathBuf::new()),
        }
    }

    /// The requested share of the rows.
    pub fn read_raw(&self, request: &Request<'_>) -> Result<Raw> {
        let ReadOptions { baseline, refuse_missing, label_kind, double_precision, .. } =
            *request.options;
        let is_file = matches!(self, Self::File(_));
        ensure!(
            is_file
                || *request.options
                    == ReadOptions {
                        baseline,
                        refuse_missing,
                        label_kind,
                        double_precision,
                        ..ReadOptions::default()
                    },
            "{self} takes no options for reading files"
        );
        let Self::Synthetic(family, rows, split) = *self else {
            return read::read_raw(&self.path()?, request);
        };
        // Test rows come from beyond the reach of any training set.
        let (first, share) = (u64::from(split == Split::Test) << 40, request.share.of(rows));
        Ok(family.generate(first + share.start as u64..first + share.end as u64)?.into())
    }

    pub fn settle(&self, request: &Request<'_>) -> Result<Settled> {
        let settled = self.read_raw(request)?.settle(request, &NoPeers);
        settled.map_err(|error| error.in_file(&self.to_string()))
    }

    pub fn read(&self, request: &Request<'_>) -> Result<Dataset<'static>> {
        self.settle(request)?.into_dataset().map_err(|error| error.in_file(&self.to_string()))
    }

    pub fn stream(
        &self,
        request: &Request<'_>,
        mut sink: impl FnMut(Batch) -> Result<()> + Send,
    ) -> Result<()> {
        if let Self::File(path) = self {
            return read::stream(path, request, sink);
        }
        sink(self.settle(request)?.batch)
    }
}

impl fmt::Display for DataSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => f.write_str(&read::name_of(path)),
            Self::Named(set, ..) => f.write_str(set.name),
            Self::Synthetic(family, rows, _) => {
                write!(f, "synthetic:{}:{rows}", format!("{family:?}").to_lowercase())
            }
        }
    }
}
