//! Settles how a registration is attested, and with which lie.

use super::NewCredential;
use super::claim::{Claim, Told};
use crate::attest::{Flaw, Formats};
use crate::attestation::Attestation;
use crate::credential::Announcement;
use crate::fault::AttestationLie;
use crate::{Ceremony, CoseAlgorithm, Credential, Error, Fault, Registration, Result};

/// The statement to make.
pub(super) struct AttestationLies {
    kind: Attestation,
    /// The fault that has named the kind.
    chosen_by: Option<Fault>,
    /// With the fault that asks for it.
    flaw: Option<(Flaw, Fault)>,
    /// Whether the lie needs a signature, even if no attestation was asked for.
    needs_signature: bool,
    /// What to call the format, in place of its name.
    label: Option<&'static str>,
    formats: Formats,
}

impl AttestationLies {
    /// Takes the lies of this place, and gives `new` an algorithm that the statement can vouch for.
    pub fn take(
        claim: &mut Claim,
        honest: Attestation,
        new: &mut NewCredential,
        formats: Formats,
    ) -> Result<Self> {
        let mut lies =
            Self { kind: honest, chosen_by: None, flaw: None, needs_signature: false, label: None, formats };
        let is_u2f = honest.format() == "fido-u2f";
        claim.tell(|lie, fault| {
            match lie {
                AttestationLie::Kind(kind) => {
                    lies.kind = kind;
                    lies.chosen_by = Some(fault.clone());
                }
                AttestationLie::Untrusted => {
                    lies.kind = if is_u2f { Attestation::FidoU2f } else { Attestation::Packed };
                }
                AttestationLie::Expired => {
                    let stays_u2f = is_u2f && honest.takes(new.cose_algorithm());
                    lies.kind = if stays_u2f { Attestation::U2fChain } else { Attestation::Chain };
                    lies.flaw = Some((Flaw::Expired, fault.clone()));
                }
                AttestationLie::Forged => {
                    lies.needs_signature = true;
                    lies.flaw = Some((Flaw::Signature, fault.clone()));
                }
                AttestationLie::Flaw(flaw) => lies.flaw = Some((flaw, fault.clone())),
                AttestationLie::UnknownFormat => lies.label = Some("sk-soft-unknown"),
                AttestationLie::NoneWithStatement => {
                    lies.needs_signature = true;
                    lies.label = Some("none");
                }
            }
            Ok(Told::Yes)
        })?;
        if lies.needs_signature && lies.kind == Attestation::None {
            lies.kind = Attestation::Packed;
        }
        lies.settle_algorithm(new)?;
        lies.check()?;
        Ok(lies)
    }

    fn settle_algorithm(&mut self, new: &mut NewCredential) -> Result<()> {
        if let Some((flaw, fault)) = &self.flaw
            && flaw.needs_rsa()
            && !new.cose_algorithm().is_rsa()
        {
            if new.import.is_some() {
                return Err(Error::untold(fault, "it needs an RSA key"));
            }
            new.set_algorithm(CoseAlgorithm::Rs256);
        }
        let (kind, algorithm) = (self.kind, new.cose_algorithm());
        if kind.takes(algorithm) {
            return Ok(());
        }
        // As `Attestation::FidoU2f` promises.
        if kind == Attestation::FidoU2f && self.chosen_by.is_none() {
            self.kind = Attestation::Packed;
            return Ok(());
        }
        if new.import.is_none()
            && let Some(&other) = new.alternatives.iter().find(|&&it| kind.takes(it))
        {
            new.set_algorithm(other);
            return Ok(());
        }
        let why = format!("the format {} cannot attest an {algorithm} key", kind.format());
        Err(match &self.chosen_by {
            Some(fault) => Error::untold(fault, why),
            None => Error::UnsupportedAlgorithm(why),
        })
    }

    fn check(&self) -> Result<()> {
        if let Some((flaw, fault)) = &self.flaw
            && !flaw.fits(self.kind)
        {
            let fitting = Attestation::ALL.iter().filter(|&&kind| flaw.fits(kind));
            let names = Vec::from_iter(fitting.map(|kind| kind.name())).join(", ");
            let why = format!(
                "the attestation is {}; add create:attestation=KIND, with one of: {names}",
                self.kind.name()
            );
            return Err(Error::untold(fault, why));
        }
        if !self.formats.has(self.kind, self.flaw()) {
            return Err(Error::Unsupported("this attestation needs `Token::with_every_algorithm`".into()));
        }
        Ok(())
    }

    fn flaw(&self) -> Option<Flaw> {
        self.flaw.as_ref().map(|(flaw, _)| *flaw)
    }

    pub fn aaguid(&self, said: &Announcement) -> [u8; 16] {
        said.aaguid_under(self.kind, self.flaw())
    }

    pub fn attest(&self, said: Announcement, credential: Credential, honest: &Ceremony) -> Registration {
        let ceremony = Ceremony { attestation: self.kind, ..*honest };
        let mut made = said.attest(credential, &ceremony, self.flaw(), self.formats);
        made.format = self.label.unwrap_or(made.format);
        made
    }
}
