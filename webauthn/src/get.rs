//! Login (WebAuthn Level 3, section 5.1.4).

use sk_soft_token::{Assertion, Challenge, Credential, Operation, Protection, Request, flags, rp_hash};

use crate::client::{await_touch, may_use};
use crate::client_data::{self, ClientData};
use crate::extensions::{self, large_blob, prf};
use crate::options::{self, Need, RequestOptions};
use crate::origin::Origin;
use crate::{
    AssertionResponse, Bytes, Client, Error, ExtensionResults, PrfResults, PublicKeyCredential, Result,
};

impl Client {
    /// `navigator.credentials.get()`. `options` is a server's JSON, with whatever is around it.
    pub fn get(&self, options: impl AsRef<[u8]>) -> Result<PublicKeyCredential<AssertionResponse>> {
        self.perform(Operation::Sign, |request, origin| {
            let options: RequestOptions = options::read(options.as_ref())?;
            let rp_id = origin.rp_id(options.rp_id.as_deref())?;
            request.set_application(&rp_id);
            check(&options, origin)?;
            request.check_plugged_in()?;
            let credential = self.choose(self.candidates(&options, &rp_id)?, &rp_id)?;
            Ok(self.log_in(request, origin, &options, &credential)?.0)
        })
    }

    /// Has `credential` answer. The assertion is the response's, in its parts.
    pub(crate) fn log_in(
        &self,
        request: &mut Request,
        origin: &Origin,
        options: &RequestOptions,
        credential: &Credential,
    ) -> Result<(PublicKeyCredential<AssertionResponse>, Assertion)> {
        let (inputs, listed) = (&options.extensions, !options.allow_credentials.is_empty());
        request.set_credential(credential);
        // With no list, a browser verifies the user to learn which protected passkeys there are.
        let hidden = !listed && credential.protection() > Protection::UvOptional;
        let verified = self.verify(
            options.verification().max(if hidden { Need::Preferred } else { Need::Discouraged }),
            !listed,
        )?;
        if !may_use(credential, verified, listed) {
            return Err(Error::NotAllowed(
                "the credential's credProtect level hides it from a login without user verification".into(),
            ));
        }
        await_touch(request, options.timeout)?;

        let client_data = ClientData::new(client_data::GET, &options.challenge, origin.as_str()).to_json();
        let client_hash = client_data::hash(&client_data);
        let prf_inputs = inputs.prf.as_ref().and_then(|inputs| prf::inputs_for(inputs, credential.id()));
        let outputs = extensions::encode([(
            "hmac-secret",
            prf_inputs.map(|inputs| prf::ciphertext(inputs, &client_hash)),
        )]);
        let flags = flags::UP | if verified { flags::UV } else { 0 };
        let assertion = request.sign(credential, &Challenge { client_hash, flags, extensions: &outputs })?;

        let signer = &assertion.credential;
        let blob = inputs.large_blob.as_ref();
        let results = ExtensionResults {
            appid: inputs.appid.as_deref().map(|app_id| *signer.rp_hash() == rp_hash(app_id)),
            cred_props: None,
            large_blob: blob
                .map(|it| large_blob::access(&self.token, signer.large_blob_key(), it))
                .transpose()?,
            prf: inputs.prf.as_ref().map(|_| PrfResults {
                enabled: None,
                results: prf_inputs.map(|inputs| prf::evaluate(signer, verified, inputs)),
            }),
        };
        let response = AssertionResponse {
            client_data_json: client_data,
            authenticator_data: assertion.auth_data[..].into(),
            signature: Bytes(assertion.signature_bytes()),
            user_handle: signer.account().map(|account| Some(account.user.id[..].into())),
        };
        Ok((PublicKeyCredential::new(signer.id(), "cross-platform", results, response), assertion))
    }

    /// The credentials that may answer, the first choice first. There is at least one.
    fn candidates(&self, options: &RequestOptions, rp_id: &str) -> Result<Vec<Credential>> {
        let allowed = &options.allow_credentials;
        let (found, lack) = if allowed.is_empty() {
            (self.passkeys(rp_id)?, "no discoverable credential, which options with no allow list need,")
        } else {
            let mut found = self.listed(allowed, &rp_hash(rp_id))?;
            if let Some(app_id) = &options.extensions.appid {
                found.extend(self.listed(allowed, &rp_hash(app_id))?);
            }
            (found, "no credential of the allow list")
        };
        if found.is_empty() {
            return Err(Error::NotAllowed(format!("the token has {lack} for {rp_id:?}")));
        }
        Ok(found)
    }

    /// The discoverable credentials of a relying party, newest first.
    pub(crate) fn passkeys(&self, rp_id: &str) -> Result<Vec<Credential>> {
        Ok(self.token.resident_credentials_for(&rp_hash(rp_id))?.into_iter().rev().collect())
    }

    /// The first of `candidates` that may be the wanted user's. Only a discoverable one knows its user,
    /// and any other is the server's choice.
    fn choose(&self, candidates: Vec<Credential>, rp_id: &str) -> Result<Credential> {
        let chosen = candidates.iter().find(|it| self.is_users(it));
        chosen.or_else(|| candidates.iter().find(|it| it.account().is_none())).cloned().ok_or_else(|| {
            let names = candidates.iter().filter_map(|it| it.account()?.user.name.as_deref());
            let (user, names) = (self.user.as_deref().unwrap_or_default(), Vec::from_iter(names.take(10)));
            Error::NotAllowed(format!(
                "no passkey for {rp_id:?} is the user {user:?}'s; these can log in: {names:?}"
            ))
        })
    }

    /// Whether `credential` is the wanted user's, or no user is wanted.
    pub(crate) fn is_users(&self, credential: &Credential) -> bool {
        let Some(wanted) = &self.user else { return true };
        credential.account().map(|account| &account.user).is_some_and(|user| {
            [&user.name, &user.display_name, &Some(Bytes(user.id.clone()).encode())]
                .contains(&&Some(wanted.clone()))
        })
    }
}

/// What a browser refuses before it looks for a key.
fn check(options: &RequestOptions, origin: &Origin) -> Result<()> {
    let inputs = &options.extensions;
    extensions::forbid(inputs.appid_exclude.is_some(), "appidExclude is for registrations only")?;
    inputs.appid.iter().try_for_each(|app_id| origin.check_app_id(app_id))?;
    large_blob::check(inputs.large_blob.as_ref(), &options.allow_credentials)?;
    prf::check(inputs.prf.as_ref(), Some(&options.allow_credentials))
}
