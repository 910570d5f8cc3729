//! Registration (WebAuthn Level 3, section 5.1.3).

use std::ops::Range;

use ciborium::Value;
use sk_soft_token::attestation::Attestation;
use sk_soft_token::{
    Account, Ceremony, CoseAlgorithm, Ctap, Extension, Model, NewCredential, Operation, Registration,
    Request, User, flags, rp_hash,
};

use crate::client::{Visit, attachment};
use crate::client_data::{self, ClientData};
use crate::extensions::{self, cred_protect, large_blob, prf};
use crate::options::{CreationOptions, Need, extract};
use crate::{
    AttestationResponse, Bytes, Client, CredentialProperties, Error, ExtensionResults, LargeBlobResults,
    PrfResults, PublicKeyCredential, Result, damage, lies,
};

/// Where the AAGUID lies in authenticator data.
const AAGUID: Range<usize> = 37..53;

impl Client {
    /// `navigator.credentials.create()`. `options` is a server's JSON, with whatever is around it.
    pub fn create(&self, options: impl AsRef<[u8]>) -> Result<PublicKeyCredential<AttestationResponse>> {
        self.create_as(extract(options.as_ref()), damage::typed)
    }

    /// [`create`](Self::create) as JSON, which can hold any damage.
    #[doc(hidden)]
    pub fn create_json(&self, options: impl AsRef<[u8]>) -> Result<String> {
        self.create_as(extract(options.as_ref()), |request, made| damage::text(request, &made))
    }

    /// An error in place of the options is journalled like any other refusal.
    pub(crate) fn create_as<T>(
        &self,
        options: Result<serde_json::Value>,
        write: impl FnOnce(&mut Request, PublicKeyCredential<AttestationResponse>) -> sk_soft_token::Result<T>,
    ) -> Result<T> {
        self.perform(sk_soft_token::Client::Webauthn, Operation::Enroll, |visit| {
            let options = self.admit(CreationOptions::read(options?)?)?;
            let rp_id = visit.rp_id(options.rp.id.as_deref())?;
            check(visit, &options)?;
            visit.request.check_plugged_in()?;
            let new = self.plan(visit.key.model(), &options, &rp_id)?;
            let verified = consent(visit, &options, &new)?;
            let made = self.register(visit, &options, new, verified)?;
            if visit.request.login().is_honest() {
                self.token.remember_registration(&rp_hash(&rp_id), made.to_json().as_bytes())?;
            }
            Ok(write(visit.request, made)?)
        })
    }

    /// The credential that the options ask for, as far as this key can make it.
    fn plan(&self, model: &Model, options: &CreationOptions, rp_id: &str) -> Result<NewCredential> {
        let (selection, own) = (&options.authenticator_selection, attachment(model));
        if let Some(wanted) = selection.attachment().filter(|&wanted| wanted != own) {
            return Err(Error::NotAllowed(format!(
                "the options want a {wanted} key, and the profile {} is {own}; see `sk-soft profiles`",
                model.profile
            )));
        }
        let offered = options.algorithms()?;
        let mut new = NewCredential::of(self.choose_algorithm(model, &offered)?, rp_hash(rp_id));
        new.offered =
            CoseAlgorithm::EVERY.iter().copied().filter(|it| offered.contains(&it.id().into())).collect();
        if self.algorithm.is_none() {
            new.alternatives = usable(model, &offered);
        }

        let blob = large_blob::need(options.extensions.large_blob.as_ref())?;
        let resident = selection.residence().settle(
            model.max_resident_keys > 0,
            "a discoverable credential is required, and this key holds none",
        )?;
        new.large_blob_key = blob.settle(
            resident && model.has(Extension::LargeBlobKey),
            "a large blob is required, which takes a discoverable credential on a key that has them",
        )?;
        new.protection = cred_protect::level(options, model, resident)?.unwrap_or_default();
        new.account = resident.then(|| account(options, rp_id));
        new.replace = true;
        Ok(new)
    }

