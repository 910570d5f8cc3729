//! The typed messages that follow the start-up packet.

use std::borrow::Cow;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{WireError, check_size};

pub(crate) mod tag {
    pub const AUTHENTICATION: u8 = b'R';
    pub const ERROR: u8 = b'E';
    pub const NEGOTIATE_VERSION: u8 = b'v';
    pub const NOTICE: u8 = b'N';
    pub const SASL_RESPONSE: u8 = b'p';
}

pub(crate) mod sqlstate {
    pub const CONNECTION_FAILURE: &str = "08006";
    pub const PROTOCOL_VIOLATION: &str = "08P01";
    pub const NOT_SUPPORTED: &str = "0A000";
    pub const INVALID_AUTHORIZATION: &str = "28000";
    pub const TOO_MANY_CONNECTIONS: &str = "53300";
    pub const CANNOT_CONNECT_NOW: &str = "57P03";
}

/// The codes of the protocol's authentication requests.
pub(crate) mod code {
    pub const OK: u32 = 0;
    pub const PASSWORD: u32 = 3;
    pub const MD5: u32 = 5;
    pub const GSS: u32 = 7;
    pub const GSS_CONTINUE: u32 = 8;
    pub const SSPI: u32 = 9;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

const SASL: [u8; 4] = code::SASL.to_be_bytes();
const SASL_CONTINUE: [u8; 4] = code::SASL_CONTINUE.to_be_bytes();
/// The most that a server may send before it says something about authentication.
const SERVER_LIMIT: usize = 32 * 1024;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Message {
    pub tag: u8,
    pub body: Vec<u8>,
}

/// The authentication requests that an end looks into. It passes the others on unread.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum AuthRequest<'a> {
    Sasl(Vec<&'a [u8]>),
    SaslContinue(&'a [u8]),
}

impl Message {
    /// Reads one message. One that claims more than `limit` bytes is refused before they arrive.
    pub async fn read(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> Result<Self, WireError> {
        let tag = stream.read_u8().await?;
        let length = stream.read_u32().await? as usize;
        check_size("message", length, 4, limit)?;
        let mut body = vec![0; length - 4];
        stream.read_exact(&mut body).await?;
        Ok(Self { tag, body })
    }

    /// Reads up to a server's next authentication request or error. The notices and version
    /// negotiation that come before it are added to `earlier`, for the client to see.
    pub async fn read_answer(
        server: &mut (impl AsyncRead + Unpin),
        earlier: &mut Vec<u8>,
    ) -> Result<Self, WireError> {
        loop {
            let message = Self::read(server, SERVER_LIMIT.saturating_sub(earlier.len())).await?;
            match message.tag {
                tag::AUTHENTICATION | tag::ERROR => return Ok(message),
                tag::NEGOTIATE_VERSION | tag::NOTICE => earlier.extend(message.encode()),
                other => return Err(WireError::Unexpected(other)),
            }
        }
    }

    pub async fn write(&self, stream: &mut (impl AsyncWrite + Unpin)) -> Result<(), WireError> {
        Ok(stream.write_all(&self.encode()).await?)
    }

    pub fn encode(&self) -> Vec<u8> {
        // Every body is bounded by a limit far below 4 GiB.
        let length = self.body.len() as u32 + 4;
        [&[self.tag][..], &length.to_be_bytes(), &self.body].concat()
    }

    pub fn fatal(sqlstate: &str, text: &str) -> Self {
        let body = format!("SFATAL\0VFATAL\0C{sqlstate}\0M{}\0\0", text.replace('\0', "\\0"));
        Self { tag: tag::ERROR, body: body.into_bytes() }
    }

    /// A field of an error, such as `C` for its SQLSTATE or `M` for its text.
    pub fn field(&self, code: u8) -> Option<Cow<'_, str>> {
        let mut fields = self.body.split(|&byte| byte == 0).filter(|_| self.tag == tag::ERROR);
        fields.find_map(|field| field.strip_prefix(&[code])).map(String::from_utf8_lossy)
    }

    /// Whether it is the error of a server that is starting, stopping or otherwise out of service.
    pub fn is_outage(&self) -> bool {
        self.field(b'C').is_some_and(|code| code == sqlstate::CANNOT_CONNECT_NOW)
    }

    /// Adds to an error's detail.
    pub fn with_detail(self, detail: &str) -> Self {
        let earlier = self.field(b'D').map_or(String::new(), |earlier| format!("{earlier}\n"));
        let detail = format!("D{earlier}{}\0\0", detail.replace('\0', "\\0"));
        let others =
            self.body.split_inclusive(|&byte| byte == 0).filter(|field| !matches!(field, [0 | b'D', ..]));
        Self { tag: self.tag, body: others.flatten().copied().chain(detail.bytes()).collect() }
    }

    pub fn sasl_response(body: Vec<u8>) -> Self {
        Self { tag: tag::SASL_RESPONSE, body }
    }

    pub fn auth_request(&self) -> Option<AuthRequest<'_>> {
        match (self.tag, self.body.split_first_chunk()?) {
            (tag::AUTHENTICATION, (&SASL, list)) => Some(AuthRequest::Sasl(
                list.split(|&byte| byte == 0).take_while(|name| !name.is_empty()).collect(),
            )),
            (tag::AUTHENTICATION, (&SASL_CONTINUE, payload)) => Some(AuthRequest::SaslContinue(payload)),
            _ => None,
        }
    }

    /// Takes the mechanisms that bind to a TLS channel out of an offer. `None` if that leaves none.
    pub fn without_channel_binding(self) -> Option<Self> {
        let Some(AuthRequest::Sasl(mut offer)) = self.auth_request() else { return Some(self) };
        offer.retain(|mechanism| !mechanism.ends_with(b"-PLUS"));
        (!offer.is_empty()).then(|| AuthRequest::Sasl(offer).into())
    }
}

impl From<AuthRequest<'_>> for Message {
    fn from(request: AuthRequest<'_>) -> Self {
        let body = match request {
            AuthRequest::Sasl(mechanisms) => [&SASL[..], &mechanisms.join(&0), &[0, 0]].concat(),
            AuthRequest::SaslContinue(payload) => [&SASL_CONTINUE, payload].concat(),
        };
        Self { tag: tag::AUTHENTICATION, body }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::vectors::{block_on, seeded};

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_message_is_read_whole_or_refused_by_size(tag: u8, body in vec(any::<u8>(), 0..64)) {
            let message = Message { tag, body };
            let bytes = [message.encode(), b"next".to_vec()].concat();
            let mut rest = &bytes[..];
            match block_on(Message::read(&mut rest, 36)) {
                Ok(read) => prop_assert_eq!((read, rest), (message, &b"next"[..])),
                Err(WireError::Size { length, .. }) => prop_assert!(length > 36),
                Err(other) => panic!("{other}"),
            }
        }

        #[test]
        fn a_mechanism_list_survives_encoding(names in vec("[A-Z0-9-]{1,20}", 1..4)) {
            let request = || AuthRequest::Sasl(names.iter().map(String::as_bytes).collect());
            let message = Message::from(request());
            prop_assert_eq!(message.auth_request(), Some(request()));
        }
    }
}
