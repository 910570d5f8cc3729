//! The client's lies. Each changes one thing, and the key then signs whatever it is given.

use sha2::{Digest as _, Sha256};
use sk_soft_token::{Client, ClientLie, Credential, Error, Fault, Result, Token};

use crate::client_data::{CREATE, ClientData, GET};
use crate::options::Descriptors;
use crate::origin::OTHER_SITE;
use crate::{AssertionResponse, AttestationResponse, Bytes, CredentialProperties, PublicKeyCredential};

fn each(lies: &[Fault]) -> impl Iterator<Item = (ClientLie, &Fault)> {
    lies.iter().filter_map(|fault| Some((fault.client_lie()?, fault)))
}

/// The lies in the client data.
pub(crate) fn client_data(token: &Token, lies: &[Fault], data: &mut ClientData<'_>) -> Result<()> {
    for (lie, fault) in each(lies) {
        match lie {
            ClientLie::WrongType => data.set("type", if data.kind == GET { CREATE } else { GET }),
            ClientLie::OtherChallenge => data.set("challenge", unlike(data.challenge).encode()),
            ClientLie::EmptyChallenge if data.challenge.is_empty() => {
                return Err(Error::untold(fault, "the server's own challenge is empty"));
            }
            ClientLie::EmptyChallenge => data.set("challenge", ""),
            ClientLie::PaddedChallenge => match data.challenge.len() % 3 {
                0 => {
                    return Err(Error::untold(fault, "base64 has no padding for a challenge of this length"));
                }
                rest => data.set("challenge", data.challenge.encode() + &"=".repeat(3 - rest)),
            },
            ClientLie::ReusedChallenge => {
                let last = last_login(token, fault)?.response.client_data_json;
                let mut last: serde_json::Value =
                    serde_json::from_slice(&last).map_err(|it| unread(fault, it))?;
                data.set("challenge", last["challenge"].take());
            }
            // The journal must say so now if there is nothing to replay.
            ClientLie::ReplayLogin => drop(last_login(token, fault)?),
            ClientLie::Origin => {
                let other = data.origin.other(fault.value().unwrap_or_default());
                data.set("origin", other.map_err(|why| Error::untold(fault, why))?);
            }
            ClientLie::CrossOrigin => data.set("crossOrigin", true),
            ClientLie::TopOrigin => {
                data.set("crossOrigin", true);
                data.set("topOrigin", format!("https://{OTHER_SITE}"));
            }
            ClientLie::NoCrossOriginMember => data.members.retain(|(name, _)| *name != "crossOrigin"),
            ClientLie::ExtraClientData => data.set("other_keys_can_be_added_here", "parse this as JSON"),
            ClientLie::ClientDataOrder => data.sorted = true,
            ClientLie::EscapedSlash if !data.origin.as_str().contains('/') => {
                return Err(Error::untold(fault, "the origin has no slash"));
            }
            ClientLie::EscapedSlash => data.escapes_slashes = true,
            ClientLie::Bom => data.has_bom = true,
            _ => {}
        }
    }
    Ok(())
}

/// The lies about who logs in. Puts the key that is to sign in `credential`, and returns the user handle.
pub(crate) fn identity(
    token: &Token,
    lies: &[Fault],
    credential: &mut Credential,
    allowed: &Descriptors,
) -> Result<Option<Option<Bytes>>> {
    let handle_of = |key: &Credential| key.account().map(|account| Bytes(account.user.id.clone()));
    let honest = handle_of(credential);
    let mut handle = honest.clone();
    for (lie, fault) in each(lies) {
        match lie {
            ClientLie::UnregisteredKey => *credential = credential.unregistered(),
            ClientLie::OtherKey => {
                let other = token.select_key(fault.value()).map_err(|cause| Error::untold(fault, cause))?;
                if other.rp_hash() != credential.rp_hash() {
                    return Err(Error::untold(fault, "that key is for another relying party"));
                }
                if other.id() == credential.id() || allowed.ids().any(|id| **id == *other.id()) {
                    return Err(Error::untold(fault, "that key may log in to this account"));
                }
                // With no allow list, only the handle says whose account is to be entered.
                if !allowed.is_empty() {
                    handle = handle_of(&other);
                }
                *credential = other;
            }
            _ => {}
        }
    }
    let mut member = handle.clone().map(Some);
    for (lie, _) in each(lies) {
        member = match lie {
            ClientLie::NoUserHandle => None,
            ClientLie::NullUserHandle => Some(None),
            ClientLie::EmptyUserHandle => Some(Some(Bytes::default())),
            // Another account's key has one at hand that is not its own.
            ClientLie::WrongUserHandle if honest.is_some() && honest != handle_of(credential) => {
                Some(honest.clone())
            }
            ClientLie::WrongUserHandle => {
                // A server that trusts the handle lets only a real one in. The oldest is the likeliest.
                let passkeys = token.resident_credentials_for(credential.rp_hash())?;
                let real = passkeys.iter().filter_map(handle_of).find(|it| Some(it) != handle.as_ref());
                let real = real.filter(|_| handle.is_some());
                Some(Some(real.unwrap_or_else(|| unlike(handle.as_deref().unwrap_or(&[0; 16])))))
            }
            _ => member,
        };
    }
    Ok(member)
}

/// The lies in the parts of a registration that nothing signs.
pub(crate) fn registration(
    lies: &[Fault],
    made: &mut PublicKeyCredential<AttestationResponse>,
    resident: bool,
) {
    for (lie, _) in each(lies) {
        match lie {
            ClientLie::IdMismatch => (made.id, made.raw_id) = (unlike(&made.raw_id), unlike(&made.raw_id)),
            ClientLie::UnknownTransport => {
                made.response.transports.get_or_insert_default().push("wireless".into())
            }
            ClientLie::NoTransports => made.response.transports = None,
            _ => unsigned(lie, made, resident),
        }
    }
}

/// The same for a login.
pub(crate) fn login(lies: &[Fault], login: &mut PublicKeyCredential<AssertionResponse>) {
    for (lie, _) in each(lies) {
        match lie {
            ClientLie::IdMismatch => login.id = unlike(&login.raw_id),
            _ => unsigned(lie, login, true),
        }
    }
}

fn unsigned<R>(lie: ClientLie, credential: &mut PublicKeyCredential<R>, rk: bool) {
    let results = &mut credential.client_extension_results;
    match lie {
        ClientLie::WrongCredentialType => credential.kind = "password".into(),
        ClientLie::UnaskedExtension if results.cred_props.is_none() => {
            results.cred_props = Some(CredentialProperties { rk });
        }
        ClientLie::UnaskedExtension => results.appid = Some(false),
        _ => {}
    }
}

pub(crate) fn last_login(token: &Token, lie: &Fault) -> Result<PublicKeyCredential<AssertionResponse>> {
    serde_json::from_slice(&token.last_login(Client::Webauthn, lie)?).map_err(|cause| unread(lie, cause))
}

fn unread(lie: &Fault, cause: serde_json::Error) -> Error {
    Error::untold(lie, format!("the last honest login cannot be read: {cause}"))
}

/// Other bytes of the same length, or one if there are none. No byte stays, and a seeded token repeats them.
fn unlike(bytes: &[u8]) -> Bytes {
    let mask = Sha256::digest(bytes);
    let bytes = if bytes.is_empty() { &[0] } else { bytes };
    Bytes(bytes.iter().zip(mask.iter().cycle()).map(|(byte, mask)| byte ^ (mask | 1)).collect())
}
