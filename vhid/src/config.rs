//! The choices that are made when a device is plugged in.

use crate::Profile;

/// What kind of device to be. Everything that outlasts it is in the token.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// How clients reach it.
    pub transport: Transport,
    /// Who it says it is.
    pub profile: Profile,
    /// Whether it verifies the user by itself, like a key with a fingerprint reader.
    pub builtin_uv: bool,
    /// How it vouches for new credentials over CTAP2.
    pub attestation: Attestation,
}

/// How clients reach a device.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Transport {
    /// A hidraw node, which every client finds by itself. Needs `/dev/uhid`.
    #[default]
    Uhid,
    /// A pseudo-terminal, for clients that take a path. Needs no privilege.
    Pty,
    /// A hidraw node for the processes that load `libsk_soft_preload.so`. Needs no privilege.
    /// See [`Device::preload_list`](crate::Device::preload_list).
    Preload,
}

/// The attestation statement of a new credential (WebAuthn Level 3, section 8).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attestation {
    /// Format `packed`, with a certificate that says it is a test key's.
    #[default]
    Packed,
    /// Format `packed`, signed by the credential itself.
    SelfSigned,
    /// Format `none`.
    None,
}
