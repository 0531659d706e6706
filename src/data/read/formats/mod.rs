//! Tells a file's format, and gives its rows block by block.

mod arff;
mod array;
pub mod cache;
mod csv;
mod foreign;
mod libsvm;
mod parquet;
pub mod sidecar;
mod typed;
mod workbook;

use self::array::Array;
use self::libsvm::Libsvm;
use self::parquet::Parquet;
use self::sidecar::Sidecars;
use super::bytes::blocks::{self, Parser};
use super::bytes::input::{Container, Input};
use super::bytes::text::{Fault, Head, count_lines};
use super::request::Request;
use super::roles::plan::Contents;
use super::rows::{Features, Rows};
use crate::core::ensure;
use crate::data::Schema;
use crate::{Error, Result};

/// A file whose format is known.
enum Format {
    Cache(Input),
    Array(Array),
    Parquet(Box<Parquet>),
    Libsvm(Input, Head),
    Arff(Input, Head, arff::Header),
    /// With the name of the sheet that it was made from.
    Csv(Input, Head, Option<String>),
}

/// Where the rows come from.
pub enum Body {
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
        let magic = input.peek(foreign::START)?;
        if matches!(input.container, Some(Container::Workbook)) || workbook::is_xls(&magic) {
            let sheet = workbook::convert(&mut input, request)?;
            return Head::of(&mut input, request).map(|head| Self::Csv(input, head, Some(sheet)));
        }
        ensure!(
            request.options.sheet.is_none() || request.like.is_some(),
            "a sheet was named, but this is no workbook; leave out --sheet"
        );
        if magic.starts_with(cache::MAGIC) {
            return Ok(Self::Cache(input));
        } else if Array::recognise(&magic) {
            return Array::open(input).map(Self::Array);
        } else if input.container.is_some() || parquet::recognise(&magic) {
            return Parquet::open(input, request).map(|parquet| Self::Parquet(parquet.into()));
        } else if let Some(refusal) = foreign::binary(&magic) {
            return Err(input.fault(refusal));
        }
        let mut head = Head::of(&mut input, request)?;
        ensure!(!head.text.trim_ascii().is_empty() || !head.complete, "the file is empty");
        if arff::recognise(&head.text) {
            let header = arff::Header::read(&mut input, &mut head, request)?;
            return Ok(Self::Arff(input, head, header));
        } else if let Some(refusal) = foreign::text(&head.text) {
            return Err(input.fault(refusal));
        }
        Ok(if is_libsvm(&head.text, request)? {
            Self::Libsvm(input, head)
        } else {
            Self::Csv(input, head, None)
        })
    }

    /// Refuses the options that this format cannot follow. Those of a training file pass over its test file.
    fn check_options(&self, request: &Request<'_>) -> Result<()> {
        let (options, has_lines) = (request.options, matches!(self, Self::Csv(..)));
        let is_text = matches!(self, Self::Libsvm(..) | Self::Arff(..) | Self::Csv(.., None));
        let is_table = matches!(self, Self::Parquet(_) | Self::Arff(..) | Self::Csv(..));
        let idle = [
            (options.header_row.is_some() && !has_lines, "--header-row", "CSV and workbooks"),
            (options.skip_footer > 0 && !has_lines, "--skip-footer", "CSV and workbooks"),
            (!options.na.is_empty() && !is_table, "--na", "tables"),
            (!request.copied.is_empty() && !is_table, "--with", "tables"),
            (
                options.encoding.is_some() && !is_text && options.labels_file.is_none(),
                "--encoding",
                "text",
            ),
        ];
        match idle
            .into_iter()
            .find(|flag| flag.0)
            .filter(|_| request.like.is_none() || request.every_row)
        {
            Some((_, flag, kinds)) => {
                Err(Error::Invalid(format!("{flag} is only for {kinds}; leave it out")))
            }
            None => Ok(()),
        }
    }

    fn open(self, request: &Request<'_>, sidecars: &mut Sidecars) -> Result<(Body, Contents)> {
        self.check_options(request)?;
        let (input, head, opened) = match self {
            Self::Cache(input) => {
                ensure!(sidecars.is_empty(), "a cached data set has its own labels");
                let (rows, schema) = cache::read(&input, request.share)?;
                return Ok((Body::Whole(rows.into()), Contents::Numbers(schema)));
            }
            Self::Array(array) => {
                sidecars.fit_to(array.rows)?;
                let range = request.share.of(array.rows);
                let (mut rows, schema) = array.into_rows(request)?;
                sidecars.attach(&mut rows, range)?;
                return Ok((Body::Whole(rows.into()), Contents::Numbers(schema)));
            }
            Self::Parquet(mut parquet) => {
                let plan = parquet.plan(request)?;
                return Ok((Body::Parquet(parquet), Contents::Table(plan)));
            }
            Self::Libsvm(input, head) => {
                let parser = Libsvm::new(&head.text, request);
                let contents =
                    Contents::Numbers(Schema { index_base: parser.base, ..Schema::default() });
                (input, head, Ok(Opened { parser: Box::new(parser), contents, start: 0 }))
            }
            Self::Arff(input, head, header) => {
                let opened = arff::open(&input.name, &head, header, request);
                (input, head, opened)
            }
            Self::Csv(input, head, sheet) => {
                let opened = csv::open(&input.name, &head, sheet, request);
                (input, head, opened)
            }
        };
        let Opened { parser, contents, start } = opened.map_err(|Fault { at, message }| {
            Error::format(&input.name, (at > 0).then(|| 1 + count_lines(&head.text[..at])), message)
        })?;
        Ok((Body::Text { input, head, start, parser }, contents))
    }
}

/// A text that has been read as far as its rows.
struct Opened {
    parser: Box<dyn Parser>,
    contents: Contents,
    /// Where in the head the rows start.
    start: usize,
}

/// Tells the format of a file, and reads as far as its rows.
pub fn open(
    input: Input,
    request: &Request<'_>,
    sidecars: &mut Sidecars,
) -> Result<(Body, Contents)> {
    Format::of(input, request)?.open(request, sidecars)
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
        let gaps = request.gap_words();
        let mut sink = |mut rows: Rows| {
            if let Features::Table(table) = &mut rows.features {
                table.mark_gaps(&gaps);
            }
            sink(rows)
        };
        match self {
            Self::Whole(rows) => sink(*rows),
            Self::Parquet(parquet) => parquet.read(request, sink),
            Self::Text { input, head, start, parser } => {
                // A process whose share is empty still needs the columns.
                let none = parser.parse(&[], 0).map_err(|fault| input.fault(fault.message))?;
                sink(none)
                    .and_then(|()| blocks::parse(input, &head, start, &*parser, request, sink))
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
        Format::Arff(.., header) => Some(header.names),
        Format::Csv(_, head, sheet) => csv::survey(&head, sheet.is_some(), &request).ok()?.names,
        Format::Cache(_) | Format::Array(_) | Format::Libsvm(..) => None,
    }
}
