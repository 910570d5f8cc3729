//! The certificate extension, alone and inside a client's certificate.

use openssl::error::ErrorStack;
use openssl::x509::X509;

use crate::extension::Extension;
use crate::server::evidence::Evidence;
use crate::tls;

/// The most needless zeros that a counter may have.
const MAX_PADDING: usize = 4;

/// Panics if `input` is read wrongly.
pub fn run(input: &[u8]) {
    if let Ok(extension) = Extension::decode(input) {
        judge(&extension, input);
    }
    // Only a certificate is this long, and OpenSSL is slow to refuse the rest.
    let Some(certificate) =
        Some(input).filter(|der| der.len() > 256).and_then(|der| X509::from_der(der).ok())
    else {
        return;
    };
    let carried = tls::extension_value(&certificate).and_then(|value| Extension::decode(&value).ok());
    let challenge = carried.as_ref().map_or([0; 32], |extension| extension.challenge);
    let found = |challenge| Evidence::in_certificate(&certificate, &challenge).ok().map(|it| it.assertion);
    assert_eq!(found(challenge), carried.map(|extension| extension.assertion));
    assert_eq!(found(challenge.map(|byte| !byte)), None, "a replayed certificate was taken");
}

/// But for the counter's zeros, a value has one encoding.
fn judge(extension: &Extension, der: &[u8]) {
    let encoded = extension.encode().expect("what decodes has an encoding");
    assert_eq!(Extension::decode(&encoded).as_ref(), Ok(extension));
    assert!(encoded == der || (encoded.len() + 1..=encoded.len() + MAX_PADDING).contains(&der.len()));

    ErrorStack::get();
    let Extension { assertion, challenge } = extension;
    if assertion.check(challenge, false).is_ok() {
        let mut other = assertion.clone();
        other.counter ^= 1;
        assert!(assertion.flags & 1 != 0 && !other.is_signed_over(challenge));
    }
    assert!(ErrorStack::get().errors().is_empty(), "an error is left for another connection to find");
}
