//! The loader of `sk-api` under each wrong answer that the catalogue has for a provider.

use std::env;
use std::process::Command;

use sk_api::{Error, Provider, SignRequest, abi};
use sk_soft_cli::token::{FaultKind, KeyOptions, environment};

const TEST: &str = "the_loader_survives_every_wrong_answer";

/// What the loader makes of a listing and a signature.
fn outcome(provider: &Provider) -> Result<String, Error> {
    let keys = provider.resident_keys(None)?;
    let Some(key) = keys.first() else { return Ok("no keys".into()) };
    let signed = provider.sign(&SignRequest {
        algorithm: abi::ECDSA,
        data: b"data",
        application: &key.application,
        key_handle: &key.key_handle,
        flags: abi::USER_PRESENCE,
        pin: None,
    })?;
    Ok(format!("{} {} {} {}", key.public_key.len(), key.user_id.len(), signed.r.len(), signed.s.len()))
}

/// The provider finds its token in the environment, so the test runs itself again with that set.
#[test]
fn the_loader_survives_every_wrong_answer() {
    if env::var_os(TEST).is_none() {
        let folder = tempfile::tempdir().unwrap();
        let mut test = Command::new(env::current_exe().unwrap());
        test.arg(TEST).env(TEST, "1").env(environment::HOME, folder.path()).env(environment::FAULTS, "");
        let output = test.output().unwrap();
        assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
        return;
    }
    let token = sk_soft_cli::token::Token::from_env().unwrap();
    token.add_key(KeyOptions::default()).unwrap();
    let provider = Provider::open(&sk_soft_cli::provider_path().unwrap()).unwrap();
    let lease = token.lease_faults().unwrap();
    let under = |fault: &str| {
        let mark = token.journal_mark().unwrap();
        lease.set(Some(&fault.parse().unwrap())).unwrap();
        let outcome = outcome(&provider).unwrap_or_else(|error| error.to_string());
        assert!(token.journal_since(mark).unwrap().iter().any(|entry| entry.faults == [fault]), "{fault}");
        outcome
    };

    let honest = outcome(&provider).unwrap();
    let kinds =
        FaultKind::all().iter().filter(|kind| ["provider-sign", "provider-list"].contains(&kind.name));
    for (kind, trial) in kinds.flat_map(|kind| kind.client_trials.iter().map(move |trial| (kind, trial))) {
        let fault = format!("{}={}", kind.name, trial.value.unwrap());
        // The loader passes over a null key, and shows all else.
        assert_eq!(under(&fault) == honest, fault == "provider-list=null-key", "{fault}");
    }
    assert_eq!(under("provider-sign=null"), "sk_sign reported success without a response");
    assert_eq!(under("provider-list=null"), "sk_load_resident_keys reported success without a response");
    assert_eq!(under("provider-list=-2"), "sk_load_resident_keys returned -2 (unsupported)");
    assert_eq!(under("provider-list=empty"), "no keys");
    assert_eq!(under("provider-sign=r:null"), "65 32 0 32");
    assert_eq!(under("provider-sign=s:+4096"), "65 32 32 4128");
    assert_eq!(under("provider-list=public-key:-1"), "64 32 32 32");
}
