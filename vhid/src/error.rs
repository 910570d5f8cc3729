//! Why a device could not be plugged in, or had to stop.

use std::io;
use std::path::PathBuf;

/// A failure of the device as a whole. Failures of single requests go to the client as statuses.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The kernel offers no `/dev/uhid`.
    #[error(
        "/dev/uhid is missing. Load it with `sudo modprobe uhid` (a container also needs the host's /dev), \
         or use `--transport preload` or `--transport pty`, which need nothing, or run under `with-uhid`, which boots a kernel that has it"
    )]
    UhidMissing,
    /// This user may not open `/dev/uhid`.
    #[error(
        "/dev/uhid is closed to this user. Install the udev rule 70-sk-soft.rules and join the group sk-soft, \
         or run as root, or use `--transport preload` or `--transport pty`, which need neither"
    )]
    UhidDenied,
    /// The `uhid` feature is off.
    #[error(
        "this build has no uhid transport. Use `--transport preload` or `--transport pty`, or build with the feature `uhid`"
    )]
    UhidNotBuilt,
    /// The kernel took the device, but gave it no hidraw node.
    #[error(
        "the kernel made no hidraw node for the device. Load its driver with `sudo modprobe hid-generic`"
    )]
    NodeMissing,
    /// The kernel made a hidraw node that this user cannot open.
    #[error(
        "the device is {}, but that cannot be opened. Install the udev rule 70-sk-soft.rules and join the \
         group sk-soft; in a container, mount the host's /dev",
        .0.display()
    )]
    NodeUnusable(PathBuf),
    /// The token folder cannot be used.
    #[error(transparent)]
    Token(#[from] sk_soft_token::Error),
    /// A system call failed.
    #[error("cannot {action}")]
    Io {
        /// What was being done.
        action: &'static str,
        /// What the system said.
        source: io::Error,
    },
}

impl Error {
    /// Wraps a system error that came while trying to do `action`.
    pub(crate) fn io<E: Into<io::Error>>(action: &'static str) -> impl FnOnce(E) -> Self {
        move |source| Self::Io { action, source: source.into() }
    }
}
