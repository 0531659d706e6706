//! Text: its encoding, its lines, and its start, from which the format is told.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use memchr::{memchr, memchr_iter, memrchr};

use super::input::Input;
use crate::data::limits;
use crate::data::read::request::Request;
use crate::data::table::quote;
use crate::{Error, Result};

/// The text from which the format is told.
const HEAD: usize = 1 << 20;

/// A fault at a position in a block.
pub struct Fault {
    pub at: usize,
    pub message: String,
}

pub fn whole_lines(text: &[u8]) -> usize {
    memrchr(b'\n', text).map_or(0, |end| end + 1)
}

/// The position of the next line feed, or the end.
pub fn line_end(text: &[u8], from: usize) -> usize {
    memchr(b'\n', &text[from..]).map_or(text.len(), |end| from + end)
}

/// A name or a label. What is not UTF-8 is nearly always Windows-1252, and a file that was edited on
/// two systems may have both.
pub fn decode(bytes: &[u8]) -> Cow<'_, str> {
    let mixed = || {
        let chunks = bytes.utf8_chunks().flat_map(|chunk| {
            [chunk.valid().into(), WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0]
        });
        Cow::Owned(chunks.collect())
    };
    str::from_utf8(bytes).map_or_else(|_| mixed(), Cow::Borrowed)
}

/// Text for a message: quoted, escaped and short.
pub fn show(bytes: &[u8]) -> String {
    quote(&decode(bytes))
}

/// The start of a text.
pub struct Head {
    /// Whole lines.
    pub text: Vec<u8>,
    /// Whether that is all of it.
    pub complete: bool,
    /// The length of the byte-order mark that was removed.
    pub mark: usize,
}

impl Head {
    /// Makes `input` give lines that end in a line feed, in a superset of ASCII.
    pub fn of(input: &mut Input, request: &Request<'_>) -> Result<Self> {
        let encoding = encoding(input, request)?.filter(|&encoding| encoding != UTF_8);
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
            return Err(input.fault(
                "this is no format that astr reads: it holds binary data; save the table as CSV or Parquet",
            ));
        }
        if let Some(given) = &request.options.encoding
            && let Some(at) = first_undecoded(&text, encoding)
        {
            let message = format!("this is not {given} text; give the right --encoding");
            return Err(Error::format(&input.name, Some(1 + count_lines(&text[..at])), message));
        }
        if memchr(b'\n', text.trim_ascii_end()).is_none()
            && memchr(b'\r', text.trim_ascii_end()).is_some()
        {
            input.wrap(CarriageReturns);
            text = input.peek(len)?;
        }
        while text.len() == len && memchr_iter(b'\n', &text).nth(4).is_none() && len <= limits::LINE
        {
            len = (4 * len).min(limits::LINE + 1);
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

    /// Takes in more of the text, if there is any.
    pub fn grow(&mut self, input: &mut Input) -> Result<()> {
        let len = 4 * self.text.len().max(HEAD);
        if !self.complete {
            self.text = input.peek(len)?;
            self.complete = self.text.len() < len;
            self.text.truncate(if self.complete { len } else { whole_lines(&self.text) });
        }
        Ok(())
    }
}

/// The encoding that was given, or that the text marks, or else the one that its model's training file had.
fn encoding(input: &mut Input, request: &Request<'_>) -> Result<Option<&'static Encoding>> {
    let named = |name: &String| {
        let unknown = format!(
            "there is no encoding {}; give a name such as windows-1251 or shift_jis",
            quote(name)
        );
        Encoding::for_label_no_replacement(name.as_bytes()).ok_or(Error::Invalid(unknown))
    };
    let given = request.options.encoding.as_ref().map(named).transpose()?;
    let remembered = request.reading().and_then(|reading| reading.charset.as_ref());
    Ok(match input.peek(4)?[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(input.fault("UTF-32 is not read; save the file as UTF-8"));
        }
        [0xef, 0xbb, 0xbf, ..] => None,
        [0xff, 0xfe, ..] | [9..=255, 0, 9..=255, 0] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 9..=255, 0, 9..=255] => Some(UTF_16BE),
        _ if given.is_some() || remembered.is_none() => given,
        // Other encodings hardly ever pass for UTF-8.
        _ => {
            let head = input.peek(HEAD)?;
            let is_plain = head.is_ascii() && !head.contains(&0) && !head.contains(&0x1b);
            let is_utf8 = !head.is_ascii() && first_undecoded(&head, None).is_none();
            let own = remembered.map(named).transpose()?.filter(|_| !is_utf8);
            own.filter(|own| !is_plain || own.is_ascii_compatible())
        }
    })
}

/// Where a text first fails to be UTF-8, or where its `decoder` first failed. Its end may be cut off.
fn first_undecoded(text: &[u8], decoder: Option<&Encoding>) -> Option<usize> {
    match decoder {
        Some(_) => memchr::memmem::find(text, "\u{fffd}".as_bytes()),
        None => str::from_utf8(text)
            .err()
            .and_then(|error| error.error_len().map(|_| error.valid_up_to())),
    }
}

pub fn too_long(file: &str, line: u64) -> Error {
    let message = format!(
        "the line is over the limit of {} bytes, or a quote is not closed; split the line, or close the quote",
        limits::LINE
    );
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

pub fn count_lines(text: &[u8]) -> u64 {
    memchr_iter(b'\n', text).count() as u64
}
