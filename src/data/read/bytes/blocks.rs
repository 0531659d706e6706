//! Text as a stream of blocks of whole records, parsed in parallel and delivered in order.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek};
use std::sync::{Mutex, PoisonError};

use memchr::memrchr_iter;
use rayon::prelude::*;

use super::input::Input;
use super::text::{Fault, Head, count_lines, too_long, whole_lines};
use crate::core::locked;
use crate::data::limits;
use crate::data::read::request::{Request, Scan, Share};
use crate::data::read::rows::Rows;
use crate::{Error, Result};

/// Small enough to stay in cache from reading to parsing.
const BLOCK: usize = 1 << 18;

pub trait Parser: Sync {
    /// `line` is the number of the line that `text` starts.
    fn parse(&self, text: &[u8], line: u64) -> Result<Rows, Fault>;

    /// The length of the longest prefix that ends with a whole record, or 0.
    fn whole_records(&self, text: &[u8]) -> usize {
        whole_lines(text)
    }

    /// The most lines at the end of the file that may be no rows.
    fn footer_lines(&self) -> usize {
        0
    }

    /// The length of the text that the file ends with, without those lines.
    fn without_footer(&self, text: &[u8], _: &Request<'_>) -> usize {
        text.len()
    }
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
    /// Whether the input ends where the file does.
    has_end: bool,
}

impl Blocks<'_> {
    fn next(&mut self) -> Result<Option<(u64, Vec<u8>)>> {
        let mut text = locked(self.spare).pop().unwrap_or_default();
        let mut filled = self.rest.len();
        text.splice(..filled.min(text.len()), self.rest.drain(..));
        loop {
            let wanted = filled + BLOCK.max(filled.min((limits::LINE + 1).saturating_sub(filled)));
            text.resize(wanted, 0);
            filled += self.input.fill(&mut text[filled..])?;
            if filled < wanted {
                text.truncate(filled);
                // DOS ends text with Ctrl-Z.
                text.pop_if(|last| *last == 0x1a);
                if self.has_end && !text.is_empty() {
                    text.truncate(self.parser.without_footer(&text, self.request));
                }
                break;
            }
            // The last block must have all of any footer, so some lines always wait for the next.
            let waiting = memrchr_iter(b'\n', &text).nth(self.parser.footer_lines());
            let is_full = text.len() > limits::LINE;
            let ready = waiting.map_or(if is_full { text.len() } else { 0 }, |at| at + 1);
            let end = self.parser.whole_records(&text[..ready]);
            if end > 0 {
                self.rest.extend(text.drain(end..));
                break;
            }
            if is_full {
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
pub fn parse(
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
        && request.options.skip_footer == 0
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
    let has_end = stripe == request.share || request.share.index + 1 == request.share.count;
    let mut blocks = Blocks { input, parser, request, rest: Vec::new(), spare, line, has_end };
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
        let mut reader = BufReader::with_capacity(BLOCK, io::Read::take(file, ours.len() as u64));
        while let block @ [_, ..] = reader.fill_buf()? {
            let len = block.len();
            lines += count_lines(block);
            last_quote = memchr::memrchr(b'"', block).map(|quote| at + quote as u64).or(last_quote);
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
