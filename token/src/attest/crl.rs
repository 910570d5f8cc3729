//! Writes CRLs (RFC 5280, section 5), and the extension by which a certificate names one.

use der::Decode as _;
use der::asn1::{Ia5String, Uint};
use x509_cert::Version;
use x509_cert::certificate::Rfc5280;
use x509_cert::crl::{RevokedCert, TbsCertList};
use x509_cert::ext::Extension;
use x509_cert::ext::pkix::crl::dp::DistributionPoint;
use x509_cert::ext::pkix::name::{DistributionPointName, GeneralName};
use x509_cert::ext::pkix::{CrlDistributionPoints, CrlNumber};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;

use super::certificate::{self, Draft, ES256, OTHER_ROOT, Party, ROOT, VALID, new_year};
use super::{Flaw, Subject, jws};

/// The serial number of the attestation certificate that the root has revoked.
pub(crate) const REVOKED_LEAF: u8 = 6;

/// Has `leaf` name the root's CRL, by a URL that holds it (RFC 2397), so that no verifier waits for a host.
pub(super) fn attach(leaf: &mut Draft, subject: &Subject<'_>) {
    if subject.has(Flaw::Revoked) {
        leaf.serial = Some(vec![REVOKED_LEAF]);
    }
    let issuer = if subject.has(Flaw::CrlKey) { ROOT.impostor() } else { ROOT };
    let named = if subject.has(Flaw::CrlKeyId) { OTHER_ROOT } else { ROOT };
    let crl = write(&issuer, named.authority_key_id(), 1, &[REVOKED_LEAF]);
    leaf.extensions
        .push(distribution_point(&format!("data:application/pkix-crl;base64,{}", jws::base64(&crl))));
}

/// A CRL in DER, which lists the serial numbers in `revoked`.
pub(crate) fn write(issuer: &Party, key_id: Extension, number: u32, revoked: &[u8]) -> Vec<u8> {
    let entries = revoked.iter().map(|&serial| RevokedCert {
        serial_number: SerialNumber::from(serial),
        revocation_date: new_year(2020),
        crl_entry_extensions: None,
    });
    let number = CrlNumber(Uint::new(&number.to_be_bytes()).expect(VALID));
    let list = TbsCertList::<Rfc5280> {
        version: Version::V2,
        signature: ES256,
        issuer: Name::from_der(&certificate::encode(&issuer.name())).expect(VALID),
        this_update: new_year(2020),
        next_update: Some(new_year(2049)),
        revoked_certificates: (!revoked.is_empty()).then(|| entries.collect()),
        crl_extensions: Some(vec![key_id, certificate::standard(false, &number)]),
    };
    certificate::signed(&certificate::encode(&list), &issuer.key())
}

/// Section 4.2.1.13. `url` must be in ASCII.
pub(crate) fn distribution_point(url: &str) -> Extension {
    let url = GeneralName::UniformResourceIdentifier(Ia5String::new(url).expect(VALID));
    let name = DistributionPointName::FullName(vec![url]);
    let point = DistributionPoint { distribution_point: Some(name), reasons: None, crl_issuer: None };
    certificate::standard(false, &CrlDistributionPoints(vec![point]))
}
