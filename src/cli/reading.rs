//! The flags that say how data are read, and the reading itself.

use std::path::{Path, PathBuf};
use std::sync::Mutex;

use clap::Args;

use super::console::{self, Spinner, idle};
use crate::core::locked;
use crate::data::Domain;
use crate::data::named::{Cache, Split};
use crate::data::read::{self, Like, Listener, Request};
use crate::data::spec::DataSpec;
use crate::{Baseline, Column, Dataset, Error, LabelKind, ReadOptions, Result};

#[derive(Args)]
pub struct CacheArgs {
    /// The folder of fetched data sets [default: astr in the user's cache folder]
    #[arg(long, env = "ASTR_CACHE", value_name = "DIR", global = true, help_heading = "Reading")]
    cache: Option<PathBuf>,
}

impl CacheArgs {
    pub fn cache(&self) -> Cache {
        Cache(
            self.cache
                .clone()
                .unwrap_or_else(|| dirs::cache_dir().unwrap_or_default().join("astr")),
        )
    }
}

fn delimiter(text: &str) -> Result<char, &'static str> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        "space" => Ok(' '),
        "comma" => Ok(','),
        "semicolon" => Ok(';'),
        "pipe" => Ok('|'),
        _ => text.parse().map_err(|_| "expected one character, tab or space"),
    }
}

#[derive(Args)]
#[command(next_help_heading = "Reading")]
pub struct ReadArgs {
    /// A table's label column: a name, a number from 1, first or last
    #[arg(long, value_name = "COLUMN")]
    label: Option<Column>,
    /// A file with one label per row (.npy, IDX or text)
    #[arg(long, value_name = "FILE", conflicts_with = "label")]
    labels: Option<PathBuf>,
    /// A table's column that is added to the score; a model remembers it
    #[arg(long, value_name = "COLUMN")]
    offset_column: Option<Column>,
    /// A table's column whose logarithm is added to the score; a model remembers it
    #[arg(long, value_name = "COLUMN")]
    exposure_column: Option<Column>,
    /// Leave out columns of a table, such as id or 2..10,note; may be repeated
    #[arg(long, value_name = "COLUMNS")]
    drop: Vec<Column>,
    /// Whether a table has a header [default: detected]
    #[arg(long, value_parser = ["yes", "no"])]
    header: Option<String>,
    /// The line of a table's header, from 1; all above it is skipped
    #[arg(long, value_name = "LINE", conflicts_with = "header", value_parser = clap::value_parser!(u64).range(1..))]
    header_row: Option<u64>,
    /// Skip this many lines at the end of a table
    #[arg(long, value_name = "LINES", value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    skip_footer: Option<u32>,
    /// A word or a number that stands for a gap, such as unknown or -999; may be repeated
    #[arg(long, value_name = "WORD", allow_hyphen_values = true)]
    na: Vec<String>,
    /// The encoding of text, such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or else Windows-1252]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// What stands between a table's cells: a character, tab or space [default: detected]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<char>,
    /// The decimal mark of a table [default: detected]
    #[arg(long, value_parser = ["point", "comma"])]
    decimal: Option<String>,
    /// The sheet of a workbook, by name or by number from 1 [default: the first with a table]
    #[arg(long)]
    sheet: Option<String>,
    /// The first index in LIBSVM text [default: as in training, else detected]
    #[arg(long, value_name = "0|1", value_parser = clap::value_parser!(u32).range(0..=1))]
    index_base: Option<u32>,
    #[command(flatten)]
    cache: CacheArgs,
}

impl ReadArgs {
    pub fn options(&self) -> ReadOptions {
        ReadOptions {
            label: self.label.clone(),
            labels_file: self.labels.clone(),
            offset: self.offset_column.clone(),
            exposure: self.exposure_column.clone(),
            drop: self.drop.clone(),
            // Of a test file, such lines are skipped only if they could be no rows.
            skip_footer: self.skip_footer.unwrap_or(0) as usize,
            ..self.spelling()
        }
    }

