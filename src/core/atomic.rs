//! Files that are replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use crate::{Error, Result};

/// Writes go to a temporary file beside the target, which takes its place on [`Self::commit`].
pub(crate) struct AtomicFile {
    path: PathBuf,
    writer: BufWriter<File>,
    /// With the file to replace. `None` for a device, a pipe or our own output, which is written directly.
    temporary: Option<(TempPath, PathBuf)>,
}

impl AtomicFile {
    pub fn create(path: &Path) -> Result<Self> {
        let open = || {
            // A symbolic link stays one: it is its target that is replaced.
            let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
            let existing = fs::metadata(path).ok();
            if let Some(stream) = existing.as_ref().and_then(standard_stream) {
                return Ok((stream, None));
            }
            if existing.as_ref().is_some_and(|existing| !existing.is_file())
                || path.to_string_lossy().ends_with('/')
            {
                return Ok((File::create(path)?, None));
            }
            if existing.is_some() {
                File::options().append(true).open(path)?;
            }
            let folder = target
                .parent()
                .filter(|folder| !folder.as_os_str().is_empty())
                .unwrap_or(Path::new("."));
            let temporary = tempfile::Builder::new()
                .prefix(".astr-")
                .make_in(folder, |path| File::create_new(path))?;
            let (file, temporary) = temporary.into_parts();
            existing.map(|existing| file.set_permissions(existing.permissions())).transpose()?;
            Ok((file, Some((temporary, target))))
        };
        let (file, temporary) = open().map_err(|error| Error::io(path, error))?;
        Ok(Self { path: path.into(), writer: BufWriter::with_capacity(1 << 16, file), temporary })
    }

    /// Writes a whole file.
    pub fn write(
        path: &Path,
        content: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let mut file = Self::create(path)?;
        content(file.writer()).map_err(|error| Error::io(path, error))?;
        file.commit()
    }

    pub fn writer(&mut self) -> &mut (dyn Write + Send) {
        &mut self.writer
    }

    pub fn commit(self) -> Result<()> {
        let Self { path, writer, temporary } = self;
        let commit = || {
            let file = writer.into_inner()?;
            let Some((temporary, target)) = temporary else { return Ok(()) };
            file.sync_all()?;
            drop(file);
            Ok(temporary.persist(target)?)
        };
        commit().map_err(|error| Error::io(path, error))
    }
}

/// Standard output or error, if it goes to this file, as with `-o /dev/stdout > log`. Replacing the
/// file would lose all else that is written there.
#[cfg(unix)]
fn standard_stream(file: &fs::Metadata) -> Option<File> {
    use std::os::fd::AsFd;
    use std::os::unix::fs::MetadataExt;

    let streams =
        [io::stdout().as_fd().try_clone_to_owned(), io::stderr().as_fd().try_clone_to_owned()];
    let same = |other: fs::Metadata| (other.dev(), other.ino()) == (file.dev(), file.ino());
    streams.into_iter().flatten().map(File::from).find(|stream| stream.metadata().is_ok_and(same))
}

#[cfg(not(unix))]
fn standard_stream(_: &fs::Metadata) -> Option<File> {
    None
}
