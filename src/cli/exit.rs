//! The exit status of a command.

use std::io::ErrorKind;
use std::process::ExitCode;

use super::{console, interrupt};
use crate::{Error, Result};

/// Reports any error.
pub fn code(result: Result<()>) -> ExitCode {
    match result {
        // The reader has all it wants, as `head` does.
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::BrokenPipe => {
            ExitCode::SUCCESS
        }
        Err(Error::Io { source, .. }) if source.kind() == ErrorKind::Interrupted => {
            interrupt::STATUS.into()
        }
        Err(error) => {
            console::error(&error);
            ExitCode::FAILURE
        }
        Ok(()) if interrupt::requested() => interrupt::STATUS.into(),
        Ok(()) => ExitCode::SUCCESS,
    }
}
