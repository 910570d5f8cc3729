//! Decides, from the token's faults and those of the process that asks, how `pg connect` lies.

use std::sync::Arc;

use anyhow::Result;
use fido2tls::APPLICATION;
use fido2tls::client::{CertificateDraft, Cue, Draft, Lie, Prompter, Signing, Target};
use fido2tls::server::Method;
use sk_api::{ResidentKey, abi};
use sk_soft_cli::PROVIDER_NAME;
use sk_soft_token::place::{ChallengeLie, KeyLie, LoginLie, ProofLie};
use sk_soft_token::{
    Client, CoseAlgorithm, Error, Fault, Front, JournalEntry, Login, Operation, Protection, Token, rp_hash,
};

use super::damage::LoginDamage;
use crate::asker;
use crate::{key, output};

/// Gives each connection of `signing` its faults.
///
/// On the private socket each client is a process whose own faults can be read. On any other address, those
/// that are not suffer what `run --fault` holds in the token.
pub fn prompt(signing: &mut Signing, token: &Token, target: &Target, private: bool) -> Result<()> {
    let own = token.process_faults()?;
    let servers: Vec<_> = target.servers().map(|(host, port)| format!("{host}:{port}")).collect();
    let is_ours = signing.provider.file_name() == Some(PROVIDER_NAME.as_ref());
    let token = token.clone();
    let blind = (is_ours && !private).then(|| token.clone().for_unknown_clients()).transpose()?;
    signing.prompter = Arc::new(move |pid| {
        let (token, blind, own) = (token.clone(), blind.clone(), own.clone());
        Box::new(Connection {
            token,
            blind,
            own,
            pid,
            is_ours,
            server: servers.join(","),
            key: Vec::new(),
            login: None,
            client: Client::Fido2Tls,
            damage: LoginDamage::default(),
        })
    });
    Ok(())
}

struct Connection {
    token: Token,
    /// The same token, for a client whose faults cannot be read.
    blind: Option<Token>,
    /// The faults of `pg connect` itself.
    own: Vec<Fault>,
    pid: Option<u32>,
    /// Whether the provider is sk-soft's. Any other is left alone, and so is the token.
    is_ours: bool,
    /// The server's name in the key's history. Several hosts are taken to share one key table.
    server: String,
    /// The handle of the honest key, once that is chosen.
    key: Vec<u8>,
    login: Option<Login>,
    /// The method of the latest cue, and the damage to its messages.
    client: Client,
    damage: LoginDamage,
}

impl Prompter for Connection {
    fn listing_options(&mut self) -> Result<Vec<(String, String)>, String> {
        self.meet_client().map_err(|cause| format!("{cause:#}"))
    }

    fn cue(&mut self, method: Method, key: &ResidentKey) -> Result<Cue, String> {
        if !self.is_ours {
            return Ok(Cue::default());
        }
        self.draw(method, key).map_err(|cause| cause.to_string())
    }

    fn signing_options(&mut self) -> Result<Vec<(String, String)>, String> {
        let Some(login) = &mut self.login else { return Ok(Vec::new()) };
        self.token.complete_login(login).map_err(|cause| cause.to_string())?;
        Ok(options(login))
    }

    fn signed(&mut self, method: Method, sent: &[u8]) -> Result<(), String> {
        if !self.login.as_ref().is_some_and(Login::is_honest) {
            return Ok(());
        }
        self.token
            .remember_login_of(client(method), &self.key, &self.server, sent)
            .map_err(|cause| cause.to_string())
    }

    /// Nothing tells whether another provider is honest.
    fn may_have_lied(&self) -> bool {
        !self.login.as_ref().is_some_and(Login::is_honest)
    }

    fn damage(&mut self, honest: Draft) -> Result<Option<Vec<u8>>, String> {
        self.damage.to_message(&honest).map_err(|cause| self.take_back(cause))
    }

    fn damage_certificate(&mut self, honest: CertificateDraft) -> Result<CertificateDraft, String> {
        self.damage.to_certificate(&honest).map_err(|cause| self.take_back(cause))
    }

    fn unanswered(&mut self) {
        if self.login.as_ref().is_some_and(|login| !login.is_honest()) {
            let mut request = self.token.request(Front::Client, Operation::Other(JournalEntry::NO_ANSWER));
            request.set_client(self.client);
            request.fail("the server closed the connection with no error and no TLS alert");
        }
    }
}

