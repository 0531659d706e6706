//! Tells a file's format, and gives its rows block by block.

use super::array::Array;
use super::csv::{self, Converted};
use super::input::Input;
use super::libsvm::{self, Libsvm};
use super::parquet::{self, Parquet};
use super::request::Request;
use super::rows::Rows;
use super::settle::Contents;
use super::sidecar::Sidecars;
use super::text::{self, Head, Parser};
use super::{arff, cache, xlsx};
use crate::core::ensure;
use crate::data::Schema;
use crate::{Error, Result};

/// A file whose format is known.
enum Format {
    Cache(Input),
    Array(Array),
    Parquet(Box<Parquet>),
    Text(Input, Head, Option<Converted>),
}

/// Where the rows come from.
pub(super) enum Body {
    /// With its labels and weights.
    Whole(Box<Rows>),
    Parquet(Box<Parquet>),
    Text {
        input: Input,
        head: Head,
        /// Where in the head the data start.
        start: usize,
        parser: Box<dyn Parser>,
    },
}

impl Format {
    fn of(mut input: Input, request: &Request<'_>) -> Result<Self> {
        let magic = input.peek(8)?;
        ensure!(
            input.workbook || request.options.sheet.is_none() || request.like.is_some(),
            "a sheet was named, but this is no xlsx workbook"
        );
        ensure!(
            !magic.starts_with(b"\xd0\xcf\x11\xe0"),
            "this is an old or an encrypted workbook; save it as xlsx without a password, or as CSV"
        );
        ensure!(
            !magic.starts_with(b"ARROW1\0"),
            "Arrow and Feather files are not read; save it as Parquet"
        );
        if magic == cache::MAGIC {
            return Ok(Self::Cache(input));
        } else if Array::recognise(&magic) {
            return Array::open(input).map(Self::Array);
        } else if parquet::recognise(&magic) {
            return Parquet::open(input).map(|parquet| Self::Parquet(parquet.into()));
        }
        let mut converted =
            input.workbook.then(|| xlsx::convert(&mut input, request)).transpose()?;
        let mut head = Head::of(&mut input)?;
        if arff::recognise(&head.text) {
            converted = Some(arff::convert(&mut input)?);
            head = Head::of(&mut input)?;
        }
        ensure!(!head.text.trim_ascii().is_empty() || !head.complete, "the file is empty");
        if let Some(format) = foreign_text(&head.text) {
            return Err(input.fault(format!(
                "this is {format}, which is not read; save the table as CSV or Parquet"
            )));
        }
        Ok(Self::Text(input, head, converted))
    }

    fn open(self, request: &Request<'_>, sidecars: &mut Sidecars) -> Result<(Body, Contents)> {
        match self {
            Self::Cache(input) => {
                ensure!(sidecars.is_empty(), "a cached data set has its own labels");
                let (rows, schema) = cache::read(&input, request.share)?;
                Ok((Body::Whole(rows.into()), Contents::Numbers(schema)))
            }
            Self::Array(array) => {
                sidecars.fit_to(array.rows)?;
                let range = request.share.of(array.rows);
                let mut rows = array.into_rows(request)?;
                sidecars.attach(&mut rows, range)?;
                Ok((Body::Whole(rows.into()), Contents::Numbers(Schema::default())))
            }
            Self::Parquet(mut parquet) => {
                let plan = parquet.plan(request)?;
                Ok((Body::Parquet(parquet), Contents::Table(plan)))
            }
            Self::Text(input, head, None) if is_libsvm(&head.text, request)? => {
                let parser = Libsvm::new(&head.text, request);
                let schema = Schema { index_base: parser.base, ..Schema::default() };
                let body = Body::Text { input, head, start: 0, parser: Box::new(parser) };
                Ok((body, Contents::Numbers(schema)))
            }
            Self::Text(input, head, converted) => {
                let opened = csv::open(&input.name, &head, converted.as_ref(), request);
                let (parser, plan, start) = opened.map_err(|fault| {
                    let line =
                        (fault.at > 0).then(|| 1 + text::count_lines(&head.text[..fault.at]));
                    Error::format(&input.name, line, fault.message)
                })?;
                Ok((
                    Body::Text { input, head, start, parser: Box::new(parser) },
                    Contents::Table(plan),
                ))
            }
        }
    }
}

/// Tells the format of a file, and reads as far as its rows.
pub(super) fn open(
    input: Input,
    request: &Request<'_>,
    sidecars: &mut Sidecars,
) -> Result<(Body, Contents)> {
    Format::of(input, request)?.open(request, sidecars)
}

/// The name of a format that would pass for a table of text, and give a senseless one.
fn foreign_text(head: &[u8]) -> Option<&'static str> {
    let marks = head.iter().filter(|byte| !byte.is_ascii_whitespace()).take(9);
    let start = Vec::from_iter(marks.map(u8::to_ascii_lowercase));
    let starts = |ways: &[&str]| ways.iter().any(|way| start.starts_with(way.as_bytes()));
    let json = starts(&["{\"", "{'", "[{", "[["]).then_some("JSON");
    json.or(starts(&["<!doctype", "<html", "<?xml", "<table"]).then_some("HTML or XML"))
}

fn is_libsvm(head: &[u8], request: &Request<'_>) -> Result<bool> {
    let Request { options, like, .. } = request;
    ensure!(options.index_base.is_none_or(|base| base <= 1), "the index base must be 0 or 1");
    if options.delimiter.is_some() {
        return Ok(false);
    }
    let Some(recognised) = libsvm::recognise(head) else {
        // Lone numbers are labels without features, or a table of one column.
        let expected =
            like.map_or(options.labels_file.is_none(), |like| like.schema.index_base.is_some());
        return Ok(expected && !options.picks_columns());
    };
    ensure!(
        !recognised || !options.picks_columns() || head.contains(&b'\t'),
        "this is LIBSVM text, which has no columns to pick; if it is a table, give its --delimiter"
    );
    Ok(recognised && !options.picks_columns())
}

impl Body {
    /// Passes this process's rows to `sink` in order, holding only a few blocks at a time.
    pub fn read(
        self,
        request: &Request<'_>,
        mut sink: impl FnMut(Rows) -> Result<()> + Send,
    ) -> Result<()> {
        match self {
            Self::Whole(rows) => sink(*rows),
            Self::Parquet(parquet) => parquet.read(request, sink),
            Self::Text { input, head, start, parser } => {
                // A process whose share is empty still needs the columns.
                let none = parser.parse(&[], 0).map_err(|fault| input.fault(fault.message))?;
                sink(none).and_then(|()| text::parse(input, &head, start, &*parser, request, sink))
            }
        }
    }
}

/// The names of a table's columns, if it has any. The file must be one that can be read again.
#[cfg(feature = "cli")]
pub(crate) fn column_names(
    path: &std::path::Path,
    options: &super::options::ReadOptions,
) -> Option<Vec<String>> {
    let unheard = std::sync::Mutex::default();
    let request = Request::new(options, &unheard);
    match Format::of(Input::open(path).ok()?, &request).ok()? {
        Format::Parquet(parquet) => Some(parquet.names),
        Format::Text(_, head, converted) => csv::names(&head, converted.as_ref(), &request),
        Format::Cache(_) | Format::Array(_) => None,
    }
}
