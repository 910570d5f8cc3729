//! The fault grammar, as a list and inside the login that a client hands to the provider.

use std::sync::LazyLock;

use sk_soft_token::{Credential, Error, Fault, KeyOptions, Login, StoredFault, TestToken, When};

use crate::judge::{self, SEED};

/// A token stores no more.
const MAX_STORED: usize = 256;
const MAX_LIST_LEN: usize = 4096;

static TOKEN: LazyLock<(TestToken, Credential)> = LazyLock::new(|| {
    let token = TestToken::new(SEED).unwrap();
    let key = token.add_key(KeyOptions::default()).unwrap();
    judge::sign(&token, &key).unwrap();
    (token, key)
});

pub fn run(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    match text.parse::<Login>().map(|login| login.to_string()) {
        Ok(printed) => assert_eq!(printed.parse::<Login>().unwrap().to_string(), printed),
        Err(error) => judge::assert_one_line(&error),
    }
    // A fault from one option must survive the list in `SK_SOFT_FAULTS`, if it fits there.
    if let (Ok(fault), ..=MAX_LIST_LEN) = (text.parse::<Fault>(), text.len()) {
        assert_eq!(Fault::parse_list(&fault.to_string()).unwrap(), [fault]);
    }
    match Fault::parse_list(text) {
        Ok(faults) if faults.is_empty() || faults.len() > MAX_STORED => {}
        Ok(faults) => store_and_suffer(&faults),
        Err(error @ Error::BadFault(_)) => judge::assert_one_line(&error),
        Err(error) => panic!("{error:?}"),
    }
}

/// The faults must come back from the token as they went in, and none may be lost on the way to a signature.
fn store_and_suffer(faults: &[Fault]) {
    let (token, key) = &*TOKEN;
    let names: Vec<_> = faults.iter().map(Fault::to_string).collect();
    assert_eq!(Fault::parse_list(&names.join(",")).unwrap(), faults);

    token.clear_faults().unwrap();
    token.add_faults(faults.iter().cloned().map(StoredFault::from)).unwrap();
    assert!(token.stored_faults().unwrap().iter().map(|stored| &stored.fault).eq(faults));

    let mark = token.journal_mark().unwrap();
    let signed = judge::sign(token, key);
    let [entry] = token.journal_since(mark).unwrap().try_into().expect("a request has one line");
    match signed {
        Ok(assertion) => {
            let told = [&entry.faults[..], &entry.not_fired].concat();
            for (fault, name) in faults.iter().zip(&names) {
                let is_for_logins = fault.when() != When::Registration;
                assert_eq!(told.contains(name), is_for_logins, "{name} of {names:?} gave {entry:?}");
            }
            if entry.faults.is_empty() {
                judge::assert_honest(key, &assertion);
            }
        }
        Err(error) => judge::assert_one_line(&error),
    }
}
