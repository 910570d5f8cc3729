//! Finds the login that a call belongs to.

use std::cell::Cell;

use sk_soft_token::{Error, Login, Request, environment, rp_hash};

thread_local! {
    /// The login of this thread's latest signature, if that may have been for a fido2tls certificate.
    static CERTIFIED: Cell<Option<Login>> = const { Cell::new(None) };
}

const APPLICATION: &str = "ssh:";
const CHALLENGE_LEN: usize = 32;

/// The login that one of sk-soft's clients describes: in `option`, or failing that in the environment.
pub fn described(option: &[u8]) -> Result<Option<Login>, Error> {
    let text = match option {
        [] => std::env::var_os(environment::LOGIN).unwrap_or_default().into_encoded_bytes(),
        given => given.to_vec(),
    };
    (!text.is_empty()).then(|| String::from_utf8_lossy(&text).parse()).transpose()
}

/// The login that a signature of `data` goes on with.
///
/// A patched libpq signs twice if the server asks for a certificate and then for SASL. Only the shape of
/// the data, one signature after the other in one thread, shows that.
pub fn continued(data: &[u8]) -> Option<Login> {
    CERTIFIED.take().filter(|_| data.get(CHALLENGE_LEN..).is_some_and(|end| end == rp_hash(APPLICATION)))
}

/// Notes a signature for [`continued`]. One that counted against no fault needs no note, as the next
/// draws the same faults.
pub fn note(request: &Request, application: &str, data: &[u8]) {
    if request.has_counted() && application == APPLICATION && data.len() == CHALLENGE_LEN {
        CERTIFIED.set(Some(request.login()));
    }
}
