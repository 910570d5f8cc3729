//! WebAuthn's structures as several commands read and write them.

use sk_soft_token::{Credential, Extension, Model, User};

use crate::cbor::{Fields, FromCbor, Map};
use crate::status::{Result, Status};

/// The one type of credential there is.
pub const PUBLIC_KEY: &str = "public-key";
const MAX_USER_ID_SIZE: usize = 64;
/// Names are cut here, as hardware cuts them.
const MAX_NAME_SIZE: usize = 64;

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

/// A request's extension inputs. Those of extensions that the model lacks are not there.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub fields: Fields<'a>,
    pub model: &'a Model,
}

impl<'a> Inputs<'a> {
    /// The input of `extension`.
    pub fn get<T: FromCbor<'a>>(self, extension: Extension) -> Result<Option<T>> {
        if self.model.has(extension) { self.fields.optional(extension.name()) } else { Ok(None) }
    }

    /// Whether its input is true.
    pub fn asks(self, extension: Extension) -> Result<bool> {
        Ok(self.get(extension)? == Some(true))
    }

    /// largeBlobKey's input may only be true (CTAP 2.1, section 12.3).
    pub fn asks_large_blob_key(self) -> Result<bool> {
        match self.get(Extension::LargeBlobKey)? {
            Some(false) => Err(Status::InvalidOption.into()),
            wanted => Ok(wanted.is_some()),
        }
    }
}
