//! `require_auth`. The local client cannot be left to it: it does not see SASL `FIDO2`, and may not
//! know the setting.

use tokio::io::{AsyncBufReadExt, AsyncWriteExt};

use super::failure::Failure;
use crate::net::Stream;
use crate::wire::{AuthRequest, Message, WireError, code, tag};
use crate::{Error, Settings};

const NAMES: [&str; 7] = ["password", "md5", "gss", "sspi", "scram-sha-256", "oauth", "none"];
const OAUTH: &[u8] = b"OAUTHBEARER";
/// PostgreSQL's own limit on a client's part in an exchange.
const MESSAGE_LIMIT: usize = 65_535;

/// The methods that a server may ask for.
#[derive(Clone)]
pub(super) struct Methods {
    listed: Vec<String>,
    negated: bool,
}

impl Methods {
    pub fn new(settings: &Settings) -> Result<Option<Self>, Error> {
        let Some(list) = settings.get("require_auth") else { return Ok(None) };
        let mut methods = Self { listed: Vec::new(), negated: list.starts_with('!') };
        for word in list.split(',') {
            let name = word.strip_prefix('!').unwrap_or(word);
            let why = match () {
                () if !NAMES.contains(&name) => format!("each method must be one of {}", NAMES.join(", ")),
                () if word.starts_with('!') != methods.negated => "all methods or none must have a !".into(),
                () if methods.listed.iter().any(|earlier| earlier == name) => format!("it has {name} twice"),
                () => {
                    methods.listed.push(name.into());
                    continue;
                }
            };
            return Err(settings.refuse("require_auth", &why));
        }
        Ok(Some(methods))
    }

    /// As in the patched libpq, `fido2` has no name that could be listed, so only a list of `!` allows it.
    pub fn allow(&self, method: &str) -> Result<(), Failure> {
        if self.listed.iter().any(|name| name == method) == self.negated {
            return Err(Failure::Method(format!("the server's method is {method}")));
        }
        Ok(())
    }

    /// Carries the rest of a login between the two sides, from the server's `request` on, and holds the
    /// server to the methods. Gives its verdict. `proved` tells whether SASL `FIDO2` came before.
    pub async fn oversee(
        &self,
        mut request: Message,
        mut proved: bool,
        local: &mut Stream,
        server: &mut Stream,
    ) -> Result<Message, Failure> {
        let mut method = None;
        while request.tag == tag::AUTHENTICATION {
            let code = request.body.first_chunk().map(|&code| u32::from_be_bytes(code));
            let code = code.ok_or(WireError::Unexpected(request.tag))?;
            match (code, method) {
                (code::OK, _) if proved => break,
                (code::OK, None) => return self.allow("none").map(|()| request),
                (code::OK, Some(_)) => {
                    return Err(Failure::Method("the server cut the exchange short".into()));
                }
                (code::SASL, None) => request = self.sift(&request)?,
                (code::SASL_CONTINUE | code::SASL_FINAL, Some(code::SASL)) => {}
                (code::PASSWORD, None) => self.allow("password")?,
                (code::MD5, None) => self.allow("md5")?,
                (code::GSS, None) => self.allow("gss")?,
                (code::SSPI, None) => self.allow("sspi")?,
                (code::GSS_CONTINUE, Some(code::GSS | code::SSPI)) => {}
                _ => return Err(WireError::Unexpected(request.tag).into()),
            }
            method = method.or(Some(code));
            // OAuth has no last message; a server that takes the token just lets us in.
            let is_oauth = request.auth_request() == Some(AuthRequest::Sasl(vec![OAUTH]));
            proved = is_oauth || !matches!(code, code::SASL | code::SASL_CONTINUE);
            request.write(local).await.map_err(Failure::Client)?;
            request = pass_response(local, server).await?;
        }
        Ok(request)
    }

    /// Takes the forbidden mechanisms out of an offer.
    fn sift(&self, request: &Message) -> Result<Message, Failure> {
        let Some(AuthRequest::Sasl(mut offer)) = request.auth_request() else { return Ok(request.clone()) };
        let mut objection = Failure::Method("the server offers no mechanism".into());
        offer.retain(|&mechanism| {
            let name = match mechanism {
                b"SCRAM-SHA-256" => "scram-sha-256",
                OAUTH => "oauth",
                _ => "an unknown SASL mechanism",
            };
            self.allow(name).map_err(|failure| objection = failure).is_ok()
        });
        if offer.is_empty() { Err(objection) } else { Ok(AuthRequest::Sasl(offer).into()) }
    }
}

/// Passes on the client's response, if one is due, and gives the server's next request or its error.
async fn pass_response(local: &mut Stream, server: &mut Stream) -> Result<Message, Failure> {
    let client_spoke = tokio::select! {
        biased;
        _ = server.fill_buf() => false,
        _ = local.fill_buf() => true,
    };
    if client_spoke {
        Message::read(local, MESSAGE_LIMIT).await.map_err(Failure::Client)?.write(server).await?;
    }
    let mut notices = Vec::new();
    let request = Message::read_answer(server, &mut notices).await?;
    local.write_all(&notices).await.map_err(|error| Failure::Client(error.into()))?;
    Ok(request)
}
