//! The key files that ssh-keygen makes with this token.

use std::path::Path;

use ssh_key::private::KeypairData;

use super::Token;
use crate::{Credential, Error, Result, rp_hash, text};

const MAX_FILE_LEN: usize = 64 * 1024;

impl Token {
    /// The key whose handle is in an OpenSSH key file, its application, and the file as ssh reads it.
    pub fn read_openssh_key(&self, path: &Path) -> Result<(Credential, String, String)> {
        let unusable = |why: String| Error::Invalid(format!("cannot use {path:?}: {why}"));
        let lines = text::read_file(path, MAX_FILE_LEN)?;
        let file: String = lines.trim().lines().flat_map(|line| [line.trim(), "\n"]).collect();
        let key = ssh_key::PrivateKey::from_openssh(&file)
            .map_err(|cause| unusable(format!("it is no OpenSSH private key file ({cause})")))?;
        let (application, handle) = match key.key_data() {
            KeypairData::SkEcdsaSha2NistP256(key) => (key.public().application(), key.key_handle()),
            KeypairData::SkEd25519(key) => (key.public().application(), key.key_handle()),
            KeypairData::Encrypted(_) => {
                return Err(unusable("it has a passphrase; `ssh-keygen -p` removes it".into()));
            }
            _ => return Err(unusable(format!("it is an {} key, and no security key", key.algorithm()))),
        };
        let credential =
            self.credential(handle, &rp_hash(application)).map_err(|cause| unusable(cause.to_string()))?;
        Ok((credential, application.to_owned(), file))
    }
}
