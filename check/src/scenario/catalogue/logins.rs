//! Who gets in, and what a login that fails leaves behind (WebAuthn 7.2).

use super::refuse;
use super::words::*;
use crate::scenario::Need;

const ASK: Move = Ask(Guest, Login, User::Alice);
const AS_ALICE: &[Edit] = &[Edit::Id(Alices), Edit::RawId(Alices), Edit::AlicesHandle];

const ANY_KEY: &str = "Whoever has one account's key can log in to any other.";
const UNSIGNED: &str =
    "A signature that cannot be read passes, so anyone who knows a credential's id can log in.";
const TWO_IDS: &str =
    "The site looks the key up by one id and the account by the other, or skips its checks.";
const SWAPPED: &str = "The site verifies one user's key, and logs in the user that other options named.";
const STORED_EARLY: &str = "The site acts on a login before verifying it, so a stranger can lock a user out.";

/// Mallory's own key answers in Alice's login.
const fn other_key(name: &'static str, step: Step, harm: &'static str, moves: &'static [Move]) -> Scenario {
    refuse(name, step, harm, moves).mallory(Start::Key).graded(Grade::Critical).resting_on(&[Step::Signature])
}

const fn unsigned(name: &'static str, moves: &'static [Move]) -> Scenario {
    refuse(name, Step::Signature, UNSIGNED, moves).same_flaw_as(&["bad-signature"]).for_each_algorithm()
}

pub const ROWS: &[Scenario] = &[
    unsigned(
        "empty-signature",
        &[ASK, Sign(Guest, login(Alices).editing(&[Edit::Signature(Some(""))])), Try(Guest)],
    ),
    unsigned(
        "no-signature",
        &[ASK, Sign(Guest, login(Alices).editing(&[Edit::Signature(None)])), Try(Guest)],
    ),
    unsigned(
        "unreadable-signature",
        &[ASK, Sign(Guest, login(Alices).editing(&[Edit::Signature(Some("bm8gREVS"))])), Try(Guest)],
    ),
    refuse(
        "registration-response",
        Step::Signature,
        "A registration's response, which anyone can make, passes for a login.",
        &[ASK, Sign(Guest, registration(New).posted_as_login().editing(AS_ALICE)), Intrude(Guest)],
    )
    .same_flaw_as(&["bad-signature", "no-signature"]),
    refuse(
        "forged-counter",
        Step::Counter,
        STORED_EARLY,
        &[ASK, Sign(Guest, login(Alices).forged().lying("counter=2000000000,be-appears")), Intrude(Guest)],
    )
    .resting_on(&[Step::Signature]),
    refuse(
        "forged-clone",
        Step::Counter,
        STORED_EARLY,
        &[ASK, Sign(Guest, login(Alices).forged().lying("counter-rollback")), Intrude(Guest)],
    )
    .resting_on(&[Step::Signature]),
    refuse(
        "counter-at-once",
        Step::Counter,
        "A key and its clone can log in together with one counter.",
        &[
            ASK,
            Ask(OtherGuest, Login, User::Alice),
            Sign(Guest, login(Alices)),
            Sign(OtherGuest, login(Alices).lying("counter-stuck")),
            Race(Guest, OtherGuest),
        ],
    )
    .same_flaw_as(&["counter-stuck", "counter-rollback"])
    .graded(Grade::Low),
    refuse(
        "counter-below-registration",
        Step::Counter,
        "The registration's counter is not stored, so a clone's first login goes unnoticed.",
        &[
            Ask(Alice, Registration, User::Alice),
            Sign(Alice, registration(New).lying("create:counter=100")),
            Post(Alice),
            ASK,
            Sign(Guest, login(New).lying("counter=50")),
            Try(Guest),
        ],
    )
    .alice(Start::Empty)
    .same_flaw_as(&["counter-rollback"])
    .graded(Grade::Low),
    other_key("other-accounts-key", Step::Account, ANY_KEY, &[ASK, Sign(Guest, login(Mallorys)), Try(Guest)])
        .needing(&[Need::AllowList]),
    other_key(
        "other-accounts-key-no-handle",
        Step::Account,
        ANY_KEY,
        &[ASK, Sign(Guest, login(Mallorys).editing(&[Edit::NoHandle])), Try(Guest)],
    )
    .needing(&[Need::AllowList])
    .same_flaw_as(&["other-accounts-key"]),
    other_key(
        "other-accounts-key-victims-handle",
        Step::Account,
        ANY_KEY,
        &[ASK, Sign(Guest, login(Mallorys).editing(&[Edit::AlicesHandle])), Try(Guest)],
    )
    .needing(&[Need::AllowList])
    .same_flaw_as(&["other-accounts-key"]),
    other_key(
        "victims-handle",
        Step::UserHandle,
        "The site trusts the user handle, which nothing signs, so anyone can log in as anyone.",
        &[ASK, Sign(Guest, login(Mallorys).editing(&[Edit::AlicesHandle])), Try(Guest)],
    )
    .needing(&[Need::NoAllowList]),
    other_key(
        "victims-id",
        Step::RegisteredKey,
        TWO_IDS,
        &[ASK, Sign(Guest, login(Mallorys).editing(&[Edit::Id(Alices), Edit::AlicesHandle])), Intrude(Guest)],
    )
    .resting_on(&[Step::Signature, Step::Account, Step::UserHandle]),
    other_key(
        "victims-raw-id",
        Step::RegisteredKey,
        TWO_IDS,
        &[
            ASK,
            Sign(Guest, login(Mallorys).editing(&[Edit::RawId(Alices), Edit::AlicesHandle])),
            Intrude(Guest),
        ],
    )
    .resting_on(&[Step::Signature, Step::Account, Step::UserHandle]),
    other_key(
        "user-swapped",
        Step::Session,
        SWAPPED,
        &[
            Ask(Guest, Login, User::Mallory),
            Sign(Guest, login(Mallorys)),
            MayAsk(Guest, Login, User::Alice),
            Intrude(Guest),
        ],
    )
    .needing(&[Need::NamedLogin]),
    other_key(
        "user-kept",
        Step::Session,
        SWAPPED,
        &[ASK, Ask(Guest, Login, User::Mallory), Sign(Guest, login(Mallorys)), Intrude(Guest)],
    )
    .needing(&[Need::NamedLogin]),
    refuse(
        "options-log-in",
        Step::Session,
        "To ask for a user's options is enough to be logged in as that user.",
        &[ASK, Peek(Guest), MayAsk(OtherGuest, Registration, User::Alice), Peek(OtherGuest)],
    ),
    refuse(
        "refusal-logs-in",
        Step::Session,
        "The site refuses a forged login, and logs the visitor in all the same.",
        &[ASK, Sign(Guest, login(Alices).forged()), Intrude(Guest)],
    )
    .resting_on(&[Step::Signature]),
    refuse(
        "session-kept",
        Step::Session,
        "A login does not renew the session, so whoever planted its cookie is logged in too.",
        &[ASK, Copy(Guest, OtherGuest), Sign(Guest, login(Alices)), Post(Guest), Peek(OtherGuest)],
    )
    .right(Answer::Policy),
    refuse(
        "two-visitors",
        Step::Session,
        "Visitors share one challenge, so anyone who asks for options spoils another's login.",
        &[ASK, Ask(OtherGuest, Login, User::Mallory), Sign(Guest, login(Alices)), Try(Guest)],
    )
    .mallory(Start::Key)
    .right(Answer::Accept)
    .common(),
];
