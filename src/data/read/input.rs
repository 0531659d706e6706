//! Opens a file or a pipe, and undoes any compression, which is told by content.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::data::limits;
use crate::{Error, Result};

type Stream = Box<dyn Read + Send>;

pub(super) struct Input {
    pub name: String,
    stream: Stream,
    /// The file, if it is a regular one whose bytes are the content.
    pub plain: Option<File>,
    /// The size of the file, and how much of it has been read.
    pub size: Option<u64>,
    consumed: Arc<AtomicU64>,
    produced: u64,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path == Path::new("-") {
            return Self::new("standard input".into(), Box::new(io::stdin()), None);
        }
        let fail = |error| Error::io(path, error);
        let file = File::open(path).map_err(fail)?;
        let plain = file.metadata().map_err(fail)?.is_file().then(|| file.try_clone());
        Self::new(path.display().to_string(), Box::new(file), plain.transpose().map_err(fail)?)
    }

    fn new(name: String, stream: Stream, plain: Option<File>) -> Result<Self> {
        let size = plain.as_ref().and_then(|file| file.metadata().ok()).map(|meta| meta.len());
        let consumed = Arc::<AtomicU64>::default();
        let stream = Box::new(Counted(stream, consumed.clone()));
        let mut input = Self { name, stream, plain, size, consumed, produced: 0 };
        // Twice, for a compressed file in an archive.
        for _ in 0..2 {
            input.decompress()?;
        }
        Ok(input)
    }

    fn decompress(&mut self) -> Result<()> {
        match self.peek(10)?[..] {
            [0x1f, 0x8b, ..] => self.wrap(flate2::read::MultiGzDecoder::new),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => {
                self.wrap(bzip2::read::MultiBzDecoder::new)
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                self.wrap(|stream| {
                    lzma_rust2::XzReader::new_mem_limit(BufReader::new(stream), true, 1 << 21)
                });
            }
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                self.wrap(|stream| Zstd { source: BufReader::new(stream), frame: None });
            }
            [b'P', b'K', 3 | 5, 4 | 6, ..] => {
                let member = self.unzip().map_err(|error| self.unreadable(&error))?;
                self.wrap(|_| member);
            }
            _ => {}
        }
        Ok(())
    }

    /// Puts a decoder in front of the stream.
    pub fn wrap<R: Read + Send + 'static>(&mut self, decoder: impl FnOnce(Stream) -> R) {
        self.stream = Box::new(decoder(std::mem::replace(&mut self.stream, Box::new(io::empty()))));
        self.plain = None;
    }

    /// The directory of a zip is at its end, so a pipe is first copied to a temporary file.
    fn unzip(&mut self) -> io::Result<Stream> {
        let file = match self.plain.take() {
            Some(file) => file,
            None => {
                let mut copy = tempfile::tempfile()?;
                io::copy(self, &mut copy)?;
                copy.flush().map(|()| copy)?
            }
        };
        let mut archive = zip::ZipArchive::new(file)?;
        let mut members = Vec::new();
        for (at, name) in archive.file_names().enumerate() {
            let name = name?;
            if name == "[Content_Types].xml" || name == "mimetype" {
                return Err(io::Error::other("it is a spreadsheet; save it as CSV"));
            }
            let junk =
                name.ends_with('/') || name.starts_with("__MACOSX/") || name.ends_with(".DS_Store");
            members.extend((!junk).then_some(at));
        }
        let [member] = members[..] else {
            return Err(io::Error::other(format!(
                "the zip holds {} files; unpack the one to read",
                members.len()
            )));
        };
        let member = archive.by_index(member)?;
        let (start, len, checksum) =
            (member.data_start(), member.compressed_size(), member.crc32());
        let stored = member.compression() == zip::CompressionMethod::Stored;
        drop(member);
        let mut file = archive.into_inner();
        file.seek(io::SeekFrom::Start(start.unwrap_or_default()))?;
        let packed = Counted(file.take(len), self.consumed.clone());
        let content: Stream = if stored {
            Box::new(packed)
        } else {
            Box::new(flate2::read::DeflateDecoder::new(packed))
        };
        Ok(Box::new(Checked(flate2::CrcReader::new(content), checksum)))
    }

    /// Up to `len` bytes from the front, which will be read again.
    pub fn peek(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let read = (&mut self.stream).take(len as u64).read_to_end(&mut head);
        read.map_err(|error| self.unreadable(&error))?;
        let rest = std::mem::replace(&mut self.stream, Box::new(io::empty()));
        self.stream = Box::new(Cursor::new(head.clone()).chain(rest));
        Ok(head)
    }

    /// Appends up to `len` bytes, fewer only at the end, and returns their number.
    pub fn append(&mut self, buffer: &mut Vec<u8>, len: usize) -> Result<usize> {
        buffer.reserve(len);
        let read = self.by_ref().take(len as u64).read_to_end(buffer);
        read.map_err(|error| self.unreadable(&error))
    }

    /// Fills `buffer`, or less of it at the end, and returns the length.
    pub fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(self.unreadable(&error)),
            }
        }
        Ok(filled)
    }

    /// Narrows a plain file to a range of its bytes.
    pub fn restrict(&mut self, bytes: std::ops::Range<u64>) -> io::Result<()> {
        if let Some(mut file) = self.plain.take() {
            file.seek(io::SeekFrom::Start(bytes.start))?;
            self.consumed.store(0, Ordering::Relaxed);
            self.size = Some(bytes.end - bytes.start);
            self.stream =
                Box::new(Counted(file.take(bytes.end - bytes.start), self.consumed.clone()));
        }
        Ok(())
    }

    /// The whole of a plain file, in memory that the system fills on demand.
    pub fn map(&self) -> Option<memmap2::Mmap> {
        // SAFETY: the map is only read, and as plain numbers. As with any mapped file, another
        // program must not rewrite it meanwhile; the alternative is a copy of gigabytes.
        unsafe { memmap2::Mmap::map(self.plain.as_ref()?) }.ok()
    }

    pub fn consumed(&self) -> u64 {
        self.consumed.load(Ordering::Relaxed)
    }

    pub fn fault(&self, message: impl Into<String>) -> Error {
        Error::format(&self.name, None, message)
    }

    pub fn unreadable(&self, error: &io::Error) -> Error {
        match error.kind() {
            _ if error.raw_os_error().is_some() => self.fault(error.to_string()),
            io::ErrorKind::UnexpectedEof => self.fault(format!("the file is cut off ({error})")),
            _ => self.fault(format!(
                "the file cannot be unpacked, and may be cut off or damaged: {error}"
            )),
        }
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.stream.read(buffer)?;
        self.produced += read as u64;
        if self.produced > (1 << 30) + limits::EXPANSION * self.consumed() {
            let limit = limits::EXPANSION;
            return Err(io::Error::other(format!(
                "it expands more than the limit of {limit} times; unpack it yourself if that is right"
            )));
        }
        Ok(read)
    }
}

