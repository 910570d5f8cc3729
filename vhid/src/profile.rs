//! Who the device says it is, and the limits that go with that.

/// A model of security key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Profile {
    /// sk-soft under its own name.
    #[default]
    Generic,
    /// A YubiKey 5C with firmware 5.7.1, in all but its attestation certificate.
    Yubikey5,
}

/// What a profile decides.
#[derive(Debug)]
pub struct Identity {
    pub name: &'static str,
    pub vendor_id: u16,
    pub product_id: u16,
    pub firmware: [u8; 3],
    pub aaguid: [u8; 16],
    /// The longest CBOR request. Above 1827 bytes, one could overflow uhid's queue.
    pub max_message_size: usize,
    pub max_resident_keys: usize,
    pub max_min_pin_length_rp_ids: usize,
    has_yubico_management: bool,
}

const GENERIC: Identity = Identity {
    name: "sk-soft test key",
    // The pair that pid.codes sets aside for tests.
    vendor_id: 0x1209,
    product_id: 0x0001,
    firmware: [1, 0, 0],
    aaguid: sk_soft_token::attestation::AAGUID,
    max_message_size: 1792,
    max_resident_keys: 10_000,
    max_min_pin_length_rp_ids: 8,
    has_yubico_management: false,
};

/// A model without NFC, so that getInfo can name its transports truthfully.
const YUBIKEY_5: Identity = Identity {
    name: "Yubico YubiKey OTP+FIDO+CCID",
    vendor_id: 0x1050,
    product_id: 0x0407,
    firmware: [5, 7, 1],
    aaguid: 0x19083c3d_8383_4b18_bc03_8f1c9ab2fd1b_u128.to_be_bytes(),
    max_message_size: 1280,
    max_resident_keys: 100,
    max_min_pin_length_rp_ids: 1,
    has_yubico_management: true,
};

/// The CTAPHID vendor command from which ykman learns the model.
const YUBICO_READ_CONFIG: u8 = 0x42;

impl Profile {
    pub(crate) fn identity(self) -> &'static Identity {
        match self {
            Self::Generic => &GENERIC,
            Self::Yubikey5 => &YUBIKEY_5,
        }
    }
}

impl Identity {
    /// The answer to a CTAPHID command outside the standard, if this model has one.
    pub fn vendor_command(&self, command: u8) -> Option<Vec<u8>> {
        (self.has_yubico_management && command == YUBICO_READ_CONFIG).then(|| self.yubico_device_info())
    }

    /// A length, then tag-length-value items. There is no serial number: any could be a real key's.
    fn yubico_device_info(&self) -> Vec<u8> {
        const ALL_APPLICATIONS: &[u8] = &[0x03, 0x3F];
        let items: [(u8, &[u8]); 8] = [
            (0x01, ALL_APPLICATIONS), // supported over USB
            (0x03, ALL_APPLICATIONS), // enabled over USB
            (0x04, &[0x03]),          // form factor: USB-C keychain
            (0x05, &self.firmware),
            (0x06, &[0, 0]), // auto-eject time-out
            (0x07, &[15]),   // challenge-response time-out
            (0x08, &[0]),    // device flags
            (0x0A, &[0]),    // configuration lock
        ];
        let body = items.map(|(tag, value)| [&[tag, value.len() as u8], value].concat()).concat();
        [&[body.len() as u8], body.as_slice()].concat()
    }
}
