//! Text as a stream of blocks of whole lines, parsed in parallel and delivered in order.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::sync::{Mutex, PoisonError};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use memchr::{memchr, memchr_iter, memrchr};
use rayon::prelude::*;

use super::input::Input;
use super::request::{Request, Scan, Share};
use super::rows::Rows;
use crate::core::locked;
use crate::data::limits;
use crate::data::table::quote;
use crate::{Error, Result};

/// Small enough to stay in cache from reading to parsing.
const BLOCK: usize = 1 << 18;
/// The text from which the format is told.
const HEAD: usize = 1 << 20;

/// A fault at a position in a block.
pub(super) struct Fault {
    pub at: usize,
    pub message: String,
}

pub(super) trait Parser: Sync {
    /// `line` is the number of the line that `text` starts.
    fn parse(&self, text: &[u8], line: u64) -> Result<Rows, Fault>;

    /// The length of the longest prefix that ends with a whole record, or 0.
    fn whole_records(&self, text: &[u8]) -> usize {
        whole_lines(text)
    }
}

pub(super) fn whole_lines(text: &[u8]) -> usize {
    memrchr(b'\n', text).map_or(0, |end| end + 1)
}

/// The position of the next line feed, or the end.
pub(super) fn line_end(text: &[u8], from: usize) -> usize {
    memchr(b'\n', &text[from..]).map_or(text.len(), |end| from + end)
}

/// A name or a label. What is not UTF-8 is nearly always Windows-1252, and a file that was edited on
/// two systems may have both.
pub(super) fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let mixed = || {
        let chunks = bytes.utf8_chunks().flat_map(|chunk| {
            [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
        });
        Cow::Owned(chunks.collect())
    };
    str::from_utf8(bytes).map_or_else(|_| mixed(), Cow::Borrowed)
}

/// Text for a message: quoted, escaped and short.
pub(super) fn show(bytes: &[u8]) -> String {
    quote(&decode(bytes))
}

/// The start of a text.
pub(super) struct Head {
    /// Whole lines.
    pub text: Vec<u8>,
    /// Whether that is all of it.
    pub complete: bool,
    /// The length of the byte-order mark that was removed.
    mark: usize,
}

impl Head {
    /// Makes `input` give lines that end in a line feed, in a superset of ASCII.
    pub fn of(input: &mut Input) -> Result<Self> {
        let encoding = match input.peek(4)?[..] {
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(input.fault("UTF-32 is not read; save the file as UTF-8"));
            }
            [0xff, 0xfe, ..] | [9..=255, 0, 9..=255, 0] => Some(UTF_16LE),
            [0xfe, 0xff, ..] | [0, 9..=255, 0, 9..=255] => Some(UTF_16BE),
            _ => None,
        };
        if encoding.is_some() {
            input.wrap(|stream| {
                encoding_rs_io::DecodeReaderBytesBuilder::new().encoding(encoding).build(stream)
            });
        }
        let mut mark = 0;
        while input.peek(3)? == b"\xef\xbb\xbf" && mark < 9 {
            mark += input.append(&mut Vec::new(), 3)?;
        }
        let (mut len, mut text) = (HEAD, input.peek(HEAD)?);
        if memchr(0, &text).is_some() {
            return Err(
                input.fault("this is not LIBSVM text, a table, ARFF, Parquet, xlsx, IDX or .npy: it holds binary data")
            );
        }
        if memchr(b'\n', text.trim_ascii_end()).is_none()
            && memchr(b'\r', text.trim_ascii_end()).is_some()
        {
            input.wrap(CarriageReturns);
            text = input.peek(len)?;
        }
        while text.len() == len && memchr_iter(b'\n', &text).nth(4).is_none() && len < limits::LINE
        {
            len *= 4;
            text = input.peek(len)?;
        }
        let complete = text.len() < len;
        if !complete {
            text.truncate(whole_lines(&text));
            if text.is_empty() {
                return Err(too_long(&input.name, 1));
            }
        }
        Ok(Self { text, complete, mark })
    }
}

fn too_long(file: &str, line: u64) -> Error {
    let message =
        format!("the line is over the limit of {} bytes, or a quote is not closed", limits::LINE);
    Error::format(file, Some(line), message)
}

/// Turns the line ends of old Macs into line feeds.
struct CarriageReturns<R>(R);

impl<R: Read> Read for CarriageReturns<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        buffer[..read].iter_mut().filter(|byte| **byte == b'\r').for_each(|byte| *byte = b'\n');
        Ok(read)
    }
}

pub(super) fn count_lines(text: &[u8]) -> u64 {
    memchr_iter(b'\n', text).count() as u64
}

/// Cuts a text into blocks of whole records.
struct Blocks<'a> {
    input: Input,
    parser: &'a dyn Parser,
    request: &'a Request<'a>,
    rest: Vec<u8>,
    /// The texts of parsed blocks. Reading over them saves clearing new memory.
    spare: &'a Mutex<Vec<Vec<u8>>>,
    /// The number of the line that `rest` starts.
    line: u64,
}