struct Counted<R>(R, Arc<AtomicU64>);

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| _ = self.1.fetch_add(read as u64, Ordering::Relaxed))
    }
}

fn wrong_checksum() -> io::Error {
    io::Error::other("its checksum is wrong")
}

/// A member of a zip, with the checksum it must end on.
struct Checked(flate2::CrcReader<Stream>, u32);

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => Err(wrong_checksum()),
            read => Ok(read),
        }
    }
}

/// All the frames of a Zstandard stream; the crate's own reader stops after the first.
struct Zstd {
    source: BufReader<Stream>,
    frame: Option<FrameDecoder>,
}

impl Read for Zstd {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match &mut self.frame {
                Some(frame) if frame.can_collect() > 0 => return frame.read(buffer),
                Some(frame) if !frame.is_finished() => {
                    let strategy = BlockDecodingStrategy::UptoBlocks(4);
                    frame.decode_blocks(&mut self.source, strategy).map_err(io::Error::other)?;
                }
                Some(frame) => match frame.get_checksum_from_data() {
                    given @ Some(_) if given != frame.get_calculated_checksum() => {
                        return Err(wrong_checksum());
                    }
                    _ => self.frame = None,
                },
                None if self.source.fill_buf()?.is_empty() => return Ok(0),
                None => {
                    let mut frame = FrameDecoder::new();
                    match frame.init(&mut self.source) {
                        Err(FrameDecoderError::ReadFrameHeaderError(
                            ReadFrameHeaderError::SkipFrame { length, .. },
                        )) => {
                            io::copy(&mut (&mut self.source).take(length.into()), &mut io::sink())?;
                        }
                        result => {
                            self.frame = result.map(|()| Some(frame)).map_err(io::Error::other)?
                        }
                    }
                }
            }
        }
    }
}
