//! A metadata service for the test keys: the signed BLOB of FIDO's MDS 3, and its CRLs. This is internal:
//! only sk-soft's own crates use it.

mod entry;

use serde_json::json;

use crate::attest::certificate::{Draft, OTHER_ROOT, Party, ROOT};
use crate::attest::{crl, jws, spoil};
use crate::crypto::{self, Shape};
use crate::{CoseAlgorithm, Error, PrivateKey, Profile, Result};

const UNIT: &str = "Test Metadata Service";
const AUTHORITY: Party = Party::new(UNIT, "sk-soft test metadata CA - do not trust", "sk-soft metadata CA");
const SIGNER: Party = Party::new(UNIT, "sk-soft test metadata - do not trust", "sk-soft metadata signer");
const AUTHORITY_SERIAL: u8 = 4;
const SIGNER_SERIAL: u8 = 5;

const ROOT_CRL: &str = "root.crl";
const INTERMEDIATE_CRL: &str = "intermediate.crl";
const LEGAL_HEADER: &str = "For tests only. Anyone can derive the keys that sign and attest here.";

/// What the service publishes.
pub struct Metadata {
    /// Every key's status, as MDS 3 spells it.
    pub status: String,
    /// The BLOB's serial number, and the CRLs'.
    pub number: u32,
    /// The folder in which the certificates say that the CRLs are.
    pub crl_url: Option<String>,
    /// What is wrong with it.
    pub flaw: Option<Flaw>,
}

/// A reason to refuse a BLOB.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flaw {
    /// Its signature does not verify.
    Signature,
    /// Its chain leads to another root.
    Untrusted,
    /// The intermediate has revoked the signer.
    RevokedSigner,
    /// The root has revoked the intermediate.
    RevokedIntermediate,
}

/// A list of revoked certificates.
pub struct Crl {
    /// Its name under [`Metadata::crl_url`].
    pub file_name: &'static str,
    /// The list.
    pub der: Vec<u8>,
}

impl Metadata {
    /// The BLOB, as a compact JWS.
    pub fn blob(&self) -> Result<String> {
        let entries = Profile::ALL.iter().map(|profile| entry::entry(profile.model(), &self.status));
        let payload = json!({
            "legalHeader": LEGAL_HEADER,
            "no": self.number,
            "nextUpdate": "2049-01-01",
            "entries": Vec::from_iter(entries),
        });
        // FIDO's own BLOB is signed with RS256, and not every verifier reads JWS's form of ES256.
        let key = crypto::fixed_rsa_key(CoseAlgorithm::Rs256);
        let signer = self.listed(Draft::new(SIGNER.name(), &key), SIGNER_SERIAL, INTERMEDIATE_CRL)?;
        let authority = self.listed(AUTHORITY.authority(0), AUTHORITY_SERIAL, ROOT_CRL)?;
        let chain = [signer.issued_by(&AUTHORITY), authority.issued_by(&self.root())];
        Ok(jws::compact("RS256", &chain, &payload, |input| self.sign(&key, input)))
    }

    /// The CRL of each issuer in the BLOB's chain, the root's first.
    pub fn crls(&self) -> [Crl; 2] {
        let mut by_root = vec![crl::REVOKED_LEAF];
        let mut by_authority = Vec::new();
        match self.flaw {
            Some(Flaw::RevokedIntermediate) => by_root.push(AUTHORITY_SERIAL),
            Some(Flaw::RevokedSigner) => by_authority.push(SIGNER_SERIAL),
            _ => {}
        }
        [self.crl(ROOT_CRL, &self.root(), &by_root), self.crl(INTERMEDIATE_CRL, &AUTHORITY, &by_authority)]
    }

    fn root(&self) -> Party {
        if self.flaw == Some(Flaw::Untrusted) { OTHER_ROOT } else { ROOT }
    }

    fn sign(&self, key: &PrivateKey, input: &[u8]) -> Vec<u8> {
        let mut signature = key.sign(input, Shape::default()).to_vec();
        if self.flaw == Some(Flaw::Signature) {
            spoil(&mut signature);
        }
        signature
    }

    /// Gives a certificate the serial number by which the CRL in `file_name` would list it.
    fn listed(&self, mut draft: Draft, serial: u8, file_name: &str) -> Result<Draft> {
        draft.serial = Some(vec![serial]);
        let Some(folder) = &self.crl_url else { return Ok(draft) };
        if !folder.contains("://") || !folder.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(Error::Invalid(format!(
                "{folder:?} is not a URL in ASCII, such as http://localhost:8000"
            )));
        }
        let url = format!("{}/{file_name}", folder.trim_end_matches('/'));
        draft.extensions.push(crl::distribution_point(&url));
        Ok(draft)
    }

    fn crl(&self, file_name: &'static str, issuer: &Party, revoked: &[u8]) -> Crl {
        Crl { file_name, der: crl::write(issuer, issuer.authority_key_id(), self.number, revoked) }
    }
}

impl Crl {
    /// The list in PEM.
    pub fn pem(&self) -> Result<String> {
        crypto::to_pem("X509 CRL", &self.der)
    }
}
