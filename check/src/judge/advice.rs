//! Why a step was not tested, and how to test it with the client that is in use.

use sk_soft_token::{Client, Step, When};

use crate::plan::Baseline;

/// `never_signed` says that the client gave up under one of the step's lies.
pub fn how_to_test(
    (when, step): (When, Step),
    baseline: &Baseline,
    is_partial: bool,
    never_signed: bool,
) -> String {
    let ours = our_client(baseline);
    let is_ours = baseline.client.is_some_and(|it| !matches!(it, Client::Listing | Client::Sshsig));
    match step {
        _ if when == When::Registration && !is_ours => {
            "A browser tells no lie of its own, and may refuse the key's: register through `sk-soft webauthn`."
                .into()
        }
        Step::Verification if baseline.client == Some(Client::Webauthn) => {
            "The options do not require it. If the server is to demand it anyway, add --require-uv.".into()
        }
        Step::Verification => "If the server is to demand it, add --require-uv.".into(),
        Step::Algorithm => "The options offer every algorithm that this key has.".into(),
        Step::Account if baseline.client == Some(Client::Listing) => format!(
            "This client picks its own key, as the patched libpq does, so it cannot offer another account's and \
             --other-key has no effect. To test the server, log in through {ours} and give --other-key there."
        ),
        Step::Account if is_ours && !never_signed => "Register a second key to another account, and add --other-key KEY.".into(),
        Step::Account => format!("It takes a second key: log in through {ours}, and add --other-key KEY."),
        Step::AssertionRequired if baseline.client == Some(Client::Listing) => {
            format!("Only a client can leave the assertion out: log in through {ours}.")
        }
        Step::AssertionRequired if !matches!(baseline.client, Some(Client::Fido2Tls | Client::Sasl)) => {
            "This client cannot leave the assertion out. Try a login with no key yourself, and add \
             --skip assertion-required."
                .into()
        }
        _ if is_partial && is_ours && !never_signed => "--only leaves out the cases that isolate it.".into(),
        _ if never_signed => format!("The client signed nothing, so the refusal may be its own: log in through {ours}."),
        _ => format!("A lie by the key alone also spoils the signature, which hides this step: log in through {ours}."),
    }
}

/// The client of ours that speaks this login's protocol.
fn our_client(baseline: &Baseline) -> &'static str {
    let application = baseline.signature.as_ref().and_then(|entry| entry.application.as_deref());
    match baseline.client {
        Some(Client::Fido2Tls | Client::Sasl | Client::Listing) => "`sk-soft pg connect`",
        _ if application.is_some_and(|it| !it.starts_with("ssh:")) => "`sk-soft webauthn`",
        _ => "`sk-soft ssh`",
    }
}
