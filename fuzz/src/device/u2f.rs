//! Sequences of U2F commands.

use openssl::x509::X509;
use sk_soft_token::flags;
use vhid::fuzzing::packet::command::MSG;

use super::Bench;
use crate::judge;
use crate::steps::Step;

const REGISTER: u8 = 0x01;
const AUTHENTICATE: u8 = 0x02;
const WITH_PRESENCE: u8 = 0x03;
const OK: u16 = 0x9000;
/// Without 6F00, which says that the device failed.
const REFUSALS: [u16; 7] = [0x6700, 0x6985, 0x6986, 0x6A80, 0x6A86, 0x6D00, 0x6E00];

pub fn run(steps: &[Step]) {
    let mut bench = Bench::new();
    for &step in steps {
        if step.name != "apdu" {
            bench.arrange(step);
        } else if let Some(reply) = bench.call(MSG, step.body) {
            let (data, &word) = reply.split_last_chunk().expect("a reply ends in a status word");
            match u16::from_be_bytes(word) {
                OK => judge_success(&mut bench, step.body, data),
                word => assert!(REFUSALS.contains(&word) && data.is_empty(), "{reply:02x?}"),
            }
        }
    }
    bench.finish();
}

fn judge_success(bench: &mut Bench, apdu: &[u8], reply: &[u8]) {
    let (&[0, instruction @ (REGISTER | AUTHENTICATE), control, _], body) = apdu.split_first_chunk().unwrap()
    else {
        return assert_eq!(reply, b"U2F_V2");
    };
    let (challenge, rest) = body[if body[0] == 0 { 3 } else { 1 }..].split_at(32);
    let (application, rest) = rest.split_first_chunk::<32>().unwrap();
    if instruction == REGISTER {
        let (point, (handle, rest)) = (&reply[1..66], counted(&reply[66..]));
        assert_eq!(bench.token.credential(handle, application).unwrap().public_key_bytes(), point);
        let certificate = X509::from_der(rest).unwrap();
        let signature = &rest[certificate.to_der().unwrap().len()..];
        let attester = certificate.public_key().unwrap().public_key_to_der().unwrap();
        judge::assert_signed(&attester, &[&[0], application, challenge, handle, point], signature);
    } else {
        assert!(control != WITH_PRESENCE || reply[0] & flags::UP != 0);
        let auth_data = [application, &reply[..5]].concat();
        bench.judge_assertion(counted(rest).0, &auth_data, challenge, &reply[5..]);
    }
}

/// The bytes that a first byte counts, and the rest.
fn counted(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes[1..].split_at(bytes[0].into())
}
