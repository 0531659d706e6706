//! Compressed streams and zip archives.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek, Take};

use zip::CompressionMethod;

use crate::Error;

pub type Stream = Box<dyn Read + Send>;
type Packed = BufReader<Stream>;

/// The most memory that a decoder's window may take, as a power of two. `zstd --long=31` needs it.
const WINDOW_LOG: u32 = 31;

/// A failure whose cause is known, and is not damage.
pub fn refusal(message: String) -> io::Error {
    io::Error::other(Error::Invalid(message))
}

#[derive(Clone, Copy)]
pub enum Packing {
    Gzip,
    Bzip2,
    Xz,
    Zstd,
}

impl Packing {
    pub fn of(magic: &[u8]) -> Option<Self> {
        match magic {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, ..] => Some(Self::Bzip2),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Some(Self::Zstd),
            _ => None,
        }
    }
}

/// The content of all the members of a compressed stream.
pub fn members(packing: Packing, stream: Stream) -> Stream {
    let packed = BufReader::with_capacity(1 << 16, stream);
    match packing {
        Packing::Gzip => Members::boxed(
            packed,
            |packed| Ok(flate2::bufread::GzDecoder::new(packed)),
            flate2::bufread::GzDecoder::into_inner,
        ),
        Packing::Bzip2 => Members::boxed(
            packed,
            |packed| Ok(bzip2::bufread::BzDecoder::new(packed)),
            bzip2::bufread::BzDecoder::into_inner,
        ),
        Packing::Zstd => Members::boxed(
            packed,
            |packed| {
                let mut frame = zstd::Decoder::with_buffer(packed)?.single_frame();
                frame.window_log_max(WINDOW_LOG.min(usize::BITS - 2)).map(|()| frame)
            },
            zstd::Decoder::finish,
        ),
        Packing::Xz => {
            Box::new(lzma_rust2::XzReader::new_mem_limit(packed, true, 1 << (WINDOW_LOG - 10)))
        }
    }
}

/// Reads member after member. Tapes and block devices pad the last with zeros, which are passed over.
struct Members<D> {
    /// At most one of these two is there.
    between: Option<Packed>,
    member: Option<D>,
    open: fn(Packed) -> io::Result<D>,
    close: fn(D) -> Packed,
}

impl<D: Read + Send + 'static> Members<D> {
    fn boxed(packed: Packed, open: fn(Packed) -> io::Result<D>, close: fn(D) -> Packed) -> Stream {
        Box::new(Self { between: Some(packed), member: None, open, close })
    }
}

impl<D: Read> Read for Members<D> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if let Some(member) = &mut self.member {
                match member.read(buffer)? {
                    0 if !buffer.is_empty() => self.between = self.member.take().map(self.close),
                    read => return Ok(read),
                }
            }
            let Some(packed) = &mut self.between else { return Ok(0) };
            let ahead = packed.fill_buf()?;
            match ahead.iter().take_while(|&&byte| byte == 0).count() {
                _ if ahead.is_empty() => return Ok(0),
                0 => self.member = self.between.take().map(self.open).transpose()?,
                zeros => packed.consume(zeros),
            }
        }
    }
}

pub enum Zip {
    /// An xlsx, xlsb or ods file, at its start.
    Workbook(File),
    /// The packed bytes of its one file.
    Member(Take<File>, Member),
}

pub struct Member {
    method: CompressionMethod,
    size: u64,
    checksum: u32,
}

impl Zip {
    pub fn open(file: File) -> io::Result<Self> {
        let mut archive = zip::ZipArchive::new(file)?;
        let names = archive.file_names().map(|name| Ok(name?.to_string()));
        let names: Vec<String> = names.collect::<io::Result<_>>()?;
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        if has("xl/workbook.xml") || has("xl/workbook.bin") || has("mimetype") && has("content.xml")
        {
            let mut file = archive.into_inner();
            return file.rewind().map(|()| Self::Workbook(file));
        }
        if has("[Content_Types].xml") || has("mimetype") {
            return Err(refusal(
                "this kind of document is not read; save its table as xlsx or CSV".into(),
            ));
        }
        let is_junk = |name: &str| {
            name.ends_with('/') || name.starts_with("__MACOSX/") || name.ends_with(".DS_Store")
        };
        let members = Vec::from_iter((0..names.len()).filter(|&at| !is_junk(&names[at])));
        let [member] = members[..] else {
            let (count, first) = (members.len(), members.iter().take(8).map(|&at| &names[at]));
            let first = Vec::from_iter(first);
            return Err(refusal(if count > 0 && first.iter().all(|name| name.ends_with(".npy")) {
                format!(
                    "this .npz holds {count} arrays, {first:?}; unzip it, and give the features \
                     as the data and the labels with --labels"
                )
            } else {
                format!("the zip holds {count} files, {first:?}; unpack the one to read")
            }));
        };
        let entry = archive.by_index_raw(member)?;
        if entry.encrypted() {
            return Err(refusal("the zip is encrypted; unpack it first".into()));
        }
        let (start, len) = (entry.data_start().unwrap_or_default(), entry.compressed_size());
        let member =
            Member { method: entry.compression(), size: entry.size(), checksum: entry.crc32() };
        drop(entry);
        let mut file = archive.into_inner();
        file.seek(io::SeekFrom::Start(start))?;
        Ok(Self::Member(file.take(len), member))
    }
}

impl Member {
    /// The zip crate's own readers borrow the archive, and so cannot be handed on.
    pub fn unpack(self, mut packed: Stream) -> io::Result<Stream> {
        let content: Stream = match self.method {
            CompressionMethod::STORE => packed,
            CompressionMethod::DEFLATE => Box::new(flate2::read::DeflateDecoder::new(packed)),
            CompressionMethod::BZIP2 => members(Packing::Bzip2, packed),
            CompressionMethod::XZ => members(Packing::Xz, packed),
            CompressionMethod::ZSTD => members(Packing::Zstd, packed),
            CompressionMethod::LZMA => {
                // A version and a length come before the properties and the window's size.
                let mut header = [0; 9];
                packed.read_exact(&mut header)?;
                let [.., properties, a, b, c, d] = header;
                let (packed, window) = (BufReader::new(packed), u32::from_le_bytes([a, b, c, d]));
                let reader = lzma_rust2::LzmaReader::new_with_props(
                    packed, self.size, properties, window, None,
                );
                Box::new(reader?)
            }
            other => {
                let name = if other == CompressionMethod::DEFLATE64 { "Deflate64" } else { "rare" };
                return Err(refusal(format!(
                    "the zip's compression method ({name}) is not read; unpack it first"
                )));
            }
        };
        Ok(Box::new(Checked(flate2::CrcReader::new(content), self.checksum)))
    }
}

/// A member of a zip, with the checksum it must end on.
struct Checked(flate2::CrcReader<Stream>, u32);

impl Read for Checked {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => {
                Err(io::Error::other("its checksum is wrong"))
            }
            read => Ok(read),
        }
    }
}
