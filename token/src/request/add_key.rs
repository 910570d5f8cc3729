//! The resident keys that the owner makes or imports.

use super::{Enrolment, Front, NewCredential, Operation};
use crate::{
    Account, CoseAlgorithm, Credential, Extension, PrivateKey, Protection, Result, Token, User, rp_hash,
};

/// A resident key for [`Token::add_key`]. The default is what libpq looks for: ECDSA, `ssh:`.
#[derive(Debug, Clone)]
#[must_use]
pub struct KeyOptions {
    algorithm: CoseAlgorithm,
    application: String,
    user: String,
    verify_required: bool,
    replace: bool,
    import: Option<PrivateKey>,
}

impl Default for KeyOptions {
    fn default() -> Self {
        Self {
            algorithm: CoseAlgorithm::Es256,
            application: "ssh:".into(),
            user: String::new(),
            verify_required: false,
            replace: false,
            import: None,
        }
    }
}

impl KeyOptions {
    /// Sets the algorithm of a key that is not imported.
    #[doc(hidden)]
    pub fn cose_algorithm(self, algorithm: CoseAlgorithm) -> Self {
        Self { algorithm, ..self }
    }

    /// Sets the application.
    pub fn application(self, application: impl Into<String>) -> Self {
        Self { application: application.into(), ..self }
    }

    /// Sets the user, of at most 31 bytes.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: user.into(), ..self }
    }

    /// Sets whether the key signs only for a verified user.
    pub fn verify_required(self, verify_required: bool) -> Self {
        Self { verify_required, ..self }
    }

    /// Sets whether the key may replace one with the same application and user.
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// Stores `key` rather than making one.
    pub fn import(self, key: PrivateKey) -> Self {
        Self { import: Some(key), ..self }
    }
}

/// A passkey for [`Token::add_passkey`].
#[doc(hidden)]
pub struct NewPasskey {
    pub account: Account,
    /// The algorithm, unless there is a `key`.
    pub algorithm: CoseAlgorithm,
    pub key: Option<PrivateKey>,
    /// No bytes leave it to the token.
    pub id: Vec<u8>,
    /// The counter that its server holds. The token's is raised to it.
    pub counter: Option<u32>,
    pub replace: bool,
}

impl Token {
    /// Adds a discoverable passkey as the token's owner, as though a server had registered it.
    #[doc(hidden)]
    pub fn add_passkey(&self, passkey: NewPasskey) -> Result<Enrolment> {
        let mut new = NewCredential::of(passkey.algorithm, rp_hash(&passkey.account.application));
        let mut request = self.request(Front::Owner, Operation::Enroll);
        request.set_application(&passkey.account.application);
        new.large_blob_key = self.policy()?.model().has(Extension::LargeBlobKey);
        new.account = Some(passkey.account);
        new.replace = passkey.replace;
        new.import = passkey.key;
        new.id = passkey.id;
        let made = request.enroll_registered(new, passkey.counter);
        request.finish(made)
    }

    /// Adds a resident key as the token's owner: this needs no PIN or touch and suffers no fault.
    pub fn add_key(&self, options: KeyOptions) -> Result<Credential> {
        let mut new = NewCredential::of(options.algorithm, rp_hash(&options.application));
        let mut request = self.request(Front::Owner, Operation::Enroll);
        request.set_application(&options.application);
        let user = User::openssh(options.user.as_bytes())?;
        new.account = Some(Account { application: options.application, rp_name: None, user });
        new.replace = options.replace;
        new.import = options.import;
        if options.verify_required {
            new.protection = Protection::UvRequired;
        }
        let made = request.enroll_unhindered(new);
        Ok(request.finish(made)?.credential)
    }
}
