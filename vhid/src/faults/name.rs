//! The name by which a fault aims at a message.

use ciborium::Value;
use sk_soft_token::Operation;

use crate::cbor::{Fields, FromCbor};
use crate::ctap2::{self, command as cbor};
use crate::hid::packet::command as hid;
use crate::u2f;

/// A command, and the one that it is a subcommand of, or else itself again.
#[derive(Clone, Copy)]
pub struct Name {
    pub own: &'static str,
    pub family: &'static str,
}

impl Name {
    /// Only `any` reaches this.
    pub const UNKNOWN: Self = Self::lone("unknown");

    const fn lone(name: &'static str) -> Self {
        Self { own: name, family: name }
    }

    /// `parameters` is what follows the first byte of a CTAP2 command.
    pub fn of(command: u8, payload: &[u8], parameters: &Value) -> Self {
        Self::lone(match (command, payload) {
            (hid::INIT, _) => "init",
            (hid::PING, _) => "ping",
            (hid::WINK, _) => "wink",
            (hid::LOCK, _) => "lock",
            (hid::FIRST_VENDOR.., _) => "vendor",
            (hid::MSG, [_, u2f::REGISTER, ..]) => "u2fRegister",
            (hid::MSG, [_, u2f::AUTHENTICATE, ..]) => "u2fAuthenticate",
            (hid::MSG, [_, u2f::VERSION, ..]) => "u2fVersion",
            (hid::CBOR, [code, ..]) => {
                return Self::of_ctap2(*code, Fields::from_cbor(parameters).unwrap_or_default());
            }
            _ => return Self::UNKNOWN,
        })
    }

    fn of_ctap2(code: u8, params: Fields) -> Self {
        Self::lone(match code {
            cbor::GET_INFO => "getInfo",
            cbor::MAKE_CREDENTIAL => "makeCredential",
            cbor::GET_ASSERTION if ctap2::assertion_operation(params) == Operation::Probe => "probe",
            cbor::GET_ASSERTION => "getAssertion",
            cbor::GET_NEXT_ASSERTION => "getNextAssertion",
            cbor::SELECTION => "selection",
            cbor::RESET => "reset",
            cbor::LARGE_BLOBS => "largeBlobs",
            cbor::CONFIG => "config",
            cbor::BIO_ENROLLMENT | cbor::BIO_ENROLLMENT_PREVIEW => "bioEnrollment",
            cbor::CLIENT_PIN => return Self::of_pin(params),
            cbor::CREDENTIAL_MANAGEMENT | cbor::CREDENTIAL_MANAGEMENT_PREVIEW => {
                return Self::of_management(params);
            }
            _ => return Self::UNKNOWN,
        })
    }

    /// CTAP 2.1, section 6.5.5.
    fn of_pin(params: Fields) -> Self {
        let family = "clientPin";
        let own = match params.required::<u64>(0x02) {
            Ok(0x01) => "getPinRetries",
            Ok(0x02) => "getKeyAgreement",
            Ok(0x03) => "setPin",
            Ok(0x04) => "changePin",
            Ok(0x05 | 0x06 | 0x09) => "getPinToken",
            Ok(0x07) => "getUvRetries",
            _ => family,
        };
        Self { own, family }
    }

    /// CTAP 2.1, section 6.8.
    fn of_management(params: Fields) -> Self {
        let family = "credentialManagement";
        let own = match params.required::<u64>(0x01) {
            Ok(0x01) => "getCredsMetadata",
            Ok(0x02) => "enumerateRPs",
            Ok(0x03) => "enumerateNextRP",
            Ok(0x04) => "enumerateCredentials",
            Ok(0x05) => "enumerateNextCredential",
            Ok(0x06) => "deleteCredential",
            Ok(0x07) => "updateUser",
            _ => family,
        };
        Self { own, family }
    }

    /// Whether a fault that names `aim` is for this command.
    pub fn answers_to(self, aim: &str) -> bool {
        aim.eq_ignore_ascii_case(self.own) || aim.eq_ignore_ascii_case(self.family)
    }
}

#[test]
fn the_names_are_those_that_faults_can_write() {
    use std::collections::BTreeSet;

    let mut names = BTreeSet::new();
    for (command, code, number) in
        (0..0x80).flat_map(|a| (0..0x80).flat_map(move |b| (0..10).map(move |c| (a, b, c))))
    {
        let silent = crate::cbor::Map::new().with("up", number != 0);
        let parameters = crate::cbor::Map::new().with(1, number).with(2, number).with(5, silent);
        if command == hid::CBOR || number == 0 {
            names.insert(Name::of(command, &[code, code], &parameters.into()).own);
        }
    }
    assert_eq!(names, sk_soft_token::device::command_names().chain([Name::UNKNOWN.own]).collect());
}
