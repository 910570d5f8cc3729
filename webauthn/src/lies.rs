//! The client's lies, a function for each place. Each lie changes one thing, and the key then signs
//! whatever it is given.

use sha2::{Digest as _, Sha256};
use sk_soft_token::place::{
    ChallengeLie, ClientDataLie, KeyLie, LoginLie, ResponseLie, SignatureFormLie, SummaryLie, UserHandleLie,
};
use sk_soft_token::{Assertion, Client, CoseAlgorithm, Credential, Error, Fault, Request, Result, Token};

use crate::client_data::{CREATE, ClientData, GET};
use crate::options::Descriptors;
use crate::origin::OTHER_SITE;
use crate::{AssertionResponse, AttestationResponse, Bytes, CredentialProperties, PublicKeyCredential};

type Login = PublicKeyCredential<AssertionResponse>;

/// The response to send in place of a new one, if there is to be such.
pub(crate) fn replayed(
    request: &mut Request,
    last: impl Fn(&Fault) -> Result<Login>,
) -> Result<Option<Login>> {
    let mut replayed = None;
    request.tell_at(|lie, fault| {
        match lie {
            LoginLie::ReplayLogin => replayed = Some(last(fault)?),
        }
        Ok(())
    })?;
    Ok(replayed)
}

/// `last` gives the client data of the last honest ceremony of this kind.
pub(crate) fn challenge(
    request: &mut Request,
    data: &mut ClientData<'_>,
    last: impl Fn(&Fault) -> Result<Bytes>,
) -> Result<()> {
    request.tell_at(|lie, fault| {
        match lie {
            ChallengeLie::OtherChallenge => data.set("challenge", unlike(data.challenge).encode()),
            ChallengeLie::ReusedChallenge => {
                let last = last(fault)?;
                let last: serde_json::Value =
                    serde_json::from_slice(&last).map_err(|it| unread(fault, it))?;
                data.set("challenge", last["challenge"].as_str().unwrap_or_default());
            }
        }
        Ok(())
    })
}

pub(crate) fn client_data(request: &mut Request, data: &mut ClientData<'_>) -> Result<()> {
    request.tell_at(|lie, fault| {
        let refuse = |why| Err(Error::untold(fault, why));
        match lie {
            ClientDataLie::WrongType => data.set("type", if data.kind == GET { CREATE } else { GET }),
            ClientDataLie::EmptyChallenge if data.challenge.is_empty() => {
                return refuse("the server's own challenge is empty");
            }
            ClientDataLie::EmptyChallenge => data.set("challenge", ""),
            ClientDataLie::PaddedChallenge => match data.challenge.len() % 3 {
                0 => return refuse("base64 has no padding for a challenge of this length"),
                rest => data.set("challenge", data.challenge.encode() + &"=".repeat(3 - rest)),
            },
            ClientDataLie::Origin => {
                let other = data.origin.other(fault.value().unwrap_or_default());
                data.set("origin", other.map_err(|why| Error::untold(fault, why))?);
            }
            ClientDataLie::CrossOrigin if data.origin.top.is_some() => {
                return refuse("the frame is cross-origin already");
            }
            ClientDataLie::CrossOrigin => data.set("crossOrigin", true),
            ClientDataLie::TopOrigin => {
                let other = format!("https://{OTHER_SITE}");
                if data.origin.top.as_ref() == Some(&other) {
                    return refuse("the frame is in that site already");
                }
                data.set("crossOrigin", true);
                data.set("topOrigin", other);
            }
            ClientDataLie::NoCrossOriginMember => data.members.retain(|(name, _)| *name != "crossOrigin"),
            ClientDataLie::ExtraClientData => data.set("other_keys_can_be_added_here", "parse this as JSON"),
            ClientDataLie::ClientDataOrder => data.sorted = true,
            ClientDataLie::EscapedSlash if !data.origin.as_str().contains('/') => {
                return refuse("the origin has no slash");
            }
            ClientDataLie::EscapedSlash => data.escapes_slashes = true,
            ClientDataLie::Bom => data.has_bom = true,
        }
        Ok(())
    })
}

/// The key that is to sign in place of `honest`.
pub(crate) fn key(
    request: &mut Request,
    token: &Token,
    honest: &Credential,
    allowed: &Descriptors,
) -> Result<Credential> {
    let mut key = honest.clone();
    request.tell_at(|lie, fault| {
        match lie {
            KeyLie::UnregisteredKey => key = honest.unregistered(),
            KeyLie::OtherKey => {
                key = token.select_key(fault.value()).map_err(|cause| Error::untold(fault, cause))?;
                if key.rp_hash() != honest.rp_hash() {
                    return Err(Error::untold(fault, "that key is for another relying party"));
                }
                if key.id() == honest.id() || allowed.ids().any(|id| **id == *key.id()) {
                    return Err(Error::untold(fault, "that key may log in to this account"));
                }
            }
        }
        Ok(())
    })?;
    Ok(key)
}

