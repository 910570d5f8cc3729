//! WebAuthn's structures as several commands read and write them.

use sk_soft_token::{Algorithm, Credential, Error as TokenError, Token, User, flags};

use crate::cbor::{Fields, Map};
use crate::status::{Result, Status};

/// The one type of credential there is.
pub const PUBLIC_KEY: &str = "public-key";
/// The algorithms, the preferred one first.
pub const ALGORITHMS: [Algorithm; 2] = [Algorithm::Ecdsa, Algorithm::Ed25519];
/// COSE's number for ES256.
pub const ES256: i8 = -7;
const EDDSA: i8 = -8;
const MAX_USER_ID_SIZE: usize = 64;
/// Names are cut here, as hardware cuts them.
const MAX_NAME_SIZE: usize = 64;

/// COSE's number for `algorithm`.
pub fn cose_algorithm(algorithm: Algorithm) -> i8 {
    match algorithm {
        Algorithm::Ecdsa => ES256,
        Algorithm::Ed25519 => EDDSA,
    }
}

/// The descriptor that names `credential`.
pub fn descriptor(credential: &Credential) -> Map {
    Map::new().with("id", credential.id()).with("type", PUBLIC_KEY)
}

/// The ids in a list of descriptors, without those of unknown types.
pub fn read_ids<'a>(descriptors: &[Fields<'a>]) -> Result<Vec<&'a [u8]>> {
    let mut ids = Vec::new();
    for descriptor in descriptors {
        let id = descriptor.required("id")?;
        if descriptor.required::<&str>("type")? == PUBLIC_KEY {
            ids.push(id);
        }
    }
    Ok(ids)
}

/// The first of `ids` that is a credential of this token and relying party, and is `usable`.
pub fn find_credential(
    token: &Token,
    ids: &[&[u8]],
    rp_id_hash: &[u8; 32],
    usable: impl Fn(&Credential) -> bool,
) -> Result<Option<Credential>> {
    for id in ids {
        match token.credential(id, rp_id_hash) {
            Ok(credential) if usable(&credential) => return Ok(Some(credential)),
            Ok(_) | Err(TokenError::UnknownCredential(_) | TokenError::WrongApplication) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(None)
}

/// Reads a user entity.
pub fn read_user(user: Fields) -> Result<User> {
    let id: &[u8] = user.required("id")?;
    if id.len() > MAX_USER_ID_SIZE {
        return Err(Status::InvalidLength.into());
    }
    Ok(User {
        id: id.to_vec(),
        name: read_name(user, "name")?,
        display_name: read_name(user, "displayName")?,
    })
}

/// Reads a name for people. An empty one is none.
pub fn read_name(entity: Fields, key: &str) -> Result<Option<String>> {
    let name = entity.optional::<&str>(key)?.filter(|name| !name.is_empty());
    Ok(name.map(|name| name[..name.floor_char_boundary(MAX_NAME_SIZE)].to_owned()))
}

/// A user entity. Only a verified user is told the names.
pub fn user(user: &User, verified: bool) -> Map {
    Map::new()
        .with("id", user.id.as_slice())
        .with_some("name", user.name.as_deref().filter(|_| verified))
        .with_some("displayName", user.display_name.as_deref().filter(|_| verified))
}

/// Reads the largeBlobKey extension's input, which may only be true (CTAP 2.1, section 12.3).
pub fn wants_large_blob_key(extensions: Fields) -> Result<bool> {
    match extensions.optional("largeBlobKey")? {
        Some(false) => Err(Status::InvalidOption.into()),
        wanted => Ok(wanted.is_some()),
    }
}

/// The honest flags of a request.
pub fn user_flags(present: bool, verified: bool) -> u8 {
    (if present { flags::UP } else { 0 }) | (if verified { flags::UV } else { 0 })
}
