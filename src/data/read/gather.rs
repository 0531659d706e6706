//! Gathers the rows of a file: all of them for a fit, or in batches for a model.

use std::path::Path;

use super::formats::sidecar::Sidecars;
use super::formats::{Body, open};
use super::options::LabelKind;
use super::recall::FirstReading;
use super::request::{Request, name_of};
use super::roles::plan::Contents;
use super::rows::{Features, Rows};
use super::settle::Raw;
use super::settle::classes;
use crate::core::ensure;
use crate::data::limits;
use crate::data::table::{Cells, Wish, Words, describe, too_many_levels};
use crate::{Error, Result};

/// Refuses a label or a factor as soon as it is over its limit, and before it fills the memory.
fn check_limits(rows: &Rows, contents: &Contents, kind: LabelKind) -> Result<()> {
    let mut labels = rows.labels.as_ref();
    if let (Features::Table(table), Contents::Table(plan)) = (&rows.features, contents) {
        for (column, (cells, heading)) in table.columns.iter().zip(&plan.headings).enumerate() {
            let Cells::Words(words) = cells else { continue };
            labels = if plan.label == Some(column) { Some(words) } else { labels };
            ensure!(
                heading.wish != Wish::Factor || words.distinct() <= limits::LEVELS + 1,
                "{}",
                too_many_levels(&describe(column, &heading.name))
            );
        }
    }
    let too_many =
        |labels: &&Words| kind == LabelKind::Classes && labels.distinct() > limits::CLASSES;
    labels.filter(too_many).map_or(Ok(()), classes::check_count)
}

/// This process's share of a file's rows.
pub(crate) fn read_raw(path: &Path, request: &Request<'_>) -> Result<Raw> {
    let read = || {
        let mut sidecars = Sidecars::read(request)?;
        let (input, reading) = FirstReading::open(path, request)?;
        let (body, contents) = open(input, request, &mut sidecars)?;
        if let Body::Whole(rows) = body {
            return Ok(Raw {
                recall: reading.filter(|_| !rows.is_single).map(FirstReading::backer),
                rows: *rows,
                contents,
            });
        }
        ensure!(
            request.share.count == 1 || sidecars.is_empty(),
            "only an array can be shared among ranks when labels or weights are in another file"
        );
        let mut all: Option<Rows> = None;
        body.read(request, |block| {
            match &mut all {
                Some(all) => all.append(block)?,
                None => all = Some(block),
            }
            all.iter().try_for_each(|all| check_limits(all, &contents, request.label_kind()))
        })?;
        let mut rows = all.ok_or_else(|| Error::Invalid("there are no rows of data".into()))?;
        let count = rows.count;
        sidecars.fit_to(count)?;
        sidecars.attach(&mut rows, 0..count).map(|()| Raw {
            rows,
            contents,
            recall: reading.map(FirstReading::backer),
        })
    };
    read().map_err(|error| error.in_file(&name_of(path)))
}

/// Passes the rows for a model to `sink`, in order and in batches.
#[cfg(feature = "cli")]
pub(crate) fn stream(
    path: &Path,
    request: &Request<'_>,
    mut sink: impl FnMut(super::settle::Batch) -> Result<()> + Send,
) -> Result<()> {
    let mut read = || {
        let mut sidecars = Sidecars::read(request)?;
        let (body, contents) =
            open(super::bytes::input::Input::open(path)?, request, &mut sidecars)?;
        let encoding = contents.encoding(request.like);
        let mut settler = super::settle::Settler::new(&contents, encoding.as_deref(), request);
        let (mut count, mut empty_rows) = (0, 0);
        body.read(request, |mut rows| {
            let range = count..count + rows.count;
            (count, empty_rows) = (range.end, empty_rows + rows.empty_rows);
            if range.is_empty() {
                return Ok(());
            }
            sidecars.attach(&mut rows, range)?;
            sink(settler.settle(rows, &crate::data::peers::NoPeers)?.0)
        })?;
        ensure!(count > 0, "there are no rows of data");
        settler.finish();
        if empty_rows > 0 {
            request.listener.notice(format!(
                "{empty_rows} row(s) of empty cells have no line, as the model holds no means to fill them with"
            ));
        }
        sidecars.check_len(count)
    };
    read().map_err(|error| error.in_file(&name_of(path)))
}