    /// The options that say how a file is written, and name none of its columns.
    fn spelling(&self) -> ReadOptions {
        ReadOptions {
            header: self.header.as_ref().map(|header| header == "yes"),
            header_row: self.header_row,
            na: self.na.clone(),
            encoding: self.encoding.clone(),
            delimiter: self.delimiter,
            decimal_comma: self.decimal.as_ref().map(|mark| mark == "comma"),
            sheet: self.sheet.clone(),
            index_base: self.index_base,
            ..ReadOptions::default()
        }
    }

    pub fn spec(&self, data: &Path, split: Split) -> Result<DataSpec> {
        DataSpec::parse(data, split, &self.cache.cache())
    }
}

/// The data of a command that fits.
#[derive(Args)]
pub struct DataArgs {
    /// A file, - for standard input, a fetched set, or synthetic:higgs|susy|text[:ROWS]
    pub data: PathBuf,
    /// Data to measure the model on [default: a fetched set's own]
    #[arg(long, value_name = "DATA", help_heading = "Reading")]
    pub test: Option<PathBuf>,
    /// A file with one label per test row
    #[arg(long, value_name = "FILE", requires = "test", help_heading = "Reading")]
    pub test_labels: Option<PathBuf>,
    /// Make factors of columns, whatever they hold; may be repeated
    #[arg(long, value_name = "COLUMNS", help_heading = "Reading")]
    categorical: Vec<Column>,
    /// Keep columns that look like ids or free text; may be repeated
    #[arg(long, value_name = "COLUMNS", help_heading = "Reading")]
    keep: Vec<Column>,
    /// Keep levels and labels apart that differ only in case
    #[arg(long, help_heading = "Reading")]
    exact_text: bool,
    /// What to do about a gap in a table: fill and mark it, leave out its row, or stop
    #[arg(long, value_parser = ["impute", "drop", "refuse"], default_value = "impute", help_heading = "Reading")]
    missing: String,
    #[command(flatten)]
    pub read: ReadArgs,
}

/// What the fit asks of the reading.
pub struct Purpose {
    pub label_kind: LabelKind,
    pub domain: Domain,
    /// For classes, and for real targets.
    pub baselines: [Baseline; 2],
}

impl DataArgs {
    pub fn options(&self, purpose: &Purpose) -> ReadOptions {
        ReadOptions {
            categorical: self.categorical.clone(),
            keep: self.keep.clone(),
            exact_text: self.exact_text,
            baseline: purpose.baselines[0],
            label_kind: purpose.label_kind,
            ..self.with_gaps(self.read.options())
        }
    }

    fn with_gaps(&self, options: ReadOptions) -> ReadOptions {
        let (drop_missing, refuse_missing) = (self.missing == "drop", self.missing == "refuse");
        ReadOptions { drop_missing, refuse_missing, ..options }
    }

    pub fn spec(&self) -> Result<DataSpec> {
        self.read.spec(&self.data, Split::Train)
    }

    /// Calls `read` with the request for the training data, and also returns the warnings.
    pub fn with_request<T>(
        &self,
        spec: &DataSpec,
        (options, purpose): (&ReadOptions, &Purpose),
        read: impl FnOnce(&Request<'_>) -> Result<T>,
    ) -> Result<(T, Vec<String>)> {
        // A pipe could not be read a second time.
        let telling = |test: &&PathBuf| test.is_file() && !self.names_label();
        let test = self.test.as_ref().filter(telling);
        let names = test.and_then(|test| read::column_names(test, &self.read.spelling()));
        let listener = Doubting(Spinner::new(format!("Reading {spec}")), Mutex::default());
        let (domain, baseline_of_reals) = (purpose.domain, Some(purpose.baselines[1]));
        let data = read(&Request {
            test_columns: names.as_deref(),
            domain,
            baseline_of_reals,
            ..Request::new(options, &listener)
        });
        let warnings = std::mem::take(&mut *locked(&listener.1));
        data.map(|data| (data, warnings))
    }

    fn names_label(&self) -> bool {
        self.read.label.is_some() || self.read.labels.is_some()
    }

    /// The data given with `--test`, or else `fallback`, read like the training data.
    pub fn read_test(
        &self,
        train: &Dataset<'_>,
        (fallback, domain): (Option<DataSpec>, Domain),
    ) -> Result<Option<Dataset<'static>>> {
        let given = self.test.as_ref().map(|test| self.read.spec(test, Split::Test)).transpose()?;
        let Some(spec) = given.or(fallback) else { return Ok(None) };
        let test = self.read_like(train, (&spec, &self.test_labels), domain)?;
        // Competitions publish their test rows so.
        if let Err(lack) = &test {
            console::warning(format!(
                "{lack}, so the model is not measured on it; `astr predict` scores its rows"
            ));
        }
        Ok(test.ok())
    }

