//! A request for a signature.

use anyhow::{Context as _, Result, ensure};
use sha2::{Digest as _, Sha256};
use sk_soft_token::{Challenge, Ctap, Demand, Front, Login, Operation, Request, Token, flags, ssh_session};

use crate::logins::{Drawn, Stage};
use crate::{Connection, Identity, offer};

impl Connection<'_> {
    /// Signs `data` with the identity of `blob`, as one request to the token.
    pub(crate) fn sign(&self, blob: &[u8], data: &[u8]) -> Result<Vec<u8>> {
        let token = &self.peer.token;
        let mut request = token.request(Front::Agent, Operation::Sign);
        let signature = self.join_login(&mut request, data).and_then(|()| {
            let signature = self.sign_in(&mut request, blob, data);
            if let Some(session) = ssh_session(data) {
                let drawn = Drawn { login: request.login(), stored: Vec::new() };
                self.agent.logins().put(Stage::Signing { session }, drawn);
            }
            signature
        });
        request.finish(signature)
    }

    fn join_login(&self, request: &mut Request, data: &[u8]) -> Result<()> {
        let hop = request.set_ssh_data(data, self.peer.hops.as_ref())?;
        if self.is_openssh {
            request.set_openssh(self.peer.offers_every_key);
        }
        request.join(self.login(data, hop)?);
        request.set_client(self.agent.client());
        Ok(())
    }

    fn login(&self, data: &[u8], hop: Option<u32>) -> Result<Login> {
        let token = &self.peer.token;
        let session = ssh_session(data).map(|session| Stage::Signing { session });
        if let Some(earlier) = session.and_then(|stage| self.agent.logins().take(&stage)) {
            return Ok(earlier.login);
        }
        // What signs no login, such as `ssh-keygen -Y sign`, has listed for the next hop too.
        let next = self.peer.hops.as_ref().map(|hops| hops.next()).transpose()?;
        let listed = self.agent.logins().take(&Stage::Listed { pid: self.peer.pid, hop: hop.or(next) });
        // A program may list once, and log in long after.
        let stored = token.stored_faults()?;
        match listed.filter(|listed| listed.stored == stored || !listed.login.is_honest()) {
            Some(listed) => Ok(listed.login),
            None => Ok(token.clone().at_hop(hop).begin_client_lies()?),
        }
    }

    fn sign_in(&self, request: &mut Request, blob: &[u8], data: &[u8]) -> Result<Vec<u8>> {
        let token = &self.peer.token;
        request.check_plugged_in()?;
        request.draw_client_lies()?;
        let offered = offer(request, token, self.agent.identities(token)?, &[])?;
        let identity = offered.iter().find(|it| it.blob().is_ok_and(|it| it == blob));
        let identity = identity.context("the agent does not offer this key to this login")?;
        let flags = admit(request, token, identity)?;

        let page = self.agent.origin.as_ref().map(|it| sk_soft_webauthn::ssh_page(request, it, data));
        let page = page.transpose()?;
        let client_hash = Sha256::digest(page.as_ref().map_or(data, |page| &page.client_data)).into();
        let assertion = request.sign(&identity.key, &Challenge { client_hash, flags, extensions: &[] })?;
        let page = page.as_ref().map(|page| (&*page.origin, &*page.client_data));
        Ok(assertion.openssh_signature(page, &request.take_damage("sshSignature"))?)
    }
}

/// Does all that comes before the signature, and gives the honest flags. The agent's user knows the PIN.
fn admit(request: &mut Request, token: &Token, identity: &Identity) -> Result<u8> {
    request.set_application(&identity.application);
    request.set_credential(&identity.key);
    let policy = token.policy()?;
    // The key may have been removed since the agent was given it.
    policy.credential(identity.key.id(), identity.key.rp_hash())?;
    let touch = identity.flags & flags::UP != 0;
    ensure!(touch || policy.model().ctap != Ctap::V1, "a U2F key signs nothing without a touch");
    let verify = identity.flags & flags::UV != 0 || policy.demand_to_sign(touch) != Demand::Nothing;
    if verify {
        let can = policy.is_protected() || policy.model().lenient_provider;
        ensure!(can, "the key needs verification, and the token has no PIN; see `sk-soft pin set`");
        request.verify_knowing_pin(&policy)?;
    }
    request.admit(touch)?;
    Ok(flags::of_user(touch, verify))
}
