//! The agent, and one client's requests to it.

use std::io::{self, Read, Write};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Result, ensure};
use sk_soft_token::place::{ApplicationLie, KeyLie, Place as _};
use sk_soft_token::{Client, Hops, Token, rp_hash};

use crate::logins::{Drawn, Logins, Stage};
use crate::message::{self, FAILURE, MAX_LEN, Message, NewKey, SUCCESS};
use crate::{Identity, Keyring, offer};

/// What all connections share.
#[derive(Debug)]
pub struct Agent {
    keyring: Mutex<Keyring>,
    logins: Mutex<Logins>,
    /// Set if it signs as a web page at this origin would.
    pub(crate) origin: Option<String>,
}

/// The client of a connection.
#[derive(Clone)]
pub struct Peer {
    /// Its process.
    pub pid: u32,
    /// The token, with its faults.
    pub token: Token,
    /// Where its hops are counted.
    pub hops: Option<Hops>,
    /// Whether it is known to offer the server whichever keys it is given.
    pub offers_every_key: bool,
}

/// One client's stream of requests.
pub struct Connection<'a> {
    pub(crate) agent: &'a Agent,
    pub(crate) peer: Peer,
    /// Whether the client is OpenSSH's ssh, which reads a signature's type before it passes that on.
    pub(crate) is_openssh: bool,
}

impl Agent {
    /// With an `origin`, its signatures are of the webauthn type.
    pub fn new(keyring: Keyring, origin: Option<String>) -> Self {
        Self { keyring: Mutex::new(keyring), logins: Mutex::default(), origin }
    }

    /// Starts to serve `peer`.
    pub fn connect(&self, peer: Peer) -> Connection<'_> {
        Connection { agent: self, peer, is_openssh: false }
    }

    pub(crate) fn client(&self) -> Client {
        if self.origin.is_some() { Client::AgentWebauthn } else { Client::Agent }
    }

    pub(crate) fn identities(&self, token: &Token) -> Result<Vec<Identity>> {
        let mut identities = self.keyring().identities(token)?;
        identities.retain(|identity| self.origin.is_none() || identity.suits_webauthn());
        Ok(identities)
    }

    pub(crate) fn logins(&self) -> MutexGuard<'_, Logins> {
        self.logins.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn keyring(&self) -> MutexGuard<'_, Keyring> {
        self.keyring.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Connection<'_> {
    /// Answers each request until the stream ends. The protocol has no room for the reason for a refusal,
    /// so that goes to `report`.
    pub fn serve(
        &mut self,
        mut from: impl Read,
        mut to: impl Write,
        report: impl Fn(&anyhow::Error),
    ) -> io::Result<()> {
        loop {
            let mut length = [0; 4];
            from.read_exact(&mut length)?;
            let length = u32::from_be_bytes(length) as usize;
            let answer = if length > MAX_LEN {
                Err(anyhow::anyhow!("a request of {length} bytes is over the limit of {MAX_LEN}"))
            } else {
                let mut request = vec![0; length];
                from.read_exact(&mut request)?;
                self.answer(&request)
            };
            let answer = answer.inspect_err(&report).unwrap_or_else(|_| vec![FAILURE]);
            to.write_all(&[&(answer.len() as u32).to_be_bytes(), &answer[..]].concat())?;
            if length > MAX_LEN {
                // Nothing says where the next request starts.
                return Ok(());
            }
        }
    }

    pub(crate) fn answer(&mut self, request: &[u8]) -> Result<Vec<u8>> {
        let token = &self.peer.token;
        match Message::parse(request)? {
            Message::List => return message::identities_answer(&self.list()?),
            Message::Sign { blob, data } => return message::sign_response(&self.sign(&blob, &data)?),
            Message::Optional => return Ok(vec![FAILURE]),
            Message::Add(key) => self.agent.keyring().add(identity(token, *key)?)?,
            Message::Remove { blob } => self.agent.keyring().remove(token, &blob)?,
            Message::RemoveAll => {
                let mut keyring = self.agent.keyring();
                for identity in keyring.identities(token)? {
                    keyring.remove(token, &identity.blob()?)?;
                }
            }
            Message::BindSession => self.is_openssh = true,
        }
        Ok(vec![SUCCESS])
    }

    /// Begins a login, and tells its lies about which key it is by.
    fn list(&self) -> Result<Vec<Identity>> {
        let Peer { pid, token, hops, .. } = &self.peer;
        let honest = self.agent.identities(token)?;
        if honest.is_empty() {
            return Ok(honest);
        }
        let hop = hops.as_ref().map(Hops::next).transpose()?;
        let token = &token.clone().at_hop(hop);
        let login = token.begin_client_lies()?;
        let mut part = login.part(|lie| KeyLie::of(lie).is_some() || ApplicationLie::of(lie).is_some());
        let offered =
            token.tell_at_places(&mut part, self.agent.client(), |it| offer(it, token, honest, &[]))?;
        let drawn = Drawn { login, stored: token.stored_faults()? };
        self.agent.logins().put(Stage::Listed { pid: *pid, hop }, drawn);
        Ok(offered)
    }
}

fn identity(token: &Token, new: NewKey) -> Result<Identity> {
    let key = token.credential(&new.handle, &rp_hash(&new.application))?;
    let mut identity = Identity::new(key, &new.application, new.flags)?;
    ensure!(*identity.public.key_data() == new.public, "the key handle belongs to another public key");
    identity.public.set_comment(new.comment);
    identity.certificate = new.certificate;
    Ok(identity)
}
