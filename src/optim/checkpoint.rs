//! The file from which a run goes on after it was killed.
//!
//! It has the line `astr checkpoint`, the format's version in four bytes, three sections of CBOR, each after
//! its length in eight bytes, and a CRC-32 of all that. Numbers are little-endian. The sections are the
//! [`Header`], the state of the outer loop and that of the policy.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::meter::Meter;
use super::report::Work;
use crate::core::atomic::AtomicFile;
use crate::core::group::Group;
use crate::core::{ensure, locked};
use crate::{Error, Result};

const MAGIC: &[u8] = b"astr checkpoint\n";
const VERSION: u32 = 1;
/// The wait for the next checkpoint is at most this share of the run so far, which is all that a crash can
/// then lose. But it is at least so many times what the last checkpoint took to write.
const SHARE_AT_RISK: f64 = 1.0 / 8.0;
const LEAST_WAIT: u32 = 20;

/// The name and the value of everything that decides a run's steps.
pub(crate) type Settings = Vec<(String, String)>;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    settings: Settings,
    device: String,
    pub seconds: f64,
    pub work: Work,
    pub route: Vec<String>,
}

#[derive(Clone, Copy)]
pub(super) enum Section {
    Header,
    OuterLoop,
    Policy,
}

pub(crate) struct Checkpoint {
    path: PathBuf,
    settings: Settings,
    device: String,
    longest_wait: Duration,
    /// Of the ranks of a job, only the first writes.
    writes: bool,
    /// The sections of the file that was there at the start.
    found: Option<[Vec<u8>; 3]>,
    progress: Mutex<Progress>,
}

struct Progress {
    outer_loop: Vec<u8>,
    due: Instant,
    notices: Vec<String>,
}

impl Checkpoint {
    /// Reads the file, if there is one. It is refused unless a run with the same settings wrote it.
    pub fn open(
        (path, longest_wait): (&Path, Duration),
        settings: Settings,
        device: String,
        group: &dyn Group,
    ) -> Result<Self> {
        let progress =
            Progress { outer_loop: Vec::new(), due: Instant::now(), notices: Vec::new() };
        let (path, writes, progress) = (path.into(), group.rank() == 0, progress.into());
        let mut own = Self { path, settings, device, longest_wait, writes, found: None, progress };
        let seconds = group.agree(own.read())?;
        let mut ends = [seconds, -seconds];
        group.max(&mut ends)?;
        ensure!(
            ends[0] == -ends[1],
            "the ranks do not all find the same checkpoint at {}; put it in a folder that they share",
            own.path.display()
        );
        Ok(own)
    }

    /// Returns the seconds that the saved run had taken, or -1 if there is none.
    fn read(&mut self) -> Result<f64> {
        ensure!(
            self.path.is_file() || !self.path.exists(),
            "the checkpoint {} must be a regular file",
            self.path.display()
        );
        // A folder that cannot be written to should not come to light only hours later.
        self.writes.then(|| AtomicFile::create(&self.path)).transpose()?;
        let bytes = match std::fs::read(&self.path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(-1.0),
            bytes => bytes.map_err(|error| Error::io(&self.path, error))?,
        };
        self.found = Some(sections(&bytes).map_err(|fault| self.refusal(&fault))?);
        let header: Header = self.section(Section::Header)?.ok_or_else(|| self.damaged())?;
        for (name, ours) in &self.settings {
            let theirs = header.settings.iter().find(|own| own.0 == *name).map_or("", |own| &own.1);
            if theirs != ours {
                let fault =
                    format!("is of a run that differs in {name} ({theirs}, and now {ours})");
                return Err(self.refusal(&fault));
            }
        }
        if header.device != self.device {
            locked(&self.progress).notices.push(format!(
                "the checkpoint was made on {}, so rounding will make the weights differ from those of a run \
                 on one device",
                header.device
            ));
        }
        Ok(header.seconds)
    }

    fn refusal(&self, fault: &str) -> Error {
        let path = self.path.display();
        Error::Invalid(format!(
            "the checkpoint {path} {fault}; to start afresh, remove it or name another file"
        ))
    }

    pub(super) fn damaged(&self) -> Error {
        self.refusal("is damaged")
    }

    /// A part of the saved run, if there is one to go on from.
    pub(super) fn section<T: DeserializeOwned>(&self, section: Section) -> Result<Option<T>> {
        let read = |found: &[Vec<u8>; 3]| ciborium::from_reader(&found[section as usize][..]);
        self.found.as_ref().map(read).transpose().map_err(|_| self.damaged())
    }

    /// Takes the state of the outer loop, which holds until its next iteration.
    pub(super) fn set_outer_loop(&self, state: &impl Serialize) {
        locked(&self.progress).outer_loop = encoded(state);
    }

    pub(super) fn is_due(&self) -> bool {
        self.writes && Instant::now() >= locked(&self.progress).due
    }

    /// Replaces the file. If that fails, the run is worth more than its checkpoint, and goes on.
    pub(super) fn save(&self, meter: &Meter<'_>, policy: &impl Serialize) {
        if !self.writes {
            return;
        }
        let (began, mut progress) = (Instant::now(), locked(&self.progress));
        let header = Header {
            settings: self.settings.clone(),
            device: self.device.clone(),
            seconds: meter.seconds(),
            work: meter.work(),
            route: meter.route.borrow().iter().map(|&stage| stage.into()).collect(),
        };
        let mut bytes = [MAGIC, &VERSION.to_le_bytes()].concat();
        for section in [&encoded(&header), &progress.outer_loop, &encoded(policy)] {
            bytes.extend((section.len() as u64).to_le_bytes());
            bytes.extend(section);
        }
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        if let Err(error) = AtomicFile::write(&self.path, |out| out.write_all(&bytes)) {
            crate::core::add_new(
                &mut progress.notices,
                [format!("a checkpoint was not saved: {error}")],
            );
        }
        let at_risk = Duration::from_secs_f64(SHARE_AT_RISK * header.seconds);
        progress.due =
            Instant::now() + at_risk.max(LEAST_WAIT * began.elapsed()).min(self.longest_wait);
    }

    /// What a person should be told.
    pub fn notices(&self) -> Vec<String> {
        locked(&self.progress).notices.clone()
    }
}

fn encoded(state: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::new();
    ciborium::into_writer(state, &mut bytes).expect("a vector takes any bytes");
    bytes
}

/// The sections of a file, or what is wrong with it.
fn sections(bytes: &[u8]) -> Result<[Vec<u8>; 3], String> {
    let rest = bytes.strip_prefix(MAGIC).ok_or("is damaged, or is some other kind of file")?;
    let cut_off = "is damaged or cut off";
    let (version, rest) = rest.split_first_chunk().ok_or(cut_off)?;
    let version = u32::from_le_bytes(*version);
    if version != VERSION {
        return Err(format!("has format version {version}, but this astr reads version {VERSION}"));
    }
    let (mut rest, sum) = rest.split_last_chunk().ok_or(cut_off)?;
    if u32::from_le_bytes(*sum) != crc32fast::hash(&bytes[..bytes.len() - sum.len()]) {
        return Err(cut_off.into());
    }
    let mut next = || {
        let len = u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?);
        Some(rest.split_off(..usize::try_from(len).ok()?)?.to_vec())
    };
    Ok([next().ok_or(cut_off)?, next().ok_or(cut_off)?, next().ok_or(cut_off)?])
}
