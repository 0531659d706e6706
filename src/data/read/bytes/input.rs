//! Opens a file or a pipe, and undoes any compression, which is told by content.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::unpack::{self, Packing, Stream, Zip};
use crate::data::limits;
use crate::{Error, Result};

pub struct Input {
    pub name: String,
    stream: Stream,
    /// The file, if it is a regular one whose bytes are the content.
    pub plain: Option<File>,
    /// The size of the file, and how much of it has been read.
    pub size: Option<u64>,
    consumed: Arc<AtomicU64>,
    produced: u64,
    pub container: Option<Container>,
}

/// What holds the content, if it is more than one stream of bytes.
pub enum Container {
    /// The stream is the whole zip.
    Workbook,
    /// The stream is empty.
    Folder(PathBuf),
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        if path.is_dir() {
            let empty = Self::new(path.display().to_string(), Box::new(io::empty()), None)?;
            return Ok(Self { container: Some(Container::Folder(path.into())), ..empty });
        }
        let (name, stream, plain) = source(path)?;
        Self::new(name, stream, plain)
    }

    /// The same, with a file that has its bytes once they are read. For a pipe, that is a temporary
    /// copy, which is missing or empty if there is no room for it.
    pub fn open_for_twice(path: &Path) -> Result<(Self, Option<File>)> {
        let (name, mut stream, plain) = source(path)?;
        let kept = plain.as_ref().map_or_else(tempfile::tempfile, File::try_clone).ok();
        if plain.is_none() {
            stream = Box::new(Copied(stream, kept.as_ref().and_then(|file| file.try_clone().ok())));
        }
        Ok((Self::new(name, stream, plain)?, kept))
    }

    /// A regular file that is open already, from its start.
    pub fn reopen(name: &str, mut file: &File) -> Result<Self> {
        let handles = file.rewind().and_then(|()| Ok((file.try_clone()?, file.try_clone()?)));
        let (stream, plain) = handles.map_err(|error| Error::io(name, error))?;
        Self::new(name.into(), Box::new(stream), Some(plain))
    }

    fn new(name: String, stream: Stream, plain: Option<File>) -> Result<Self> {
        let size = plain.as_ref().and_then(|file| file.metadata().ok()).map(|meta| meta.len());
        let consumed = Arc::<AtomicU64>::default();
        let stream = Box::new(Counted(stream, consumed.clone()));
        let mut input = Self { name, stream, plain, size, consumed, produced: 0, container: None };
        // Twice, for a compressed file in an archive.
        for _ in 0..2 {
            input.decompress()?;
        }
        Ok(input)
    }

    fn decompress(&mut self) -> Result<()> {
        let magic = self.peek(10)?;
        if let Some(packing) = Packing::of(&magic) {
            self.wrap(|stream| unpack::members(packing, stream));
        } else if matches!(magic[..], [b'P', b'K', 3 | 5, 4 | 6, ..]) && self.container.is_none() {
            self.unzip().map_err(|error| self.unreadable(&error))?;
        }
        Ok(())
    }

    /// Puts a decoder in front of the stream.
    pub fn wrap<R: Read + Send + 'static>(&mut self, decoder: impl FnOnce(Stream) -> R) {
        self.stream = Box::new(decoder(self.take_stream()));
        self.plain = None;
    }

    pub fn take_stream(&mut self) -> Stream {
        std::mem::replace(&mut self.stream, Box::new(io::empty()))
    }

    /// The directory of a zip is at its end, so a pipe is first copied to a temporary file.
    fn unzip(&mut self) -> io::Result<()> {
        let file = match self.plain.take() {
            Some(file) => file,
            None => {
                let mut copy = tempfile::tempfile()?;
                io::copy(self, &mut copy)?;
                copy.flush().map(|()| copy)?
            }
        };
        self.stream = match Zip::open(file)? {
            Zip::Workbook(file) => {
                self.container = Some(Container::Workbook);
                Box::new(Counted(file, self.consumed.clone()))
            }
            Zip::Member(packed, member) => {
                member.unpack(Box::new(Counted(packed, self.consumed.clone())))?
            }
        };
        Ok(())
    }

    /// All that is left of the content.
    pub fn read_all(&mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let read = self.read_to_end(&mut bytes);
        read.map(|_| bytes).map_err(|error| self.unreadable(&error))
    }

    /// Up to `len` bytes from the front, which will be read again.
    pub fn peek(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        let read = (&mut self.stream).take(len as u64).read_to_end(&mut head);
        read.map_err(|error| self.unreadable(&error))?;
        self.stream = Box::new(Cursor::new(head.clone()).chain(self.take_stream()));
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

    /// Explains a failure to read. One that holds an [`Error`] already names its cause.
    pub fn unreadable(&self, error: &io::Error) -> Error {
        match error.get_ref().and_then(|cause| cause.downcast_ref()) {
            Some(Error::Invalid(message)) => return self.fault(message),
            Some(Error::Format { line, message, .. }) => {
                return Error::format(&self.name, *line, message);
            }
            _ => {}
        }
        match error.kind() {
            _ if error.raw_os_error().is_some() => self.fault(error.to_string()),
            io::ErrorKind::UnexpectedEof => self.fault(format!("the file is cut off ({error})")),
            _ => self.fault(format!(
                "the file cannot be unpacked, and may be cut off or damaged: {error}"
            )),
        }
    }
}

/// The name and the bytes of a path, and its file if that is a regular one.
fn source(path: &Path) -> Result<(String, Stream, Option<File>)> {
    if path == Path::new("-") {
        return Ok(("standard input".into(), Box::new(io::stdin()), None));
    }
    let fail = |error| Error::io(path, error);
    let file = File::open(path).map_err(fail)?;
    let plain = file.metadata().map_err(fail)?.is_file().then(|| file.try_clone());
    Ok((path.display().to_string(), Box::new(file), plain.transpose().map_err(fail)?))
}

/// Writes what is read to a file too. A file that fails is emptied, to give its room back.
struct Copied(Stream, Option<File>);

impl Read for Copied {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        if let Some(failed) = self.1.take_if(|copy| copy.write_all(&buffer[..read]).is_err()) {
            _ = failed.set_len(0);
        }
        Ok(read)
    }
}

impl Read for Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.stream.read(buffer)?;
        self.produced += read as u64;
        if self.produced > (1 << 30) + limits::EXPANSION * self.consumed() {
            let limit = limits::EXPANSION;
            return Err(unpack::refusal(format!(
                "the file expands more than the limit of {limit} times; unpack it yourself if that is right"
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
