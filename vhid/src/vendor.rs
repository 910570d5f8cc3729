//! CTAPHID commands outside the standard.

use sk_soft_token::Model;

/// The command from which ykman learns the model.
const YUBICO_READ_CONFIG: u8 = 0x42;

/// The answer to `command`, if `model` has one.
pub fn answer(model: &Model, command: u8) -> Option<Vec<u8>> {
    (model.yubico_management && command == YUBICO_READ_CONFIG).then(|| yubico_device_info(model))
}

/// A length, then tag-length-value items. There is no serial number: any could be a real key's.
fn yubico_device_info(model: &Model) -> Vec<u8> {
    const ALL_APPLICATIONS: &[u8] = &[0x03, 0x3F];
    let items: [(u8, &[u8]); 8] = [
        (0x01, ALL_APPLICATIONS), // supported over USB
        (0x03, ALL_APPLICATIONS), // enabled over USB
        (0x04, &[0x03]),          // form factor: USB-C keychain
        (0x05, &model.firmware),
        (0x06, &[0, 0]), // auto-eject time-out
        (0x07, &[15]),   // challenge-response time-out
        (0x08, &[0]),    // device flags
        (0x0A, &[0]),    // configuration lock
    ];
    let body = items.map(|(tag, value)| [&[tag, value.len() as u8], value].concat()).concat();
    [&[body.len() as u8], body.as_slice()].concat()
}
