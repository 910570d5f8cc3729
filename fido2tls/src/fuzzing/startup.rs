//! What comes before a login's verdict: the input is read as a client's side, and then as a server's.

use std::io::Cursor;

use super::at_once;
use crate::net;
use crate::sasl::{self, Demand};
use crate::server::Method;
use crate::server::evidence::{self, Evidence};
use crate::server::hba::Access;
use crate::server::refusal::Refusal;
use crate::wire::{AuthRequest, Destination, Message, NAME_LIMIT, Opening, Startup, tag};

/// Panics if `input` is read wrongly.
pub fn run(input: &[u8]) {
    if let Err((refusal, user)) = from_client(input) {
        let answer = refusal.answer(Access::Key(Method::Fido2), user.as_deref());
        // Severity twice, the code and the text, whatever the client has put into that.
        assert_eq!(answer.body.iter().filter(|&&byte| byte == 0).count(), 5);
        assert!(answer.tag == tag::ERROR && answer.body.len() < 2048);
    }
    from_server(input);
}

/// Gives the refusal that the input comes to, with the user that it named.
fn from_client(mut input: &[u8]) -> Result<(), (Refusal, Option<String>)> {
    let startup = loop {
        let before = input;
        let opening = at_once(Opening::read(&mut input)).map_err(|error| (error.into(), None))?;
        let taken = &before[..before.len() - input.len()];
        assert_eq!(taken[..4], (taken.len() as u32).to_be_bytes(), "it read past the packet");
        match opening {
            Opening::Startup(startup) => break judge_startup(startup, taken),
            Opening::Cancel(packet) => assert_eq!(packet, taken),
            Opening::SslRequest | Opening::GssRequest => assert_eq!(taken.len(), 8),
        }
    };
    let exchange = async {
        startup.role()?;
        startup.destination()?;
        let mut client = net::stream(tokio::io::join(Cursor::new(input.to_vec()), tokio::io::sink()));
        let key = evidence::claimed_key(&mut client).await?;
        let Evidence { assertion, data } = Evidence::by_sasl(&mut client, key, false, None).await?;
        let sent = [sasl::encode_initial(&key), sasl::encode_response(&assertion)];
        assert!(input.starts_with(&sent.map(|body| Message::sasl_response(body).encode()).concat()));
        Err(Refusal::from(assertion.check(&data, false).expect_err("it was signed before the challenge")))
    };
    at_once(exchange).map_err(|refusal| (refusal, Some(startup.claimed_user())))
}

/// PostgreSQL gets the same bytes, and takes the last entry of each name. It must find what we did.
fn judge_startup(startup: Startup, packet: &[u8]) -> Startup {
    assert_eq!(startup.packet(), packet);
    let strings: Vec<_> = packet[8..].split(|&byte| byte == 0).collect();
    let entries = || strings.as_chunks().0.iter().take_while(|[name, _]| !name.is_empty());
    let last = |wanted: &str| {
        let value = entries().filter(|[name, _]| *name == wanted.as_bytes()).last().map(|[_, value]| *value);
        value.filter(|value| !value.is_empty()).map(|value| &value[..value.len().min(NAME_LIMIT)])
    };
    if let Ok(role) = startup.role() {
        assert_eq!(Some(role.as_bytes()), last("user"));
    }
    match startup.destination() {
        Ok(Destination::Database(name)) => {
            assert_eq!(name, last("database").or(last("user")).unwrap_or_default());
            assert!(!matches!(last("replication"), Some(b"true" | b"on" | b"yes" | b"1")));
        }
        Ok(Destination::Replication) => assert!(last("replication").is_some_and(|it| it != b"database")),
        Err(_) => {}
    }
    startup
}

fn from_server(mut input: &[u8]) {
    loop {
        let (before, mut earlier) = (input, Vec::new());
        let Ok(answer) = at_once(Message::read_answer(&mut input, &mut earlier)) else { return };
        assert_eq!([earlier, answer.encode()].concat(), before[..before.len() - input.len()]);
        match answer.auth_request() {
            Some(AuthRequest::SaslContinue(payload)) => {
                if let Ok(demand) = Demand::decode(payload) {
                    assert_eq!(Demand::decode(&demand.encode()), Ok(demand));
                    assert!(payload.len() == 34 && demand.data().starts_with(&payload[1..33]));
                }
            }
            Some(AuthRequest::Sasl(mut offer)) => {
                offer.retain(|mechanism| !mechanism.ends_with(b"-PLUS"));
                let passed = answer.clone().without_channel_binding();
                let expected = (!offer.is_empty()).then_some(AuthRequest::Sasl(offer));
                assert_eq!(passed.as_ref().and_then(Message::auth_request), expected);
            }
            None => {}
        }
    }
}
