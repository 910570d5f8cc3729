//! What the data of an SSH login shows: its session, and so its hop, and its certificate.
//!
//! Behind a bastion one command logs in to several servers. They are its hops, numbered from 1 in the order
//! in which they ask for a signature. A second try at the same server belongs to the same hop.

use std::fs::{self, File};
use std::io::Write as _;
use std::path::PathBuf;

use sha2::{Digest as _, Sha256};
use ssh_key::encoding::{Decode as _, Decoder};

use crate::store::SshLogin;
use crate::{Error, Result};

const USERAUTH_REQUEST: u8 = 50;
const HASH_LEN: usize = 32;

/// A file that counts one command's hops. It has the hash of each session's id, and starts empty.
#[doc(hidden)]
#[derive(Debug, Clone)]
pub struct Hops(pub PathBuf);

impl Hops {
    /// The number that the next session will get.
    pub fn next(&self) -> Result<u32> {
        Ok((self.read()?.len() / HASH_LEN) as u32 + 1)
    }

    fn number(&self, session: &[u8]) -> Result<u32> {
        let hash = Sha256::digest(session);
        let find = || Ok::<_, Error>(self.read()?.chunks(HASH_LEN).position(|it| *it == hash[..]));
        if find()?.is_none() {
            let file = File::options().append(true).open(&self.0);
            file.and_then(|mut file| file.write_all(&hash)).map_err(Error::io("write", &self.0))?;
        }
        let at = find()?.ok_or_else(|| Error::Invalid(format!("{:?} is no count of hops", self.0)))?;
        Ok(at as u32 + 1)
    }

    fn read(&self) -> Result<Vec<u8>> {
        fs::read(&self.0).map_err(Error::io("read", &self.0))
    }
}

/// The id of the session that `data` logs in to, if it is a login's.
#[doc(hidden)]
pub fn ssh_session(data: &[u8]) -> Option<Vec<u8>> {
    parse(data).map(|(session, _)| session)
}

/// `None` if `data` is not a login's.
pub(super) fn describe(data: &[u8], hops: Option<&Hops>) -> Result<Option<SshLogin>> {
    let Some((session, key)) = parse(data) else { return Ok(None) };
    let certificate = ssh_key::Certificate::from_bytes(&key).ok();
    Ok(Some(SshLogin {
        hop: hops.map(|hops| hops.number(&session)).transpose()?,
        certificate: certificate.is_some(),
        verify_required: certificate.is_some_and(|it| it.critical_options().contains_key("verify-required")),
        ..SshLogin::default()
    }))
}

/// The session's id and the key's blob (RFC 4252, section 7).
fn parse(data: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
    let fields = &mut Decoder::from_bytes(data).ok()?;
    let session = Vec::decode(fields).ok()?;
    u8::decode(fields).ok().filter(|&kind| kind == USERAUTH_REQUEST)?;
    let [_user, _service, method] = [(); 3].map(|()| Vec::<u8>::decode(fields).ok());
    method.filter(|method| method.starts_with(b"publickey"))?;
    let (_is_signed, _algorithm) = (u8::decode(fields).ok()?, String::decode(fields).ok()?);
    Some((session, Vec::decode(fields).ok()?))
}