impl Blocks<'_> {
    fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let mut text = locked(self.spare).pop().unwrap_or_default();
        let mut filled = self.rest.len();
        text.splice(..filled.min(text.len()), self.rest.drain(..));
        loop {
            let wanted = filled + BLOCK.max(filled);
            text.resize(wanted, 0);
            filled += self.input.fill(&mut text[filled..])?;
            if filled < wanted {
                text.truncate(filled);
                // DOS ends text with Ctrl-Z.
                text.pop_if(|last| *last == 0x1a);
                break;
            }
            let end = self.parser.whole_records(&text);
            if end > 0 {
                self.rest.extend(text.drain(end..));
                break;
            }
            if text.len() >= limits::LINE {
                return Err(too_long(&self.input.name, self.line));
            }
        }
        self.request.listener.progress(self.input.consumed(), self.input.size);
        let first_line = self.line;
        self.line += count_lines(&text);
        Ok((!text.is_empty()).then_some((first_line, text)))
    }
}

/// Takes blocks in any order, and passes them on in the right one until one fails.
struct Ordered<F> {
    sink: F,
    next: usize,
    waiting: BTreeMap<usize, Result<Rows>>,
    outcome: Result<()>,
}

impl<F: FnMut(Rows) -> Result<()>> Ordered<F> {
    fn push(&mut self, number: usize, block: Result<Rows>) -> bool {
        self.waiting.insert(number, block);
        while self.outcome.is_ok()
            && let Some(block) = self.waiting.remove(&self.next)
        {
            self.next += 1;
            self.outcome = block.and_then(&mut self.sink);
        }
        self.outcome.is_ok()
    }
}

/// Parses what follows the first `skip` bytes of the head, or this process's share of it.
pub(super) fn parse(
    mut input: Input,
    head: &Head,
    skip: usize,
    parser: &dyn Parser,
    request: &Request<'_>,
    sink: impl FnMut(Rows) -> Result<()> + Send,
) -> Result<()> {
    let (name, mut stripe) = (input.name.clone(), request.share);
    let (mut line, start) = (1 + count_lines(&head.text[..skip]), (head.mark + skip) as u64);
    // A range of bytes could start inside a quoted field, so such files are shared by blocks.
    if let Some(Scan { lines_before, last_quote }) = stripe.scan
        && last_quote.is_none_or(|quote| quote < start)
        && let Some(file) = &input.plain
    {
        let narrowed = file.try_clone().and_then(|file| {
            let ours = stripe.of(file.metadata()?.len() as usize);
            let [from, to] = [ours.start, ours.end].map(|at| next_line(&file, at as u64));
            let (from, to) = (from?, to?);
            if from > start {
                line = 1 + lines_before + u64::from(from > ours.start as u64);
            }
            input.restrict(from.max(start)..to.max(start))
        });
        narrowed.map_err(|error| input.unreadable(&error))?;
        stripe = Share::WHOLE;
    } else {
        input.append(&mut Vec::new(), skip)?;
    }

    let spare = &Mutex::default();
    let mut blocks = Blocks { input, parser, request, rest: Vec::new(), spare, line };
    let mut failed = false;
    let blocks = std::iter::from_fn(move || {
        let block = if failed { None } else { blocks.next().transpose() };
        failed = !matches!(block, Some(Ok(_)));
        block
    });
    let ours = blocks.enumerate().filter(|(at, block)| stripe.has_block(*at) || block.is_err());
    let ordered = Mutex::new(Ordered { sink, next: 0, waiting: BTreeMap::new(), outcome: Ok(()) });
    ours.enumerate().par_bridge().all(|(number, (_, block))| {
        let block = block.and_then(|(line, text)| {
            let locate = |fault: Fault| {
                Error::format(&name, Some(line + count_lines(&text[..fault.at])), fault.message)
            };
            let block = parser.parse(&text, line).map_err(locate);
            locked(spare).push(text);
            block
        });
        locked(&ordered).push(number, block)
    });
    ordered.into_inner().unwrap_or_else(PoisonError::into_inner).outcome
}

/// The position of the first line that starts at `at` or later.
fn next_line(mut file: &File, at: u64) -> io::Result<u64> {
    let Some(before) = at.checked_sub(1) else { return Ok(0) };
    file.seek(io::SeekFrom::Start(before))?;
    Ok(before + BufReader::new(file).skip_until(b'\n')? as u64)
}

/// Counts the line feeds in a share of a file's bytes, and finds the last quote among them.
#[cfg(any(feature = "mpi", test))]
pub(crate) fn scan(path: &std::path::Path, share: Share) -> Result<(u64, Option<u64>)> {
    let scan = || {
        let metadata = std::fs::metadata(path)?;
        let ours = share.of(metadata.len() as usize);
        let (mut at, mut lines, mut last_quote) = (ours.start as u64, 0, None);
        if !metadata.is_file() {
            return Ok((lines, last_quote));
        }
        let mut file = File::open(path)?;
        file.seek(io::SeekFrom::Start(at))?;
        let mut reader = BufReader::with_capacity(BLOCK, file.take(ours.len() as u64));
        while let block @ [_, ..] = reader.fill_buf()? {
            let len = block.len();
            lines += count_lines(block);
            last_quote = memrchr(b'"', block).map(|quote| at + quote as u64).or(last_quote);
            at += len as u64;
            reader.consume(len);
        }
        Ok((lines, last_quote))
    };
    scan().map_err(|error| Error::io(path, error))
}

#[cfg(any(feature = "mpi", test))]
impl Share {
    /// Adds what [`scan`] gave on each process.
    pub fn with_scans(self, scans: &[(u64, Option<u64>)]) -> Self {
        let lines_before = scans[..self.index].iter().map(|scan| scan.0).sum();
        let last_quote = scans.iter().filter_map(|scan| scan.1).max();
        Self { scan: Some(Scan { lines_before, last_quote }), ..self }
    }
}
