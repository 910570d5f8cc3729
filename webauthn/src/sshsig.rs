//! OpenSSH's webauthn signatures (its PROTOCOL.u2f), in the file format of its PROTOCOL.sshsig.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use sk_soft_token::{Account, Algorithm, Assertion, Credential, NewCredential, Operation, User, rp_hash};
use ssh_key::encoding::Encode as _;
use ssh_key::{HashAlg, SshSig};

use crate::options::RequestOptions;
use crate::{Bytes, Client, Error, Result};

const SIGNATURE_TYPE: &str = "webauthn-sk-ecdsa-sha2-nistp256@openssh.com";
/// The RP ID's hash, the flags and the counter, which the extensions follow.
const AUTH_DATA_HEAD: usize = 37;

/// What `ssh-keygen -Y verify` needs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SshSignature {
    /// The text of the `.sig` file.
    pub armored: String,
    /// The signer's OpenSSH public key line, whose application is the RP ID.
    pub public_key: String,
}

impl Client {
    /// Signs the file whose SHA-512 is `digest`, as a web page would for OpenSSH.
    ///
    /// The key is the user's newest ES256 passkey for the RP ID, which is made if there is none.
    pub fn sshsig(&self, rp_id: Option<&str>, namespace: &str, digest: &[u8; 64]) -> Result<SshSignature> {
        self.perform(Operation::Sign, |request, origin| {
            let rp_id = origin.rp_id(rp_id)?;
            request.set_application(&rp_id);
            let signed = SshSig::signed_data_for_prehash(namespace, HashAlg::Sha512, digest)
                .map_err(|_| Error::Type("the namespace is empty".into()))?;
            request.check_plugged_in()?;
            let credential = self.ssh_passkey(&rp_id)?;
            let options = RequestOptions::for_challenge(Bytes(signed));
            let (login, assertion) = self.log_in(request, origin, &options, &credential)?;

            let public_key = assertion.credential.public_key().to_openssh(&rp_id)?;
            let file = || {
                let signature = signature(&assertion, origin.as_str(), &login.response.client_data_json)?;
                armor(&public_key, namespace, &signature)
            };
            let armored =
                file().map_err(|cause| Error::Type(format!("cannot encode the signature: {cause}")))?;
            Ok(SshSignature { armored, public_key })
        })
    }

    fn ssh_passkey(&self, rp_id: &str) -> Result<Credential> {
        let fits = |it: &Credential| it.algorithm() == Algorithm::Ecdsa && self.is_users(it);
        if let Some(found) = self.passkeys(rp_id)?.into_iter().find(fits) {
            return Ok(found);
        }
        let mut new = NewCredential::new(Algorithm::Ecdsa, rp_hash(rp_id));
        let user = User::openssh(self.user.as_deref().unwrap_or_default().as_bytes())?;
        new.account = Some(Account { application: rp_id.to_owned(), rp_name: None, user });
        self.perform(Operation::Enroll, |request, _| {
            request.set_application(rp_id);
            request.admit(true)?;
            Ok(request.enroll(new)?.credential)
        })
    }
}

fn signature(assertion: &Assertion, origin: &str, client_data: &[u8]) -> ssh_key::Result<Vec<u8>> {
    let (r, s) = assertion.signature_parts();
    let mut blob = strings(&[SIGNATURE_TYPE.as_bytes(), &strings(&[&mpint(&r), &mpint(&s)])?])?;
    assertion.flags.encode(&mut blob)?;
    assertion.counter.encode(&mut blob)?;
    blob.extend(strings(&[origin.as_bytes(), client_data, &assertion.auth_data[AUTH_DATA_HEAD..]])?);
    Ok(blob)
}

fn armor(public_key: &str, namespace: &str, signature: &[u8]) -> ssh_key::Result<String> {
    let key = ssh_key::PublicKey::from_openssh(public_key)?.to_bytes()?;
    let mut blob = b"SSHSIG".to_vec();
    SshSig::VERSION.encode(&mut blob)?;
    blob.extend(strings(&[&key, namespace.as_bytes(), b"", HashAlg::Sha512.as_str().as_bytes(), signature])?);
    // 51 bytes are a whole number of base64's groups, and stay within OpenSSH's 70 columns.
    let lines: Vec<_> = blob.chunks(51).map(|line| STANDARD.encode(line)).collect();
    Ok(format!("-----BEGIN SSH SIGNATURE-----\n{}\n-----END SSH SIGNATURE-----\n", lines.join("\n")))
}

fn strings(parts: &[&[u8]]) -> ssh_key::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    parts.iter().try_for_each(|part| part.encode(&mut bytes))?;
    Ok(bytes)
}

/// A number with no leading zeros, kept positive.
fn mpint(number: &[u8]) -> Vec<u8> {
    [if matches!(number, [0x80..=0xff, ..]) { &[0][..] } else { &[] }, number].concat()
}
