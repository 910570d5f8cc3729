//! The lies of `pg serve`, which test a PostgreSQL client.

use super::{Value, number};
use crate::fault::Conduct::{Broken, Deceiving, Shipped};
use crate::fault::server::{Point, ServerLie};
use crate::fault::{Client, ClientTrial, Conduct, Effect, FaultKind};

const SIZE: Value = Value { placeholder: "N", range: "N from 0 to 65535, but not the right 32" };
const POINT: Value = Value { placeholder: "POINT", range: "certificate, challenge or verdict" };
const EARLY_POINT: Value = Value { placeholder: "POINT", range: "certificate or challenge" };

const CERTIFICATE: &[&str] = &[Point::Certificate.name()];
const CHALLENGE: &[&str] = &[Point::Challenge.name()];
const EVERY_POINT: &[&str] = &[Point::Certificate.name(), Point::Challenge.name(), Point::Verdict.name()];

const fn trial(conduct: Conduct, points: &'static [&'static str], why: &'static str) -> ClientTrial {
    ClientTrial::new(conduct, "server", why).at(points)
}

const fn size(value: &'static str) -> ClientTrial {
    trial(Broken, CHALLENGE, "The server's SASL challenge does not have 32 bytes.").with(value)
}

fn point(text: &str) -> Option<Point> {
    Point::ALL.into_iter().find(|it| it.name() == text)
}

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::valued("challenge-size", "a SASL challenge of N bytes", SIZE, None, |text| {
        number(text).filter(|&size| size != 32).map(|size| Effect::Server(ServerLie::ChallengeSize(size)))
    })
    .told_by(&[Client::Server])
    .testing_clients(&[size("0"), size("31"), size("33"), size("1024"), size("65535")]),
    FaultKind::bare(
        "no-certificate-request",
        "a TLS handshake that asks for no certificate",
        Effect::Server(ServerLie::NoCertificateRequest),
    )
    .told_by(&[Client::Server])
    .testing_clients(&[trial(Broken, CERTIFICATE, "The server asks for no certificate, and then misses it.")]),
    FaultKind::valued(
        "early-success",
        "success in place of the certificate request or challenge (default)",
        EARLY_POINT,
        Some(Effect::Server(ServerLie::EarlySuccess(Point::Challenge))),
        |text| point(text).filter(|&it| it != Point::Verdict).map(|it| Effect::Server(ServerLie::EarlySuccess(it))),
    )
    .told_by(&[Client::Server])
    .testing_clients(&[
        trial(
            Deceiving,
            CHALLENGE,
            "The server cuts the SASL exchange short with success, so the user is in though no key signed.",
        )
        .with(ClientTrial::EACH),
        trial(
            Shipped,
            CERTIFICATE,
            "The server asks for no certificate and lets the client in, as under trust. Only a setting such as \
             sslcertmode=require forbids that.",
        )
        .with(ClientTrial::EACH),
    ]),
    FaultKind::valued(
        "hang-up",
        "a closed connection in place of the certificate request, challenge or verdict (default)",
        POINT,
        Some(Effect::Server(ServerLie::HangUp(Point::Verdict))),
        |text| point(text).map(|it| Effect::Server(ServerLie::HangUp(it))),
    )
    .told_by(&[Client::Server])
    .testing_clients(&[
        trial(Broken, EVERY_POINT, "The server closes the connection without a word.").with(ClientTrial::EACH)
    ]),
];
