//! Reads a file a second time, for its features in double precision.
//!
//! Keeping them from the first reading would triple the memory of every fit, and few fits need them.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use super::bytes::input::Input;
use super::formats;
use super::formats::sidecar::Sidecars;
use super::options::ReadOptions;
use super::request::{Like, Request, Share};
use super::roles::plan::Contents;
use super::rows::Features;
use super::settle::{Backer, Settler};
use crate::core::ensure;
use crate::data::Schema;
use crate::data::doubles::{Recall, Source};
use crate::data::peers::NoPeers;
use crate::data::table::{Encoding, Kept};
use crate::{Error, Matrix, Result};

/// A file, and how it was read the first time.
pub(super) struct FirstReading {
    name: String,
    /// Its handles share one position, so one thread reads at a time.
    file: Mutex<Option<File>>,
    /// In place of the file.
    folder: Option<PathBuf>,
    options: ReadOptions,
    /// The parts of [`Like`].
    like: Option<(Schema, usize, Option<Vec<String>>)>,
    share: Share,
    test_columns: Option<Vec<String>>,
}

/// A reading, and what came of it.
struct Settlement {
    reading: FirstReading,
    matrix: Matrix<'static>,
    schema: Schema,
    keep: Kept,
}

impl FirstReading {
    /// Opens a file, and remembers how unless its doubles are kept anyway.
    pub fn open(path: &Path, request: &Request<'_>) -> Result<(Input, Option<Self>)> {
        if request.options.double_precision {
            return Ok((Input::open(path)?, None));
        }
        let folder = path.is_dir().then(|| std::path::absolute(path).unwrap_or(path.into()));
        let (input, file) = if folder.is_some() {
            (Input::open(path)?, None)
        } else {
            Input::open_for_twice(path)?
        };
        let own =
            |like: Like<'_>| (like.schema.clone(), like.features, like.classes.map(Vec::from));
        let reading = Self {
            name: input.name.clone(),
            file: file.into(),
            folder,
            options: ReadOptions { double_precision: true, ..request.options.clone() },
            like: request.like.map(own),
            share: request.share,
            test_columns: request.test_columns.map(Vec::from),
        };
        Ok((input, Some(reading)))
    }

    pub fn backer(self) -> Backer {
        Box::new(|matrix, schema, keep| {
            let schema = schema.clone();
            let settlement = Settlement { reading: self, matrix: matrix.clone(), schema, keep };
            matrix.with_doubles(Source::File(Arc::new(settlement)))
        })
    }
}

impl Recall for Settlement {
    /// It runs on threads of its own. One of the shared pool could take up another task while it holds
    /// the file, and then wait for itself.
    fn doubles(&self) -> Result<Vec<f64>> {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(rayon::current_num_threads());
        let pool = pool.build().map_err(|error| Error::Invalid(error.to_string()))?;
        let read = || pool.install(|| self.read());
        let doubles = std::thread::scope(|scope| scope.spawn(read).join());
        doubles.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(|cause| {
            let message = format!(
                "its numbers are needed in double precision, but it could not be read again \
                 ({cause}); --storage f64 keeps them from the start, and --storage f32 does without"
            );
            Error::format(&self.reading.name, None, message)
        })
    }
}

impl Settlement {
    fn read(&self) -> Result<Vec<f64>> {
        let Self { reading, matrix, schema, keep } = self;
        let file = crate::core::locked(&reading.file);
        let no_copy = || Error::Invalid("there was no room for a temporary copy".into());
        let input = match &reading.folder {
            Some(folder) => Input::open(folder)?,
            None => Input::reopen(&reading.name, file.as_ref().ok_or_else(no_copy)?)?,
        };
        let unheard = Mutex::default();
        let first = Request {
            like: reading.like.as_ref().map(|(schema, features, classes)| Like {
                schema,
                features: *features,
                classes: classes.as_deref(),
            }),
            share: reading.share,
            test_columns: reading.test_columns.as_deref(),
            ..Request::new(&reading.options, &unheard)
        };
        let (body, mut contents) = formats::open(input, &first, &mut Sidecars::default())?;

        // The rows now follow what the first reading learned, as they would for its model.
        match &mut contents {
            Contents::Numbers(own) => own.index_base = schema.index_base,
            Contents::Table(plan) if first.like.is_none() => {
                plan.inputs = schema.encoding.iter().flat_map(Encoding::input_columns).collect();
                ensure!(plan.inputs.last() < Some(&plan.headings.len()), "{CHANGED}");
            }
            Contents::Table(_) => {}
        }
        let like = first.like.or(Some(Like { schema, features: matrix.columns(), classes: None }));
        let (second, encoding) = (Request { like, ..first }, contents.encoding(like));
        let mut settler = Settler::new(&contents, encoding.as_deref(), &second);
        let (mut doubles, mut seen, mut done) = (Vec::new(), 0, 0);
        let room = doubles.try_reserve_exact(matrix.values().len());
        ensure!(room.is_ok(), "they do not fit in memory");
        body.read(&first, |mut rows| {
            let part = keep.part(seen..seen + rows.count);
            let mut part = part.ok_or_else(|| Error::Invalid(CHANGED.into()))?;
            seen += rows.count;
            // A row that was left out may hold anything.
            if let Features::Table(table) = &mut rows.features {
                table.retain(&part);
                part = Kept::all(table.rows);
            }
            if part.count() > 0 {
                let block = settler.features(rows, None, &mut part, &NoPeers)?;
                for row in 0..block.rows() {
                    copy_row((matrix, done + row), (&block, row), &mut doubles)?;
                }
                done += block.rows();
            }
            Ok(())
        })?;
        ensure!(done == matrix.rows(), "{CHANGED}");
        Ok(doubles)
    }
}

const CHANGED: &str = "it has changed";

/// Adds a double for each entry of our row, from theirs. One row may be dense and the other sparse.
fn copy_row(
    (ours, row): (&Matrix<'_>, usize),
    (theirs, their_row): (&Matrix<'_>, usize),
    doubles: &mut Vec<f64>,
) -> Result<()> {
    let mut found = theirs.entries(their_row).peekable();
    for (column, single) in ours.row(row).entries() {
        while found.next_if(|entry| entry.0 < column).is_some() {}
        let double = found.next_if(|entry| entry.0 == column).map_or(0.0, |entry| entry.1);
        // Rounding by way of a double can end one step from rounding at once.
        ensure!((single.next_down()..=single.next_up()).contains(&(double as f32)), "{CHANGED}");
        doubles.push(double);
    }
    Ok(())
}