    pub fn read_validation(
        &self,
        train: &Dataset<'_>,
        (path, labels): (&Path, &Option<PathBuf>),
        domain: Domain,
    ) -> Result<Dataset<'static>> {
        let data = self.read_like(train, (&self.read.spec(path, Split::Test)?, labels), domain)?;
        data.map_err(|lack| Error::Invalid(format!("{lack}, so it cannot validate the fit")))
    }

    /// Other rows with the features and the classes of the training data, or the fact that they lack its label.
    fn read_like(
        &self,
        train: &Dataset<'_>,
        (spec, labels): (&DataSpec, &Option<PathBuf>),
        domain: Domain,
    ) -> Result<Result<Dataset<'static>, String>> {
        // The training data's own layout stands for the flags that name its columns.
        let by_flag = train.schema.table.is_none() && labels.is_none();
        let options = match spec {
            DataSpec::File(_) => ReadOptions {
                label: self.read.label.clone().filter(|_| by_flag),
                labels_file: labels.clone(),
                ..self.with_gaps(self.read.spelling())
            },
            _ => ReadOptions::default(),
        };
        let (features, classes) = (train.features().columns(), train.labels().classes());
        let like = Some(Like {
            schema: &train.schema,
            features,
            classes: train.targets().is_none().then_some(classes),
        });
        let spinner = Spinner::new(format!("Reading {spec}"));
        let settled = spec.settle(&Request { like, domain, ..Request::new(&options, &spinner) })?;
        drop(spinner);

        let label = train.schema.table.as_ref().and_then(|table| table.label_name.as_ref());
        if let (None, Some(label)) = (&settled.batch.labels, label) {
            return Ok(Err(format!("{spec} has no column {label:?}")));
        }
        let data = settled.into_dataset().and_then(|data| data.with_classes(classes));
        data.map(Ok).map_err(|error| error.in_file(&spec.to_string()))
    }

    pub fn idle_flags(&self, data: &Dataset<'_>) -> Vec<String> {
        let ReadArgs { label, header, decimal, index_base, .. } = &self.read;
        // The flags that say how a file is written hold for the test data too.
        let is_table = data.schema.table.is_some();
        let (none_is_table, all_are_tables) =
            (!is_table && self.test.is_none(), is_table && self.test.is_none());
        let reason = "the data are no table";
        idle([
            (
                label.is_some() && none_is_table && data.schema.label_column.is_none(),
                "--label",
                reason,
            ),
            (header.is_some() && none_is_table, "--header", reason),
            (decimal.is_some() && none_is_table, "--decimal", reason),
            (self.exact_text && !is_table, "--exact-text", reason),
            (self.missing != "impute" && !is_table, "--missing", reason),
            (index_base.is_some() && all_are_tables, "--index-base", "it is for LIBSVM text"),
        ])
    }
}

/// Keeps the reader's warnings for the result.
struct Doubting(Spinner, Mutex<Vec<String>>);

impl Listener for Doubting {
    fn progress(&self, done: u64, total: Option<u64>) {
        self.0.progress(done, total);
    }

    fn notice(&self, notice: String) {
        self.0.notice(notice);
    }

    fn warning(&self, warning: String) {
        locked(&self.1).push(warning);
    }
}