    fn choose_algorithm(&self, model: &Model, offered: &[i64]) -> Result<CoseAlgorithm> {
        match self.algorithm {
            Some(forced) if offered.contains(&forced.id().into()) => Ok(forced),
            Some(forced) => Err(Error::NotSupported(format!(
                "{forced} ({}) is not among the algorithms on offer, {offered:?}",
                forced.id()
            ))),
            None => usable(model, offered).first().copied().ok_or_else(|| {
                Error::NotAllowed(format!("this key has none of the algorithms on offer, {offered:?}"))
            }),
        }
    }

    /// The key has one way to attest, but a server may prefer none, or U2F's.
    fn choose_attestation(&self, model: &Model, options: &CreationOptions) -> Attestation {
        let preferred = options.attestation_formats.iter().find_map(|format| match format.as_str() {
            "none" => Some(Attestation::None),
            own if own == model.attestation.format() => Some(model.attestation),
            "fido-u2f" if model.u2f => Some(Attestation::FidoU2f),
            _ => None,
        });
        let chosen = self.attestation.or(preferred).unwrap_or(model.attestation);
        if !options.wants_attestation() || chosen == Attestation::None {
            Attestation::None
        } else if model.ctap == Ctap::V1 {
            chosen.over_u2f()
        } else {
            chosen
        }
    }

    fn register(
        &self,
        visit: &mut Visit<'_>,
        options: &CreationOptions,
        new: NewCredential,
        verified: bool,
    ) -> Result<PublicKeyCredential<AttestationResponse>> {
        let (inputs, model, resident) = (&options.extensions, visit.key.model(), new.account.is_some());
        let mut client_data = ClientData::new(client_data::CREATE, &options.challenge, &visit.origin);
        visit.request.draw_client_lies()?;
        lies::challenge(visit.request, &mut client_data, |lie| {
            Ok(lies::last_registration(&self.token, &new.rp_hash, lie)?.response.client_data_json)
        })?;
        lies::client_data(visit.request, &mut client_data)?;
        let (client_data_json, client_hash) = client_data.finish(visit.request)?;

        let has_prf = inputs.prf.is_some() && model.has(Extension::HmacSecret);
        let prf_inputs = inputs.prf.as_ref().and_then(|inputs| inputs.eval.as_ref());
        let prf_inputs = prf_inputs.filter(|_| model.has(Extension::HmacSecretMc));
        let level = cred_protect::level(options, model, resident)?;
        let outputs = extensions::encode([
            (Extension::CredProtect, level.map(|level| u8::from(level).into())),
            (Extension::HmacSecret, has_prf.then(|| true.into())),
            (Extension::HmacSecretMc, prf_inputs.map(|inputs| prf::ciphertext(inputs, &client_hash))),
        ]);
        let attestation = self.choose_attestation(model, options);
        // The user has no part in a conditional creation.
        let flags = if visit.page.is_conditional { 0 } else { flags::of_user(true, verified) };
        let ceremony = Ceremony { client_hash, flags, attestation };
        let mut made = visit.request.register(new, &ceremony, |_| outputs)?;
        // As Chromium does. The specification would leave it, and in damaged data it may have moved.
        let is_damaged = visit.request.has_damaged(damage::AUTH_DATA);
        if made.format == "none" && !is_damaged && !options.wants_attestation() && !model.platform {
            made.auth_data[AAGUID].fill(0);
        }

        let results = ExtensionResults {
            appid: None,
            cred_props: inputs.cred_props.then_some(CredentialProperties { rk: resident }),
            large_blob: inputs.large_blob.as_ref().map(|_| LargeBlobResults {
                supported: Some(made.credential.large_blob_key().is_some()),
                ..LargeBlobResults::default()
            }),
            prf: inputs.prf.as_ref().map(|_| PrfResults {
                enabled: Some(has_prf),
                results: prf_inputs.map(|inputs| prf::evaluate(&made.credential, verified, inputs)),
            }),
        };
        let response = AttestationResponse {
            client_data_json,
            attestation_object: attestation_object(visit.request, &made)?,
            authenticator_data: made.auth_data[..].into(),
            transports: Some(model.transports.iter().map(|&name| name.into()).collect()),
            public_key_algorithm: made.credential.cose_algorithm().id().into(),
            public_key: Bytes(made.public_key_der()?),
        };
        let mut credential = PublicKeyCredential::new(&made.id, attachment(model), results, response);
        lies::summary(visit.request, &mut credential.response, &made.credential)?;
        lies::response(visit.request, &mut credential, lies::Ending::Registration { resident })?;
        Ok(credential)
    }
}

