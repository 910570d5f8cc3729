//! Reads a private key in the forms that OpenSSL and OpenSSH write, and writes PKCS#8.

use std::path::Path;

use ed25519_dalek::pkcs8::KeypairBytes;
use p256::pkcs8::{DecodePrivateKey as _, EncodePrivateKey as _};
use ssh_key::private::{EcdsaKeypair, KeypairData};

use super::{KeyKind, PrivateKey, Secret};
use crate::{Error, Result, text};

const MAX_FILE_LEN: usize = 64 * 1024;
const DER_SEQUENCE: u8 = 0x30;
const OTHER_ALGORITHM: &str = "it is not a whole P-256 or Ed25519 private key";
const ENCRYPTED: &str = "it is encrypted; remove the passphrase with `ssh-keygen -p` or `openssl pkey`";

impl PrivateKey {
    /// Reads a P-256 or Ed25519 key from a file of at most 64 KiB: PKCS#8 or SEC1, in PEM or DER,
    /// or an OpenSSH private key.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = zeroize::Zeroizing::new(text::read_bytes(path, MAX_FILE_LEN)?);
        parse(&bytes).map_err(|cause| Error::Invalid(format!("cannot import {path:?}: {cause}")))
    }

    /// The same from the bytes of such a file.
    #[doc(hidden)]
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        parse(bytes).map_err(|cause| Error::Invalid(format!("cannot import the private key: {cause}")))
    }

    /// `None` for the algorithms that cannot be read back.
    pub(crate) fn to_pkcs8(&self) -> Option<Vec<u8>> {
        let document = match self.kind {
            KeyKind::Es256 => p256::SecretKey::from(self.scalar()).to_pkcs8_der(),
            // With the public key it would be of version 2, which few programs read.
            KeyKind::Ed25519 => KeypairBytes { secret_key: self.secret().0, public_key: None }.to_pkcs8_der(),
            KeyKind::Extra(_) => return None,
        };
        Some(document.ok()?.as_bytes().to_vec())
    }

    /// The SubjectPublicKeyInfo in DER.
    #[doc(hidden)]
    pub fn public_key_der(&self) -> Result<Vec<u8>> {
        self.to_der(&self.public_key_bytes())
    }
}

fn parse(bytes: &[u8]) -> Result<PrivateKey, String> {
    let text = text::decode(bytes).ok();
    match text.as_deref().and_then(private_block) {
        Some(Block { label, body }) => from_pem(label, &body),
        None if bytes.is_empty() => Err("it is empty".into()),
        None if text.as_deref().is_some_and(is_public) => {
            Err("it holds a public key or certificate; give the private key".into())
        }
        None if bytes.first() == Some(&DER_SEQUENCE) => from_der(bytes),
        None => Err("it is not a private key in PKCS#8, SEC1 or OpenSSH form".into()),
    }
}

fn is_public(text: &str) -> bool {
    ["PUBLIC KEY", "CERTIFICATE", " AAAA"].iter().any(|mark| text.contains(mark))
}

struct Block<'a> {
    label: &'a str,
    body: String,
}

/// The first private key block, whatever stands around it and however its lines were wrapped.
fn private_block(text: &str) -> Option<Block<'_>> {
    text.split("-----BEGIN ").skip(1).find_map(|block| {
        let (label, rest) = block.split_once("-----").filter(|(label, _)| label.ends_with("PRIVATE KEY"))?;
        // A key pasted from JSON or a CI variable has its line breaks spelt out.
        let body = rest.split("-----END").next()?.replace("\\r", "").replace("\\n", "");
        Some(Block { label, body: body.split_whitespace().collect() })
    })
}

fn from_pem(label: &str, body: &str) -> Result<PrivateKey, String> {
    use ssh_key::encoding::base64::{Base64, Encoding as _};
    if label.contains("ENCRYPTED") || body.contains("ENCRYPTED") && body.starts_with("Proc-Type") {
        return Err(ENCRYPTED.into());
    }
    let bytes = Base64::decode_vec(body).map_err(|_| format!("its {label:?} block is cut or not base64"))?;
    if label == "OPENSSH PRIVATE KEY" { from_openssh(&bytes) } else { from_der(&bytes) }
}

fn from_der(der: &[u8]) -> Result<PrivateKey, String> {
    if let Ok(key) = p256::SecretKey::from_der(der) {
        return checked(KeyKind::Es256, key.to_bytes().into());
    }
    let key = ed25519_dalek::SigningKey::from_pkcs8_der(der)
        .map_err(|_| format!("{OTHER_ALGORITHM}, or it is encrypted"))?;
    checked(KeyKind::Ed25519, key.to_bytes())
}

fn from_openssh(bytes: &[u8]) -> Result<PrivateKey, String> {
    let key =
        ssh_key::PrivateKey::from_bytes(bytes).map_err(|cause| format!("{OTHER_ALGORITHM}: {cause}"))?;
    match key.key_data() {
        KeypairData::Ecdsa(EcdsaKeypair::NistP256 { private, .. }) => {
            checked(KeyKind::Es256, *private.as_ref())
        }
        KeypairData::Ed25519(pair) => checked(KeyKind::Ed25519, pair.private.to_bytes()),
        KeypairData::Encrypted(_) => Err(ENCRYPTED.into()),
        KeypairData::SkEcdsaSha2NistP256(_) | KeypairData::SkEd25519(_) => {
            Err("it is a security key's handle, which holds no private key".into())
        }
        _ => Err(format!("{OTHER_ALGORITHM}: it is {}", key.algorithm())),
    }
}

fn checked(kind: KeyKind, secret: [u8; 32]) -> Result<PrivateKey, String> {
    kind.open(Secret(secret)).ok_or_else(|| OTHER_ALGORITHM.into())
}