/// The member `userHandle` of a login in which `signer` stands for `honest`: missing, null or bytes.
pub(crate) fn user_handle(
    request: &mut Request,
    token: &Token,
    (honest, signer): (&Credential, &Credential),
    allowed: &Descriptors,
) -> Result<Option<Option<Bytes>>> {
    let handle_of = |key: &Credential| key.account().map(|account| Bytes(account.user.id.clone()));
    // With no allow list, only the handle says whose account is to be entered.
    let handle = handle_of(if allowed.is_empty() { honest } else { signer });
    let mut member = handle.clone().map(Some);
    request.tell_at(|lie, _| {
        member = match lie {
            UserHandleLie::NoUserHandle => None,
            UserHandleLie::NullUserHandle => Some(None),
            UserHandleLie::EmptyUserHandle => Some(Some(Bytes::default())),
            // Another account's key has one at hand that is not its own.
            UserHandleLie::WrongUserHandle
                if honest.account().is_some() && handle_of(honest) != handle_of(signer) =>
            {
                Some(handle_of(honest))
            }
            UserHandleLie::WrongUserHandle => {
                // A server that trusts the handle lets only a real one in. The oldest is the likeliest.
                let passkeys = token.resident_credentials_for(signer.rp_hash())?;
                let real = passkeys.iter().filter_map(handle_of).find(|it| Some(it) != handle.as_ref());
                let real = real.filter(|_| handle.is_some());
                Some(Some(real.unwrap_or_else(|| unlike(handle.as_deref().unwrap_or(&[0; 16])))))
            }
        };
        Ok(())
    })?;
    Ok(member)
}

/// The member `signature`.
pub(crate) fn signature(request: &mut Request, assertion: &Assertion) -> Result<Bytes> {
    let mut signature = assertion.signature_bytes();
    request.tell_at(|lie, fault| {
        if assertion.credential.cose_algorithm() != CoseAlgorithm::Es256 {
            return Err(Error::untold(fault, "it needs an ES256 key"));
        }
        match lie {
            SignatureFormLie::RawSignature => {
                let (r, s) = assertion.signature_parts();
                signature = [vec![0; 32 - r.len()], r, vec![0; 32 - s.len()], s].concat();
            }
            // The sequence's length of one byte, in the long form (X.690, section 8.1.3.5).
            SignatureFormLie::LooseSignature => signature.insert(1, 0x81),
        }
        Ok(())
    })?;
    Ok(Bytes(signature))
}

pub(crate) fn summary(
    request: &mut Request,
    response: &mut AttestationResponse,
    key: &Credential,
) -> Result<()> {
    request.tell_at(|lie, _| {
        match lie {
            SummaryLie::UnknownTransport => {
                response.transports.get_or_insert_default().push("wireless".into())
            }
            SummaryLie::NoTransports => response.transports = None,
            SummaryLie::OtherPublicKey => response.public_key = Bytes(key.unregistered().public_key_der()?),
        }
        Ok(())
    })
}

/// The ceremony that a response ends.
#[derive(Clone, Copy)]
pub(crate) enum Ending {
    Registration { resident: bool },
    Login,
}

pub(crate) fn response<R>(
    request: &mut Request,
    credential: &mut PublicKeyCredential<R>,
    ending: Ending,
) -> Result<()> {
    request.tell_at(|lie, _| {
        let results = &mut credential.client_extension_results;
        match lie {
            ResponseLie::IdMismatch => {
                credential.id = unlike(&credential.raw_id);
                // A registration has the true id in its authenticator data.
                if let Ending::Registration { .. } = ending {
                    credential.raw_id = credential.id.clone();
                }
            }
            ResponseLie::WrongCredentialType => credential.kind = "password".into(),
            ResponseLie::UnaskedExtension if results.cred_props.is_none() => {
                let rk = !matches!(ending, Ending::Registration { resident: false });
                results.cred_props = Some(CredentialProperties { rk });
            }
            ResponseLie::UnaskedExtension => results.appid = Some(false),
        }
        Ok(())
    })
}

/// For a ceremony that has no earlier login to go back to.
pub(crate) fn no_last_login(lie: &Fault) -> Result<Bytes> {
    Err(Error::untold(lie, "only a login by `sk-soft webauthn get` can go back to an earlier one"))
}

/// The last honest login with `credential`.
pub(crate) fn last_login(token: &Token, credential: &Credential, lie: &Fault) -> Result<Login> {
    let parse = |sent: Vec<u8>| serde_json::from_slice::<Login>(&sent).map_err(|cause| unread(lie, cause));
    token.last_login_of(Client::Webauthn, credential.id(), "", lie).and_then(parse).or_else(|missing| {
        // An earlier release kept only the token's very last one.
        let last = token.last_login(Client::Webauthn, lie).and_then(parse).ok();
        last.filter(|last| *last.raw_id == *credential.id()).ok_or(missing)
    })
}

pub(crate) fn last_registration(
    token: &Token,
    rp_hash: &[u8; 32],
    lie: &Fault,
) -> Result<PublicKeyCredential<AttestationResponse>> {
    let sent = token.last_registration(rp_hash)?;
    let sent =
        sent.ok_or_else(|| Error::untold(lie, "no honest registration at this RP ID came before it"))?;
    serde_json::from_slice(&sent).map_err(|cause| unread(lie, cause))
}

fn unread(lie: &Fault, cause: serde_json::Error) -> Error {
    Error::untold(lie, format!("the last honest ceremony cannot be read: {cause}"))
}

/// Other bytes of the same length, or one if there are none. No byte stays, and a seeded token repeats them.
fn unlike(bytes: &[u8]) -> Bytes {
    let mask = Sha256::digest(bytes);
    let bytes = if bytes.is_empty() { &[0] } else { bytes };
    Bytes(bytes.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ (mask | 1)).collect())
}
