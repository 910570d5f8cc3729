//! `TestToken` with real OpenSSH, as a user's Rust tests would have it.

use std::path::Path;
use std::process::Command;
use std::{env, thread};

use sk_soft_cli::token::{Fault, TestToken};

/// Enrols a key and signs with it, and returns the counter that the journal shows.
fn signed_counter(token: &TestToken) -> Option<u32> {
    let folder = tempfile::tempdir().unwrap();
    let script = "ssh-keygen -t ecdsa-sk -N '' -f id && ssh-keygen -Y sign -n file -f id id.pub";
    let mut client = Command::new("sh");
    client.args(["-c", script]).current_dir(&folder);
    let output = token.configure(&mut client).unwrap().output().unwrap();
    assert!(output.status.success(), "{output:?}");
    token.journal().unwrap().pop().unwrap().counter
}

#[test]
fn parallel_tokens_keep_their_faults_apart_and_leave_the_environment_alone() {
    let before: Vec<_> = env::vars_os().collect();
    thread::scope(|scope| {
        for counter in 10..18 {
            scope.spawn(move || {
                let token = sk_soft_cli::test_token("parallel").unwrap();
                token.add_fault(format!("counter={counter}").parse::<Fault>().unwrap()).unwrap();
                assert_eq!(signed_counter(&token), Some(counter));
            });
        }
    });
    assert_eq!(env::vars_os().collect::<Vec<_>>(), before);
}

/// The test needs an environment of its own, so it runs itself again in one.
#[test]
fn the_command_on_path_gives_the_provider() {
    const INHERITED_FAULT: &str = "counter=99";
    if env::var("SK_SOFT_FAULTS").is_ok_and(|faults| faults == INHERITED_FAULT) {
        return assert_eq!(signed_counter(&TestToken::new("on path").unwrap()), Some(1));
    }
    let folder = Path::new(env!("CARGO_BIN_EXE_sk-soft")).parent().unwrap();
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", "the_command_on_path_gives_the_provider"])
        .env("PATH", format!("{}:{}", folder.display(), env::var("PATH").unwrap()))
        .env("SK_SOFT_FAULTS", INHERITED_FAULT)
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).contains("1 passed"), "{output:?}");
}
