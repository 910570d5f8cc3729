//! Finds the login that a call belongs to.

use std::cell::Cell;
use std::fs;

use sk_soft_token::{Error, Login, Request, environment, rp_hash, text};

thread_local! {
    /// The login of this thread's latest signature, if that may have been for a fido2tls certificate.
    static CERTIFIED: Cell<Option<Login>> = const { Cell::new(None) };
}

const APPLICATION: &str = "ssh:";
const CHALLENGE_LEN: usize = 32;
const MAX_FILE_LEN: usize = 64 * 1024;

/// The login that one of sk-soft's clients describes: in `option`, or failing that in a file.
pub fn described(option: &[u8]) -> Result<Option<Login>, Error> {
    match option {
        [] => environment::login_file().map(|path| text::read_file(&path, MAX_FILE_LEN)?.parse()).transpose(),
        given => String::from_utf8_lossy(given).parse().map(Some),
    }
}

/// Puts what a request has drawn into the login's file, if there is one. ssh offers a key as often as its
/// options name it, each time through a new process, and a refused lie must not give way to the truth.
pub fn hand_on(request: &Request) -> Result<(), Error> {
    let Some(path) = request.has_counted().then(environment::login_file).flatten() else { return Ok(()) };
    fs::write(&path, request.login().to_string()).map_err(|cause| Error::Io { action: "write", path, cause })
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
