//! What an honest run is like, and so which cases the command can show.

use anyhow::Result;
use sk_soft_token::{Asked, Client, CoseAlgorithm, Fault, JournalEntry, Premise, Step, Token, When, flags};

use super::cases::Case;
use super::login::Login;

/// What the latest honest run was like.
#[derive(Default)]
pub struct Usual {
    pub client: Option<Client>,
    /// `None` if it asks for no signature proper, but at most for silent ones.
    pub counter: Option<u32>,
    /// Those of that signature.
    pub flags: Option<u8>,
    /// That of the key that signed.
    pub algorithm: Option<CoseAlgorithm>,
    /// The registration of a passkey.
    registration: Option<JournalEntry>,
    /// The login by `sk-soft webauthn`.
    login: Option<JournalEntry>,
    /// The algorithms that the token has.
    algorithms: &'static [CoseAlgorithm],
}

impl Usual {
    /// `None` if the run shows nothing.
    pub fn of(run: &Login, token: &Token) -> Result<Option<Self>> {
        let (signature, registration) = (run.signature(), run.registration().cloned());
        let login = run.passkey_entry("sign").cloned();
        if signature.is_none() && registration.is_none() && login.is_none() {
            return Ok(None);
        }
        let key = if signature.is_some() { token.last_honest_credential()? } else { None };
        Ok(Some(Self {
            client: registration.iter().chain(&login).find_map(|entry| entry.client).or(run.client()),
            counter: signature.and_then(|entry| entry.counter),
            flags: signature.and_then(|entry| entry.flags),
            algorithm: key.map(|key| key.cose_algorithm()),
            registration,
            login,
            algorithms: token.policy()?.model().algorithms,
        }))
    }

    pub fn is_passkey(&self) -> bool {
        self.registration.is_some() || self.login.is_some()
    }

    pub fn registers(&self) -> bool {
        self.registration.is_some()
    }

    fn logs_in(&self) -> bool {
        self.counter.is_some() || self.login.is_some() || !self.registers()
    }

    /// Whether it registers a key and then logs in with that key.
    pub fn has_new_account(&self) -> bool {
        let both = self.registration.as_ref().zip(self.login.as_ref());
        both.is_some_and(|(made, used)| made.key.is_some() && made.key == used.key)
    }

    /// Whether the server has no counter to compare with, since a new key's registration reports none.
    pub fn starts_without_counter(&self) -> bool {
        self.has_new_account() && self.registration.as_ref().is_some_and(|made| made.counter == Some(0))
    }

    pub fn has_allow_list(&self) -> bool {
        self.asked(When::Login).is_some_and(|asked| asked.allow_list)
    }

    /// Whether any user may log in, so that only the user handle says whose account a key enters.
    fn is_for_anyone(&self) -> bool {
        self.asked(When::Login).is_some_and(|asked| !asked.allow_list)
    }

    /// The steps of the report, each with its ceremony.
    pub fn steps(&self) -> Vec<(When, Step)> {
        let login = if self.login.is_some() { Step::PASSKEY_LOGIN } else { Step::LOGIN };
        let login = login.iter().filter(|&&step| step != Step::Account || !self.is_for_anyone());
        let registration =
            Step::REGISTRATION.iter().filter(|&&step| step != Step::Lasting || self.has_new_account());
        let registration = registration.filter(|_| self.registers()).map(|&step| (When::Registration, step));
        registration.chain(login.filter(|_| self.logs_in()).map(|&step| (When::Login, step))).collect()
    }

    /// The case as this command can run it, or `None` if it does not belong in its check.
    pub fn fit(&self, mut case: Case) -> Option<Case> {
        let when = case.fault.when();
        let is_performed = if when == When::Registration { self.registers() } else { self.logs_in() };
        let is_told = is_performed && case.fault.kind().can_be_told(self.client);
        let asked = self.asked(when);
        let is_usual = case.trial.is_none_or(|trial| {
            let requires_uv = asked.is_some_and(|asked| asked.verification_required);
            (trial.step != Step::Verification || requires_uv)
                && (!trial.is_for_passkeys || self.entry(when).is_some())
                && trial.premises.iter().all(|&premise| self.holds(premise, &case))
        });
        if !(case.is_demanded || is_told && (case.is_named || is_usual)) {
            return None;
        }
        if case.step() == Some(Step::Attestation) && !asked.is_some_and(|asked| asked.attestation) {
            case.leave_to_policy();
        }
        if case.step() == Some(Step::Account) && self.is_for_anyone() {
            case.other_step = Some(Step::UserHandle);
        }
        case.setup = self.setup(&case);
        // The other flags must stay as they are, or a second lie would hide the first.
        let others = self.entry(when).and_then(|entry| entry.flags).unwrap_or(0) & !(flags::UP | flags::UV);
        if let Some(byte) = case.fault.fixed_flags().filter(|_| others != 0 && case.trial.is_some()) {
            case.told = format!("{}flags={:#04x}", when.prefix(), byte | others).parse().ok()?;
        }
        Some(case)
    }

    fn holds(&self, premise: Premise, case: &Case) -> bool {
        let asked = self.asked(case.fault.when());
        let is_eligible =
            self.login.as_ref().and_then(|entry| entry.flags).is_some_and(|it| it & flags::BE != 0);
        match premise {
            Premise::NoPasskey => self.login.is_none(),
            Premise::NewAccount => self.has_new_account(),
            Premise::OldAccount => !self.has_new_account(),
            Premise::Https => asked.is_some_and(|asked| asked.origin.starts_with("https://")),
            Premise::WebOrigin => asked.is_some_and(|asked| asked.origin.starts_with("http")),
            Premise::PaddedChallenge => asked.is_some_and(|asked| asked.challenge_length % 3 != 0),
            Premise::DeviceBound => !is_eligible,
            Premise::BackupEligible => is_eligible || self.has_new_account(),
            Premise::Es256 => self.can_register(CoseAlgorithm::Es256),
            Premise::Offered => {
                case.fault.value().and_then(|name| name.parse().ok()).is_some_and(|it| self.can_register(it))
            }
            Premise::Unoffered => asked.is_some() && self.algorithms.iter().any(|&it| !self.can_register(it)),
            _ => false,
        }
    }

    /// A fault that gives the case the kind of key that it needs.
    fn setup(&self, case: &Case) -> Option<Fault> {
        let made = self.registration.as_ref()?;
        if case.fault.when() == When::Login && !self.has_new_account() {
            return None;
        }
        let wants_es256 = case.fault.needs_ecdsa()
            || case.fault.kind().name == "zero-signature"
            || case.trial.is_some_and(|trial| trial.premises.contains(&Premise::Es256));
        let lacks_es256 =
            made.algorithm != Some(CoseAlgorithm::Es256) && self.can_register(CoseAlgorithm::Es256);
        let name = if wants_es256 && lacks_es256 { "create:alg=es256" } else { case.trial?.setup? };
        name.parse().ok()
    }

    fn can_register(&self, algorithm: CoseAlgorithm) -> bool {
        let is_offered = |asked: &Asked| asked.algorithms.contains(&algorithm);
        self.algorithms.contains(&algorithm) && self.asked(When::Registration).is_some_and(is_offered)
    }

    fn entry(&self, when: When) -> Option<&JournalEntry> {
        if when == When::Registration { self.registration.as_ref() } else { self.login.as_ref() }
    }

    fn asked(&self, when: When) -> Option<&Asked> {
        self.entry(when)?.asked.as_ref()
    }
}