impl Connection {
    /// Takes on the client's faults, and gives the options by which the listing suffers them.
    fn meet_client(&mut self) -> Result<Vec<(String, String)>> {
        let known = self.pid.map(|pid| asker::faults(&self.token, pid)).transpose()?.flatten();
        let theirs = match (known, &self.blind) {
            (Some(faults), _) => faults,
            (None, Some(blind)) => {
                self.token = blind.clone();
                Vec::new()
            }
            (None, None) => self.presume_honest().map(|()| Vec::new())?,
        };
        let faults = Fault::joined(&self.own, &theirs);
        if !self.is_ours {
            // A copy of our library under another name still reads the key's faults from our environment.
            let lost = faults.iter().find(|fault| fault.client_lie().is_some() || !self.own.contains(fault));
            let why = format!("PGFIDO2PROVIDER is not {PROVIDER_NAME}");
            return lost.map_or(Ok(Vec::new()), |fault| Err(Error::untold(fault, why).into()));
        }
        self.token = self.token.clone().with_faults(faults);
        Ok(options(&self.login.clone().map_or_else(|| self.token.before_login(), Ok)?))
    }

    /// For a client that hides its faults where the others show theirs. What `run --fault` holds may be its
    /// own or another client's, so neither the truth nor that lie can be sent.
    fn presume_honest(&self) -> Result<()> {
        const HIDDEN: &str = "the client's SK_SOFT_FAULTS cannot be read; `sk-soft fault add` reaches it";
        if let Some(fault) = self.token.held_faults()?.iter().find(|fault| !self.own.contains(fault)) {
            return Err(Error::untold(fault, HIDDEN).into());
        }
        if self.is_ours {
            output::message(format_args!("pg connect: warning: {HIDDEN}"));
        }
        Ok(())
    }

    /// Journals that the login ends here, with its lies untold.
    fn take_back(&mut self, cause: Error) -> String {
        let text = cause.to_string();
        if let Some(login) = &mut self.login {
            let _ = self.token.tell_at_places(login, self.client, |_| Err::<(), _>(cause));
        }
        text
    }

    fn draw(&mut self, method: Method, honest: &ResidentKey) -> Result<Cue, Error> {
        let (token, client) = (&self.token, client(method));
        self.client = client;
        let login = match &mut self.login {
            Some(login) => login,
            none => none.insert(token.begin_client_lies()?),
        };
        login.set_server(&self.server);
        self.key.clone_from(&honest.key_handle);
        let last = |fault: &Fault| token.last_login_of(client, &honest.key_handle, &self.server, fault);
        token.tell_at_places(login, client, |request| {
            let mut cue = Cue::default();
            request.tell_at(|lie, fault| {
                cue.lies.push(match lie {
                    LoginLie::ReplayLogin => Lie::Replay(last(fault)?),
                });
                Ok(())
            })?;
            request.tell_at(|lie, fault| {
                cue.lies.push(match lie {
                    ChallengeLie::OtherChallenge => Lie::OtherChallenge,
                    ChallengeLie::ReusedChallenge => Lie::ReusedChallenge(last(fault)?),
                });
                Ok(())
            })?;
            request.tell_at(|lie, _| {
                cue.lies.push(match lie {
                    ProofLie::NoAssertion => Lie::NoCertificate,
                    ProofLie::PlainCertificate => Lie::PlainCertificate,
                    ProofLie::TruncatedAssertion => Lie::Truncated,
                });
                Ok(())
            })?;
            request.tell_at(|lie, fault| {
                cue.key = Some(stand_in(token, lie, fault, honest)?);
                Ok(())
            })?;
            self.damage = LoginDamage::take(request, method)?;
            cue.lies.extend(self.damage.is_some().then_some(Lie::Damage));
            Ok(cue)
        })
    }
}

fn client(method: Method) -> Client {
    if method == Method::Fido2Tls { Client::Fido2Tls } else { Client::Sasl }
}

fn options(login: &Login) -> Vec<(String, String)> {
    vec![(Login::OPTION.into(), login.to_string())]
}

fn stand_in(token: &Token, lie: KeyLie, fault: &Fault, honest: &ResidentKey) -> Result<ResidentKey, Error> {
    let application = rp_hash(APPLICATION);
    let key = key::stand_in(token, lie, fault, &token.credential(&honest.key_handle, &application)?)?;
    if key.cose_algorithm() != CoseAlgorithm::Es256 || *key.rp_hash() != application {
        return Err(Error::untold(fault, format!("PostgreSQL takes only ECDSA keys for {APPLICATION:?}")));
    }
    Ok(ResidentKey {
        public_key: key.public_key_bytes(),
        key_handle: key.id().to_vec(),
        flags: if key.protection() == Protection::UvRequired { abi::USER_VERIFICATION } else { 0 },
        ..honest.clone()
    })
}
