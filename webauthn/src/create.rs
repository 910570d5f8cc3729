//! Registration (WebAuthn Level 3, section 5.1.3).

use ciborium::Value;
use sk_soft_token::{Account, Algorithm, NewCredential, Operation, Request, User, flags, rp_hash};

use crate::client::{await_touch, may_use};
use crate::client_data::{self, ClientData};
use crate::extensions::{self, cred_protect, large_blob, prf};
use crate::options::{self, CreationOptions, Need};
use crate::origin::Origin;
use crate::{
    AttestationResponse, Bytes, Client, CredentialProperties, Error, ExtensionResults, LargeBlobResults,
    PrfResults, PublicKeyCredential, Result,
};

impl Client {
    /// `navigator.credentials.create()`. `options` is a server's JSON, with whatever is around it.
    pub fn create(&self, options: impl AsRef<[u8]>) -> Result<PublicKeyCredential<AttestationResponse>> {
        self.perform(Operation::Enroll, |request, origin| {
            self.register(request, origin, &options::read(options.as_ref())?)
        })
    }

    fn register(
        &self,
        request: &mut Request,
        origin: &Origin,
        options: &CreationOptions,
    ) -> Result<PublicKeyCredential<AttestationResponse>> {
        let (inputs, selection) = (&options.extensions, &options.authenticator_selection);
        let rp_id = origin.rp_id(options.rp.id.as_deref())?;
        request.set_application(&rp_id);
        check(options, origin)?;
        let (offered, blob_need) = (options.algorithms()?, large_blob::need(inputs.large_blob.as_ref())?);

        request.check_plugged_in()?;
        let attachment = "cross-platform";
        if let Some(wanted) = selection.attachment().filter(|&wanted| wanted != attachment) {
            return Err(Error::NotAllowed(format!(
                "the options want a {wanted} key, and this one is {attachment}"
            )));
        }
        let (cose, algorithm) = self.choose_algorithm(&offered)?;
        let mut new = NewCredential::new(algorithm, rp_hash(&rp_id));
        let residence = if blob_need == Need::Required { blob_need } else { selection.residence() };
        let resident = residence.settle(true, "a discoverable credential, which this key cannot hold")?;
        new.large_blob_key = blob_need.settle(resident, "a large blob, which this key cannot hold")?;
        let level = cred_protect::level(options, resident, true)?;
        let verified = self.verify(selection.verification(), resident)?;
        new.protection = level.unwrap_or_default();
        new.account = resident.then(|| account(options, &rp_id));
        new.replace = true;

        let excluded = self.holds_excluded(options, &rp_id, verified)?;
        await_touch(request, options.timeout)?;
        if excluded {
            return Err(Error::InvalidState("the token holds a credential that the options exclude".into()));
        }

        let client_data = ClientData::new(client_data::CREATE, &options.challenge, origin.as_str()).to_json();
        let client_hash = client_data::hash(&client_data);
        let prf_inputs = inputs.prf.as_ref().and_then(|inputs| inputs.eval.as_ref());
        let outputs = extensions::encode([
            ("credProtect", level.map(|level| u8::from(level).into())),
            ("hmac-secret", inputs.prf.as_ref().map(|_| true.into())),
            ("hmac-secret-mc", prf_inputs.map(|inputs| prf::ciphertext(inputs, &client_hash))),
        ]);
        let enrolment = request.enroll(new)?;
        let credential = &enrolment.credential;
        let flags = flags::UP | if verified { flags::UV } else { 0 };
        let auth_data = enrolment.auth_data(&[0; 16], flags, &outputs);
        let _ = (options.wants_attestation(), &options.attestation_formats);
        let object =
            [("fmt", "none".into()), ("attStmt", Value::Map(vec![])), ("authData", auth_data[..].into())];

        let results = ExtensionResults {
            appid: None,
            cred_props: inputs.cred_props.then_some(CredentialProperties { rk: resident }),
            large_blob: inputs.large_blob.as_ref().map(|_| LargeBlobResults {
                supported: Some(credential.large_blob_key().is_some()),
                ..LargeBlobResults::default()
            }),
            prf: inputs.prf.as_ref().map(|_| PrfResults {
                enabled: Some(true),
                results: prf_inputs.map(|inputs| prf::evaluate(credential, verified, inputs)),
            }),
        };
        let pem = credential.public_key().to_pem()?;
        let response = AttestationResponse {
            client_data_json: client_data,
            attestation_object: Bytes(extensions::cbor(&Value::Map(
                object.map(|(k, v)| (k.into(), v)).into(),
            ))),
            authenticator_data: Bytes(auth_data),
            transports: Some(vec!["usb"]),
            public_key_algorithm: cose,
            public_key: Bytes::decode(
                &pem.lines().filter(|line| !line.starts_with("--")).collect::<String>(),
            )
            .unwrap(),
        };
        Ok(PublicKeyCredential::new(credential.id(), attachment, results, response))
    }

    fn choose_algorithm(&self, offered: &[i64]) -> Result<(i64, Algorithm)> {
        let known = [(-7, Algorithm::Ecdsa), (-8, Algorithm::Ed25519)];
        let wanted = offered.iter().filter(|&&number| self.algorithm.is_none_or(|forced| forced == number));
        let mut usable = wanted.filter_map(|&number| known.into_iter().find(|(it, _)| *it == number));
        usable
            .next()
            .ok_or_else(|| Error::NotAllowed(format!("this key has none of the algorithms {offered:?}")))
    }

    fn holds_excluded(&self, options: &CreationOptions, rp_id: &str, verified: bool) -> Result<bool> {
        for application in [Some(rp_id), options.extensions.appid_exclude.as_deref()].into_iter().flatten() {
            let listed = self.listed(&options.exclude_credentials, &rp_hash(application))?;
            if listed.iter().any(|credential| may_use(credential, verified, true)) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// What a browser refuses before it looks for a key.
fn check(options: &CreationOptions, origin: &Origin) -> Result<()> {
    let inputs = &options.extensions;
    options.check()?;
    extensions::forbid(inputs.appid.is_some(), "appid is for logins only; a registration has appidExclude")?;
    inputs.appid_exclude.iter().try_for_each(|app_id| origin.check_app_id(app_id))?;
    prf::check(inputs.prf.as_ref(), None)
}

/// Names are cut to fit, as by any key (section 6.4.1), but far less than most do.
fn account(options: &CreationOptions, rp_id: &str) -> Account {
    let cut = |name: &str| name[..name.floor_char_boundary(1024)].to_owned();
    let user = &options.user;
    Account {
        application: rp_id.to_owned(),
        rp_name: options.rp.name.as_deref().map(cut),
        user: User {
            id: user.id.to_vec(),
            name: Some(cut(&user.name)),
            display_name: Some(cut(&user.display_name)),
        },
    }
}
