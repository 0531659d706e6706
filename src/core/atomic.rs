//! Files that are replaced whole or not at all.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use tempfile::TempPath;

use crate::{Error, Result};

/// The temporary files that may still exist.
static UNFINISHED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Removes the temporary files, for a process that must end without unwinding.
#[cfg(feature = "cli")]
pub(crate) fn discard_unfinished() {
    UNFINISHED
        .try_lock()
        .iter()
        .flat_map(|paths| paths.iter())
        .for_each(|path| _ = fs::remove_file(path));
}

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
            let target = link_target(path)?;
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
            let temporary = tempfile::Builder::new()
                .prefix(".astr-")
                .make_in(folder_of(&target), |path| File::create_new(path))?;
            let (file, temporary) = temporary.into_parts();
            let mut unfinished = super::locked(&UNFINISHED);
            unfinished.retain(|path| path.exists());
            unfinished.push(temporary.to_path_buf());
            drop(unfinished);
            if let Some(existing) = existing {
                keep_owner(&file, &existing);
                file.set_permissions(existing.permissions())?;
            }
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
            temporary.persist(&target)?;
            // The new name must survive a crash too. Some systems cannot open or sync a folder.
            let _ = File::open(folder_of(&target)).and_then(|folder| folder.sync_all());
            Ok(())
        };
        commit().map_err(|error| Error::io(path, error))
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The file at the end of any symbolic links, which need not exist yet.
fn link_target(path: &Path) -> io::Result<PathBuf> {
    /// As many as Linux follows.
    const LINKS: usize = 40;
    let mut path = path.to_path_buf();
    for _ in 0..LINKS {
        let Ok(next) = fs::read_link(&path) else { return Ok(path) };
        path = folder_of(&path).join(next);
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// Only root may give a file away, and others may choose among their own groups.
#[cfg(unix)]
fn keep_owner(file: &File, existing: &fs::Metadata) {
    use std::os::unix::fs::{MetadataExt, fchown};

    let group = Some(existing.gid());
    let _ = fchown(file, Some(existing.uid()), group).or_else(|_| fchown(file, None, group));
}

#[cfg(not(unix))]
fn keep_owner(_: &File, _: &fs::Metadata) {}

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
