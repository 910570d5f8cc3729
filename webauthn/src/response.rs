//! What goes back to the server: Level 3's `RegistrationResponseJSON` and `AuthenticationResponseJSON`.

use serde::{Deserialize, Serialize};

use crate::Bytes;
use crate::options::PUBLIC_KEY;

/// The result of a ceremony. Serialised, it is what `PublicKeyCredential.toJSON()` gives.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PublicKeyCredential<R> {
    /// The credential's id.
    pub id: Bytes,
    /// The same.
    pub raw_id: Bytes,
    /// `public-key`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `platform` or `cross-platform`.
    pub authenticator_attachment: String,
    /// What the client says of the extensions. None of it is signed.
    pub client_extension_results: ExtensionResults,
    /// The part that differs between the ceremonies.
    pub response: R,
}

impl<R: Serialize> PublicKeyCredential<R> {
    pub(crate) fn new(id: &[u8], attachment: &str, results: ExtensionResults, response: R) -> Self {
        Self {
            id: id.into(),
            raw_id: id.into(),
            kind: PUBLIC_KEY.into(),
            authenticator_attachment: attachment.into(),
            client_extension_results: results,
            response,
        }
    }

    /// One line of JSON.
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("a response is plain data")
    }
}

/// The response of a registration.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AttestationResponse {
    /// The client data.
    #[serde(rename = "clientDataJSON")]
    pub client_data_json: Bytes,
    /// A CBOR map of the format, the statement and the authenticator data.
    pub attestation_object: Bytes,
    /// The authenticator data again.
    pub authenticator_data: Bytes,
    /// How the key is reached, sorted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transports: Option<Vec<String>>,
    /// The COSE algorithm.
    pub public_key_algorithm: i64,
    /// The SubjectPublicKeyInfo, in DER.
    pub public_key: Bytes,
}

/// The response of a login.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct AssertionResponse {
    /// The client data.
    #[serde(rename = "clientDataJSON")]
    pub client_data_json: Bytes,
    /// The authenticator data.
    pub authenticator_data: Bytes,
    /// The signature, in DER for ECDSA.
    pub signature: Bytes,
    /// The user's id, if the credential is discoverable. `Some(None)` is written as null.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_handle: Option<Option<Bytes>>,
}

/// The client's outputs, each there if its extension was asked for.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct ExtensionResults {
    /// Whether the AppID signed in place of the RP ID.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub appid: Option<bool>,
    /// The new credential's properties.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cred_props: Option<CredentialProperties>,
    /// The large blob.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub large_blob: Option<LargeBlobResults>,
    /// The pseudo-random function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prf: Option<PrfResults>,
}

/// The output of credProps.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CredentialProperties {
    /// Whether the credential is discoverable.
    pub rk: bool,
}

/// The output of largeBlob.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LargeBlobResults {
    /// At registration: whether the credential can hold a blob.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub supported: Option<bool>,
    /// The blob that was read, if there is one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub blob: Option<Bytes>,
    /// Whether the blob was stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub written: Option<bool>,
}

/// The output of prf.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PrfResults {
    /// At registration: whether the credential has the function.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// Its values for the inputs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub results: Option<PrfValues>,
}

/// One or two inputs of the pseudo-random function, or its values for them.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PrfValues {
    /// The first.
    pub first: Bytes,
    /// The second.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub second: Option<Bytes>,
}
