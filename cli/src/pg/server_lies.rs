//! Decides, from the token's faults, how `pg serve` lies.

use std::sync::{Arc, Once};

use anyhow::Result;
use fido2tls::server::lie::{Liar, Lie, Point};
use sk_soft_token::Token;
use sk_soft_token::server::{self, ServerLie};

use crate::output;

/// A server needs no token, so one that cannot be read costs a warning and not the login.
pub fn liar(token: &Token) -> Result<Liar> {
    let token = token.clone().with_faults(token.process_faults()?);
    let warning = Once::new();
    Ok(Arc::new(move |point| {
        let drawn = token.draw_server_lie(match point {
            Point::Certificate => server::Point::Certificate,
            Point::Challenge => server::Point::Challenge,
            Point::Verdict => server::Point::Verdict,
        });
        if let Err(cause) = &drawn {
            warning.call_once(|| {
                output::message(format_args!("pg serve: warning: no fault can be told: {cause}"))
            });
        }
        Some(match drawn.ok()?? {
            ServerLie::NoCertificateRequest => Lie::NoCertificateRequest,
            ServerLie::ChallengeSize(size) => Lie::ChallengeSize(size),
            ServerLie::EarlySuccess(_) => Lie::EarlySuccess,
            ServerLie::HangUp(_) => Lie::HangUp,
        })
    }))
}
