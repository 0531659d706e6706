//! `astr predict`: streams rows in and predictions out.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;

use clap::Args;

use super::arguments::{count, set_threads};
use super::console::{self, Spinner};
use super::interrupt;
use super::reading::ReadArgs;
use super::report::describe_metrics;
use crate::core::atomic::AtomicFile;
use crate::core::ensure;
use crate::data::named::Split;
use crate::data::read::Request;
use crate::model::{Tally, decide};
use crate::{Column, Error, Model, ReadOptions, Result, Sample};

const EXAMPLES: &str = "Examples:
  astr predict model.json new.csv > labels.txt
  astr predict model.json new.csv --with customer_id -o scored.csv
  zcat rows.gz | astr predict model.json - --probabilities -o scored.csv

If the data have labels, the model's measures on them go to standard error.";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Predict {
    /// A model from `astr train`, from Python's `save` or from LIBLINEAR
    model: PathBuf,
    /// A file, - for standard input, or the test rows of a fetched or synthetic set
    data: PathBuf,
    /// Write here rather than to standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write CSV with a header: the label, then the probability of each class
    #[arg(long)]
    probabilities: bool,
    /// Copy these columns of a table, such as an id, into the output, which then has a header
    #[arg(long, value_name = "COLUMNS")]
    with: Vec<Column>,
    /// Threads to use [default: all cores]
    #[arg(long, value_name = "N", value_parser = count)]
    threads: Option<usize>,
    #[command(flatten)]
    read: ReadArgs,
}

/// A user's text as a CSV cell. A spreadsheet runs text that starts like a formula even in quotes, so such
/// text gets the apostrophe that marks it as text.
fn csv_cell(label: &str) -> String {
    let formula = label.trim_start_matches(' ').starts_with(['=', '+', '-', '@', '\t', '\r'])
        && !label.parse().is_ok_and(f64::is_finite);
    if formula || label.contains([',', ';', '\t', '"', '\n', '\r']) {
        format!("\"{}{}\"", if formula { "'" } else { "" }, label.replace('"', "\"\""))
    } else {
        label.into()
    }
}

impl Predict {
    pub fn run(&self) -> Result<()> {
        set_threads(self.threads)?;
        let model = Model::load(&self.model)?;
        let Some(path) = &self.output else {
            return self.predict(&model, &mut BufWriter::new(io::stdout()), &Spinner::hidden());
        };
        let is_input = |input: &PathBuf| {
            path.is_file() && input.canonicalize().ok() == path.canonicalize().ok()
        };
        ensure!(
            !is_input(&self.model) && !is_input(&self.data),
            "{} is an input, and would be overwritten",
            path.display()
        );
        interrupt::defer();
        let mut file = AtomicFile::create(path)?;
        self.predict(&model, file.writer(), &Spinner::new("Predicting"))?;
        file.commit()
    }

    fn predict(
        &self,
        model: &Model,
        out: &mut (dyn Write + Send),
        spinner: &Spinner,
    ) -> Result<()> {
        let unwritable =
            |error| Error::io(self.output.clone().unwrap_or("standard output".into()), error);
        let cells: Vec<String> = model.classes().iter().map(|class| csv_cell(class)).collect();
        let mut header = match (self.probabilities, cells.is_empty()) {
            (true, _) => Some(format!("label,{}\n", cells.join(","))),
            _ if self.with.is_empty() => None,
            (false, true) => Some("prediction\n".into()),
            (false, false) => Some("label\n".into()),
        };
        let (mut tally, mut labelled) = (Ok(Tally::new(model)), false);
        let options = ReadOptions { double_precision: true, ..self.read.options() };
        let request = Request {
            like: Some(model.like()),
            copied: &self.with,
            every_row: true,
            ..Request::new(&options, spinner)
        };
        self.read.spec(&self.data, Split::Test)?.stream(&request, |batch| {
            interrupt::check()?;
            let (all, copies) = (Sample::all(batch.features.rows()), &batch.carried.copies);
            ensure!(
                self.with.is_empty() || !copies.is_empty(),
                "--with is only for tables; leave it out"
            );
            let scores = model.offset_scores(&batch.features, batch.offsets.as_deref(), &all)?;
            let probabilities =
                if self.probabilities { model.probabilities_from(&scores)? } else { Vec::new() };
            let mut probabilities = probabilities.chunks(cells.len().max(1));
            let mut write = || {
                if let Some(header) = header.take() {
                    copies.iter().try_for_each(|(name, _)| write!(out, "{},", csv_cell(name)))?;
                    out.write_all(header.as_bytes())?;
                }
                for (row, scores) in scores.chunks(model.outputs()).enumerate() {
                    for (_, words) in copies {
                        write!(out, "{},", csv_cell(words.word(words.codes[row]).text))?;
                    }
                    match cells.get(decide(scores)) {
                        Some(class) => out.write_all(class.as_bytes())?,
                        None => write!(out, "{:?}", model.shape().loss().mean(scores[0]))?,
                    }
                    probabilities
                        .next()
                        .into_iter()
                        .flatten()
                        .try_for_each(|p| write!(out, ",{p:?}"))?;
                    out.write_all(b"\n")?;
                }
                out.flush()
            };
            write().map_err(unwritable)?;
            if let (Some(labels), Ok(sums)) = (&batch.labels, &mut tally) {
                let (rows, mut scores) = (Sample::all(labels.len()), scores);
                labelled |= !rows.is_empty();
                batch.labelled.retain(&mut scores, model.outputs());
                sums.add(model, &scores, labels, None, &rows)
                    .unwrap_or_else(|error| tally = Err(error));
            }
            Ok(())
        })?;
        match tally.and_then(Tally::finish) {
            _ if !labelled => {}
            Ok(metrics) => console::notice(describe_metrics(&metrics)),
            Err(error) => console::notice(format!("there are no metrics, as {error}")),
        }
        Ok(())
    }
}
