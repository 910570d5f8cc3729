//! Login (WebAuthn Level 3, section 5.1.4).

use std::collections::BTreeSet;

use serde_json::Value;
use sk_soft_token::{
    Challenge, Credential, Extension, Fault, Operation, Protection, Request, flags, rp_hash,
};

use crate::client::{Visit, attachment};
use crate::client_data::{self, ClientData};
use crate::extensions::{self, large_blob, prf};
use crate::options::{RequestOptions, extract};
use crate::origin::Origin;
use crate::{
    AssertionResponse, Bytes, Client, Error, ExtensionResults, PrfResults, PublicKeyCredential, Result,
    damage, lies,
};

const TELLER: sk_soft_token::Client = sk_soft_token::Client::Webauthn;

impl Client {
    /// `navigator.credentials.get()`. `options` is a server's JSON, with whatever is around it.
    pub fn get(&self, options: impl AsRef<[u8]>) -> Result<PublicKeyCredential<AssertionResponse>> {
        self.get_as(extract(options.as_ref()), damage::typed)
    }

    /// [`get`](Self::get) as JSON, which can hold any damage.
    #[doc(hidden)]
    pub fn get_json(&self, options: impl AsRef<[u8]>) -> Result<String> {
        self.get_as(extract(options.as_ref()), |request, login| damage::text(request, &login))
    }

    /// What a browser refuses at once, though the login is to wait for autofill. The key is not asked.
    pub(crate) fn check_request(&self, options: Value) -> Result<()> {
        let options = self.admit(RequestOptions::read(options, self.token.policy()?.model())?)?;
        let origin = self.origin()?;
        origin.rp_id(options.rp_id.as_deref())?;
        check(&origin, &options)
    }

    /// An error in place of the options is journalled like any other refusal.
    pub(crate) fn get_as<T>(
        &self,
        options: Result<Value>,
        write: impl FnOnce(&mut Request, PublicKeyCredential<AssertionResponse>) -> sk_soft_token::Result<T>,
    ) -> Result<T> {
        self.perform(TELLER, Operation::Sign, |visit| {
            let options = self.admit(RequestOptions::read(options?, visit.key.model())?)?;
            let rp_id = visit.rp_id(options.rp_id.as_deref())?;
            check(&visit.origin, &options)?;
            visit.request.check_plugged_in()?;
            let credential = self.choose(candidates(visit, &options, &rp_id)?, &rp_id)?;
            let verified = consent(visit, &options, &credential)?;
            let login = self.log_in(visit, &options, &credential, verified)?;
            if visit.request.login().is_honest() {
                self.token.remember_login_of(TELLER, credential.id(), "", login.to_json().as_bytes())?;
            }
            Ok(write(visit.request, login)?)
        })
    }

    /// The first of `candidates` that may be the wanted user's. Only a discoverable one knows its user,
    /// and any other is the server's choice.
    fn choose(&self, candidates: Vec<Credential>, rp_id: &str) -> Result<Credential> {
        let chosen = self.of_user(&candidates)?.into_iter().next();
        chosen.or_else(|| candidates.iter().find(|it| it.account().is_none())).cloned().ok_or_else(|| {
            let names = candidates.iter().filter_map(|it| it.account()?.user.name.as_deref());
            let (user, names) = (self.user.as_deref().unwrap_or_default(), Vec::from_iter(names.take(10)));
            Error::NotAllowed(format!(
                "{user:?} has no passkey that can log in to {rp_id:?}; these do: {names:?}"
            ))
        })
    }