/// The algorithms on offer that the key has, in the server's order, but those that the key lists first.
fn usable(model: &Model, offered: &[i64]) -> Vec<CoseAlgorithm> {
    let known = offered.iter().copied().filter_map(CoseAlgorithm::from_id);
    let mut usable: Vec<_> = known.filter(|&it| model.has_algorithm(it)).collect();
    usable.sort_by_key(|it| !model.algorithms.contains(it));
    usable
}

/// What a browser refuses before it looks for a key.
fn check(visit: &Visit<'_>, options: &CreationOptions) -> Result<()> {
    let inputs = &options.extensions;
    options.check()?;
    if visit.page.is_conditional && options.authenticator_selection.verification() == Need::Required {
        return Err(Error::Constraint("a conditional creation cannot verify the user".into()));
    }
    extensions::forbid(inputs.appid.is_some(), "appid is for logins only; a registration has appidExclude")?;
    inputs.appid_exclude.iter().try_for_each(|app_id| visit.origin.check_app_id(app_id))?;
    prf::check(inputs.prf.as_ref(), None)
}

/// Gets the user's verification and touch, and says whether they are verified.
fn consent(visit: &mut Visit<'_>, options: &CreationOptions, new: &NewCredential) -> Result<bool> {
    let need = options.authenticator_selection.verification();
    let mut asked = visit.asked(&options.challenge, need);
    asked.attestation = options.wants_attestation();
    asked.algorithms.clone_from(&new.offered);
    visit.request.set_asked(asked);

    // WebAuthn's PRF is the one that the key has for a verified user.
    let need = need.or_if(options.extensions.prf.is_some());
    let verified = visit.verify(need, visit.key.demand_to_enroll(new.account.is_some()))?;
    let mut excluded = visit.listed(&options.exclude_credentials, &new.rp_hash)?;
    if let Some(app_id) = &options.extensions.appid_exclude {
        excluded.extend(visit.listed(&options.exclude_credentials, &rp_hash(app_id))?);
    }
    visit.await_touch(options.timeout)?;
    if excluded.iter().any(|credential| credential.answers(verified, true)) {
        return Err(Error::InvalidState(
            "the token holds a credential that the options exclude: this account has its passkey".into(),
        ));
    }
    Ok(verified)
}

/// Names are cut to fit, as by any key (section 6.4.1), though less than most do.
fn account(options: &CreationOptions, rp_id: &str) -> Account {
    let cut = |name: &String| name[..name.floor_char_boundary(1024)].to_owned();
    let user = &options.user;
    Account {
        application: rp_id.to_owned(),
        rp_name: options.rp.name.as_ref().map(cut),
        user: User {
            id: user.id.to_vec(),
            name: Some(cut(&user.name)),
            display_name: Some(cut(&user.display_name)),
        },
    }
}

fn attestation_object(request: &mut Request, made: &Registration) -> Result<Bytes> {
    let members =
        [("fmt", made.format.into()), ("attStmt", made.statement()), ("authData", made.auth_data[..].into())];
    let tree = Value::Map(members.map(|(name, value)| (name.into(), value)).into());
    Ok(Bytes(sk_soft_token::damage::cbor::encode(&request.take_damage(damage::ATTESTATION_OBJECT), tree)?))
}
