//! The words that scenarios are written in.

use sk_soft_token::When;

use super::inspect::Inspection;

/// Someone with cookies of their own. Alice and Mallory start logged in to their accounts, if those exist.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Visitor {
    Alice,
    Mallory,
    Guest,
    OtherGuest,
}

/// The user that a request names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum User {
    Alice,
    Mallory,
    AliceInCapitals,
    /// A name that has no account.
    Nobody,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Passkey {
    Alices,
    Mallorys,
    New,
    Newer,
}

/// What an account has when the scenario starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Start {
    /// The scenario does not use it.
    Absent,
    /// No passkey. Where registering makes the account, it is only a name.
    Empty,
    /// The same, and nobody has asked for its options yet.
    Untouched,
    /// A passkey that has logged in.
    Key,
    /// The same, with no counter, so that a counter check hides nothing.
    KeyWithoutCounter,
}

/// A move is either needed for the staging, and ends the scenario if the site refuses it, or judged.
/// After the last, Alice's passkey must still work.
#[derive(Debug, Clone, Copy)]
pub enum Move {
    /// Asks for options.
    Ask(Visitor, When, User),
    /// The same, and goes on if it gets none.
    MayAsk(Visitor, When, User),
    /// Judged: the same, where a refusal is all that the site need do.
    TryAsk(Visitor, When, User),
    /// Answers the visitor's latest options. With none, it answers those of an earlier honest ceremony.
    Sign(Visitor, Signing),
    /// Posts the visitor's response.
    Post(Visitor),
    /// The same, whatever the site says.
    MayPost(Visitor),
    /// Judged: posts it, and looks whether it got in.
    Try(Visitor),
    /// Judged: posts it, and looks whether the visitor is Alice.
    Intrude(Visitor),
    /// Judged: both post at once, and both get in.
    Race(Visitor, Visitor),
    /// Judged: looks whether the visitor is Alice.
    Peek(Visitor),
    /// Judged: whether the site has taken a registration, though no harm came of that.
    Taken,
    /// Judged: looks at all the options so far.
    Inspect(Inspection),
    /// Judged: a guest logs in honestly, and must become the passkey's owner.
    Works(Passkey),
    /// The same with these faults, for the staging.
    LogIn(Passkey, &'static str),
    /// The second visitor gets the first one's cookies, options and response.
    Copy(Visitor, Visitor),
    /// The second gets only the response.
    Hand(Visitor, Visitor),
    /// The visitor loses its cookies.
    Forget(Visitor),
    Remove(Visitor, Passkey),
    MayRemove(Visitor, Passkey),
    /// Moves the passkey's counter ahead, as use at other sites does.
    Advance(Passkey, u32),
    /// Lets the visitor's options expire.
    Wait(Visitor),
    /// Does what the case's lie is measured against.
    Prelude,
    /// Moves that several scenarios share.
    Then(&'static [Move]),
}

/// How a response is made.
#[derive(Debug, Clone, Copy)]
pub struct Signing {
    pub when: When,
    /// The passkey that logs in, whether the options allow it or not, or that is made.
    pub passkey: Passkey,
    /// Faults, as a list is written.
    pub lies: &'static str,
    /// Whether the signature is bad too, so that a right site heeds nothing else in the response.
    pub is_forged: bool,
    /// Whether the case's own fault is told too.
    pub tells_case: bool,
    /// Whether it signs the challenge of the visitor's other ceremony.
    pub crosses_ceremonies: bool,
    /// The ceremony that it is posted to.
    pub posted_to: When,
    /// The passkey whose authenticator makes the new one, and so knows what to duplicate.
    pub beside: Option<Passkey>,
    pub edits: &'static [Edit],
}

/// A change to a member of the response that nothing signs.
#[derive(Debug, Clone, Copy)]
pub enum Edit {
    Id(Passkey),
    RawId(Passkey),
    AlicesHandle,
    NoHandle,
    /// In base64url, or none at all.
    Signature(Option<&'static str>),
}

pub const fn login(passkey: Passkey) -> Signing {
    Signing {
        when: When::Login,
        passkey,
        lies: "",
        is_forged: false,
        tells_case: false,
        crosses_ceremonies: false,
        posted_to: When::Login,
        beside: None,
        edits: &[],
    }
}

pub const fn registration(passkey: Passkey) -> Signing {
    Signing { when: When::Registration, posted_to: When::Registration, ..login(passkey) }
}

impl Signing {
    pub const fn lying(self, lies: &'static str) -> Self {
        Self { lies, ..self }
    }

    pub const fn forged(self) -> Self {
        Self { is_forged: true, ..self }
    }

    pub const fn telling_case(self) -> Self {
        Self { tells_case: true, ..self }
    }

    pub const fn crossing_ceremonies(self) -> Self {
        Self { crosses_ceremonies: true, ..self }
    }

    pub const fn posted_as_login(self) -> Self {
        Self { posted_to: When::Login, ..self.crossing_ceremonies() }
    }

    pub const fn beside(self, passkey: Passkey) -> Self {
        Self { beside: Some(passkey), ..self }
    }

    pub const fn editing(self, edits: &'static [Edit]) -> Self {
        Self { edits, ..self }
    }
}