    /// Those of `credentials` that are the wanted user's. It fails if the name fits several users.
    pub(crate) fn of_user<'a>(&self, credentials: &'a [Credential]) -> Result<Vec<&'a Credential>> {
        let own = Vec::from_iter(credentials.iter().filter(|it| self.is_users(it)));
        let names = BTreeSet::from_iter(own.iter().filter_map(|it| it.account()?.user.name.as_deref()));
        match &self.user {
            Some(wanted) if names.len() > 1 => Err(Error::NotAllowed(format!(
                "{wanted:?} fits the passkeys of {} users; give a user handle in base64url",
                names.len()
            ))),
            _ => Ok(own),
        }
    }

    /// Whether `credential` is the wanted user's, or no user is wanted.
    fn is_users(&self, credential: &Credential) -> bool {
        let Some(wanted) = &self.user else { return true };
        credential.account().map(|account| &account.user).is_some_and(|user| {
            [&user.name, &user.display_name].into_iter().flatten().any(|name| name == wanted)
                || Bytes::decode(wanted).is_some_and(|handle| *handle == user.id)
        })
    }

    fn log_in(
        &self,
        visit: &mut Visit<'_>,
        options: &RequestOptions,
        honest: &Credential,
        verified: bool,
    ) -> Result<PublicKeyCredential<AssertionResponse>> {
        let (inputs, model) = (&options.extensions, visit.key.model());
        let mut client_data = ClientData::new(client_data::GET, &options.challenge, &visit.origin);
        let (request, allowed) = (&mut *visit.request, &options.allow_credentials);
        let last = |lie: &Fault| lies::last_login(&self.token, honest, lie);
        request.draw_client_lies()?;
        if let Some(replayed) = lies::replayed(request, last)? {
            request.sign_nothing()?;
            return Ok(replayed);
        }
        lies::challenge(request, &mut client_data, |lie| Ok(last(lie)?.response.client_data_json))?;
        lies::client_data(request, &mut client_data)?;
        let credential = lies::key(request, &self.token, honest, allowed)?;
        let user_handle = lies::user_handle(request, &self.token, (honest, &credential), allowed)?;
        let (client_data_json, client_hash) = client_data.finish(request)?;

        let prf_inputs = prf::inputs_for(inputs.prf.as_ref(), credential.id());
        let prf_inputs = prf_inputs.filter(|_| model.has(Extension::HmacSecret));
        let ciphertext = prf_inputs.map(|inputs| prf::ciphertext(inputs, &client_hash));
        let outputs = extensions::encode([(Extension::HmacSecret, ciphertext)]);
        let challenge =
            Challenge { client_hash, flags: flags::of_user(true, verified), extensions: &outputs };
        let assertion = visit.request.sign(&credential, &challenge)?;

        let blob_key = credential.large_blob_key().filter(|_| model.has(Extension::LargeBlobKey));
        // A key that can verify its user lets nobody else write.
        let may_write = verified || !visit.key.is_protected();
        let large_blob = inputs.large_blob.as_ref().map(|inputs| {
            large_blob::access(&self.token, blob_key.filter(|_| may_write || inputs.write.is_none()), inputs)
        });
        let results = ExtensionResults {
            appid: inputs.appid.as_deref().map(|app_id| *credential.rp_hash() == rp_hash(app_id)),
            cred_props: None,
            large_blob: large_blob.transpose()?,
            prf: inputs.prf.as_ref().map(|_| PrfResults {
                enabled: None,
                results: prf_inputs.map(|inputs| prf::evaluate(&credential, verified, inputs)),
            }),
        };
        let response = AssertionResponse {
            client_data_json,
            authenticator_data: assertion.auth_data[..].into(),
            signature: lies::signature(visit.request, &assertion)?,
            user_handle,
        };
        let attachment = visit.page.attachment_of(honest.id()).unwrap_or(attachment(model));
        let mut login = PublicKeyCredential::new(assertion.credential.id(), attachment, results, response);
        lies::response(visit.request, &mut login, lies::Ending::Login)?;
        Ok(login)
    }
}

/// What a browser refuses before it looks for a key.
fn check(origin: &Origin, options: &RequestOptions) -> Result<()> {
    let inputs = &options.extensions;
    inputs.appid.iter().try_for_each(|app_id| origin.check_app_id(app_id))?;
    large_blob::check(inputs.large_blob.as_ref(), &options.allow_credentials)?;
    prf::check(inputs.prf.as_ref(), Some(&options.allow_credentials))
}

/// The credentials that may answer, in the order of the allow list or else newest first. There is one.
fn candidates(visit: &Visit<'_>, options: &RequestOptions, rp_id: &str) -> Result<Vec<Credential>> {
    let allowed = &options.allow_credentials;
    let refuse = |lack| Err(Error::NotAllowed(format!("the token has {lack} for {rp_id:?}")));
    if allowed.is_empty() {
        let found = Vec::from_iter(visit.key.discover(&rp_hash(rp_id), true)?.into_iter().rev());
        return if found.is_empty() { refuse("no discoverable credential") } else { Ok(found) };
    }
    let mut found = visit.listed(allowed, &rp_hash(rp_id))?;
    if let Some(app_id) = &options.extensions.appid {
        found.extend(visit.listed(allowed, &rp_hash(app_id))?);
    }
    if found.is_empty() { refuse("no credential of the allow list") } else { Ok(found) }
}

/// Gets the user's verification and touch, and says whether they are verified.
fn consent(visit: &mut Visit<'_>, options: &RequestOptions, credential: &Credential) -> Result<bool> {
    let (need, listed) = (options.verification(), !options.allow_credentials.is_empty());
    let mut asked = visit.asked(&options.challenge, need);
    asked.allow_list = listed;
    visit.request.set_asked(asked);
    visit.request.set_credential(credential);

    // With no list, a browser verifies the user to learn which passkeys there are.
    let is_hidden = !listed && (visit.key.is_protected() || credential.protection() > Protection::UvOptional);
    // WebAuthn's PRF is the one that the key has for a verified user.
    let has_prf = prf::inputs_for(options.extensions.prf.as_ref(), credential.id()).is_some();
    let need = need.or_if(is_hidden || has_prf);
    let verified = visit.verify(need, visit.key.demand_to_sign(true))?;
    if !credential.answers(verified, listed) {
        let level = u8::from(credential.protection());
        return Err(Error::NotAllowed(format!(
            "credProtect level {level} hides the credential from a login without user verification"
        )));
    }
    visit.await_touch(options.timeout)?;
    Ok(verified)
}
