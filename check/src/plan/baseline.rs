//! What an honest run is like, and so which cases can be tried.

use sk_soft_token::damage::Verb;
use sk_soft_token::{
    Asked, Client, ClientLie, CoseAlgorithm, Fault, JournalEntry, Premise, Step, When, flags,
};

use super::case::{self, Case};
use super::formats;
use super::name::{Answer, Variant};

#[derive(Debug, Clone, Default)]
pub struct Baseline {
    pub client: Option<Client>,
    /// `None` if it asks for no signature proper, but at most for silent ones.
    pub signature: Option<JournalEntry>,
    /// That of the key that signed.
    pub algorithm: Option<CoseAlgorithm>,
    /// The registration of a passkey.
    pub registration: Option<JournalEntry>,
    /// The login by the WebAuthn client.
    pub login: Option<JournalEntry>,
    /// The JSON of those two, whose members can be damaged.
    pub responses: Vec<(When, Vec<u8>)>,
    /// The algorithms that the token has.
    pub algorithms: &'static [CoseAlgorithm],
    /// Those that it uses only on request.
    pub extra_algorithms: &'static [CoseAlgorithm],
    /// A registered key whose account is not that of the later runs.
    pub other_key: Option<String>,
    /// Set if `check` makes the requests itself.
    pub site: Option<SiteBaseline>,
    pub ssh: super::SshBaseline,
    /// Set if it is the client that is checked. All else is then empty.
    pub usage: Option<super::Usage>,
}

#[derive(Debug, Clone, Default)]
pub struct SiteBaseline {
    /// Whether an account can be made before it has a passkey.
    pub has_sign_up: bool,
    /// Whether `login` names its user.
    pub names_user: bool,
    /// The login that names no user, where the site has that beside one with an allow list.
    pub usernameless: Option<JournalEntry>,
}

impl Baseline {
    pub fn is_passkey(&self) -> bool {
        self.registration.is_some() || self.login.is_some()
    }

    pub fn performs(&self, when: When) -> bool {
        match when {
            When::Registration => self.registration.is_some(),
            _ => self.signature.is_some() || self.login.is_some() || self.registration.is_none(),
        }
    }

    /// Whether it registers a key and then logs in with that key.
    pub fn has_new_account(&self) -> bool {
        let both = self.registration.as_ref().zip(self.login.as_ref());
        both.is_some_and(|(made, used)| made.key.is_some() && made.key == used.key)
    }

    /// Whether a key logs in more than once.
    pub fn has_old_account(&self) -> bool {
        self.site.is_some() || !self.has_new_account()
    }

    pub fn has_allow_list(&self) -> bool {
        self.asked(When::Login).is_some_and(|asked| asked.allow_list)
    }

    /// Whether any user may log in, so that only the user handle says whose account a key enters.
    fn is_for_anyone(&self) -> bool {
        self.asked(When::Login).is_some_and(|asked| !asked.allow_list)
    }

    pub fn has_shapes(&self) -> bool {
        self.algorithm.is_none_or(|algorithm| algorithm == CoseAlgorithm::Es256)
    }

    /// The same site, for a login that names no user.
    pub fn usernameless(&self) -> Option<Self> {
        let site = self.site.as_ref()?;
        let login = Some(site.usernameless.clone()?);
        let site = Some(SiteBaseline { names_user: false, usernameless: None, ..*site });
        Some(Self { signature: login.clone(), login, site, ..self.clone() })
    }

    /// The steps of the report, each with its ceremony.
    pub fn steps(&self) -> Vec<(When, Step)> {
        if let Some(usage) = &self.usage {
            return usage.steps().into_iter().map(|step| (When::Login, step)).collect();
        }
        let mut registration = Step::REGISTRATION.to_vec();
        let mut login = if self.login.is_some() { Step::PASSKEY_LOGIN } else { Step::LOGIN }.to_vec();
        registration.retain(|&step| step != Step::Lasting || self.has_new_account());
        login.retain(|&step| step != Step::Account || !self.is_for_anyone());
        if self.site.is_some() {
            registration.extend([Step::OneOwner, Step::KeyManagement, Step::Options]);
            login.extend([Step::Session, Step::Options]);
        }
        let registration = registration.into_iter().map(|step| (When::Registration, step));
        let steps = registration.chain(login.into_iter().map(|step| (When::Login, step)));
        steps.filter(|&(when, _)| self.performs(when)).collect()
    }

    /// Why the case's fault cannot reach this server.
    pub fn why_untold(&self, case: &Case) -> Option<String> {
        let kind = case.lie.as_ref()?.kind();
        if !self.performs(case.when) {
            return Some(format!("The command has no {}.", case.when));
        }
        let tellers: Vec<_> = kind.told_by.iter().map(|client| client.title()).collect();
        (!kind.can_be_told(self.client)).then(|| format!("It is told only by {}.", tellers.join(", or ")))
    }

    /// Whether the case's trial means something for this server.
    pub fn suits(&self, case: &Case, require_uv: bool) -> bool {
        let Some(trial) = case.trial else { return true };
        let requires_uv = require_uv
            || self.ssh.requires_uv
            || self.asked(case.when).is_some_and(|it| it.verification_required);
        if trial.step == Step::Verification {
            return requires_uv;
        }
        // A key that is not on offer would be a second lie.
        let setup = trial.setup.and_then(|it| it.parse::<Fault>().ok());
        let mut algorithms = setup.iter().chain(&case.lie).filter_map(Fault::new_algorithm);
        (trial.step == Step::Algorithm || algorithms.all(|it| self.can_register(it)))
            && (!trial.is_for_passkeys || self.entry(case.when).is_some())
            && trial.premises.iter().all(|&premise| self.holds(premise, case, requires_uv))
    }

    fn holds(&self, premise: Premise, case: &Case, requires_uv: bool) -> bool {
        let (entry, asked) = (self.entry(case.when), self.asked(case.when));
        let has_flag =
            |entry: Option<&JournalEntry>, flag| entry.and_then(|it| it.flags).unwrap_or(0) & flag != 0;
        let origin = asked.map_or("", |asked| &asked.origin);
        let host = origin.split_once("://").and_then(|(_, rest)| rest.split(':').next());
        let rp_id = entry.and_then(|entry| entry.application.as_deref());
        let algorithm = case.lie.as_ref().and_then(|lie| lie.value()?.parse().ok());
        let is_unoffered = |it: &CoseAlgorithm| asked.is_some() && !self.can_register(*it);
        let first_unoffered = self.algorithms.iter().copied().find(is_unoffered);
        match premise {
            Premise::NoPasskey => self.login.is_none(),
            Premise::NewAccount => self.has_new_account(),
            Premise::OldAccount => self.has_old_account(),
            Premise::Https => origin.starts_with("https://"),
            Premise::WebOrigin => origin.starts_with("http"),
            Premise::AppOrigin => origin.starts_with("android:"),
            Premise::RpIdHasParent => rp_id.is_some_and(|it| it.contains('.')),
            Premise::ParentOutsideRpId => host == rp_id && host.is_some_and(|it| it.contains('.')),
            Premise::ParentInsideRpId => {
                host.zip(rp_id).is_some_and(|(it, id)| it.ends_with(&format!(".{id}")))
            }
            Premise::PaddedChallenge => asked.is_some_and(|asked| asked.challenge_length % 3 != 0),
            Premise::DeviceBound => !has_flag(self.login.as_ref(), flags::BE),
            Premise::BackupEligible => has_flag(self.login.as_ref(), flags::BE) || self.has_new_account(),
            Premise::Es256 => self.can_register(CoseAlgorithm::Es256),
            Premise::Offered => algorithm.is_some_and(|it| self.can_register(it)),
            Premise::Unoffered => first_unoffered.is_some(),
            Premise::AlsoUnoffered => {
                algorithm != first_unoffered
                    && self.every_algorithm().any(|it| Some(it) == algorithm && is_unoffered(&it))
            }
            Premise::SshAgent => matches!(self.client, Some(Client::Agent | Client::AgentWebauthn)),
            Premise::SshEcdsa => self.has_shapes(),
            Premise::AllowList => self.has_allow_list(),
            Premise::NoAllowList => self.is_for_anyone(),
            Premise::OptionalVerification => !requires_uv && has_flag(entry, flags::UV),
            _ => false,
        }
    }

    /// Adapts the case to this server and its key.
    pub fn fit(&self, mut case: Case) -> Case {
        if case.step == Some(Step::Attestation) && !self.wants_attestation() {
            if case.right.take().is_some() {
                case.harm = "The options ask for no attestation.".into();
            }
            case.expected = Answer::Policy;
        }
        if case.step == Some(Step::Account) && self.is_for_anyone() {
            case.step = Some(Step::UserHandle);
            case.harm =
                "A key is taken with another account's user handle. A command cannot show who got in: \
                         that is a takeover only if the site trusts the handle."
                    .into();
        }
        // A registration that copies from an earlier one is about whose credential that is.
        if self.site.is_some() && case.step == Some(Step::WellFormed) && case.follows_honest() {
            case.step = Some(Step::OneOwner);
        }
        case.setup = self.setup(&case);
        case.obstacle = self.obstacle(&case).map(Into::into);
        // The other flags must stay as they are, or a second lie would hide the first.
        let others = self.entry(case.when).and_then(|it| it.flags).unwrap_or(0) & !(flags::UP | flags::UV);
        if let Some(lie) = case.lie.as_ref().filter(|_| others != 0 && case.trial.is_some())
            && let Some(byte) = lie.fixed_flags()
        {
            case.lie = case::write(lie.kind(), case.when, Some(&format!("{:#04x}", byte | others)));
        }
        case
    }

    /// A fault that gives the case the kind of key that it needs.
    fn setup(&self, case: &Case) -> Option<Fault> {
        if let Variant::Format(format) = case.name.variant {
            return formats::choice(format);
        }
        let (made, lie) = (self.registration.as_ref()?, case.lie.as_ref()?);
        if case.when == When::Login && !self.has_new_account() {
            return None;
        }
        let wants_es256 = lie.needs_ecdsa()
            || case.trial.is_some_and(|it| it.prefers_es256 || it.premises.contains(&Premise::Es256));
        if wants_es256
            && made.algorithm != Some(CoseAlgorithm::Es256)
            && self.can_register(CoseAlgorithm::Es256)
        {
            return fault_for(CoseAlgorithm::Es256);
        }
        case.trial?.setup?.parse().ok()
    }

    /// Whether the user has no part in the ceremony, so that the server asks for neither presence nor
    /// verification (WebAuthn Level 3, section 7.1, step 15).
    pub fn is_conditional(&self, when: When) -> bool {
        let flags = self.entry(when).and_then(|entry| entry.flags);
        when == When::Registration && flags.is_some_and(|flags| flags & flags::UP == 0)
    }

    /// Why this key or this page cannot give the case.
    fn obstacle(&self, case: &Case) -> Option<&'static str> {
        if self.is_conditional(case.when) && matches!(case.step, Some(Step::Presence | Step::Verification)) {
            return Some("The creation is conditional, so the user has no part in it.");
        }
        if self.asked(case.when).is_some_and(|asked| asked.cross_origin) && needs_unframed_page(case) {
            return Some("The page is in a cross-origin frame.");
        }
        if case.lie.as_ref().is_some_and(Fault::needs_ecdsa) && !self.has_shapes() && case.setup.is_none() {
            return Some(match self.algorithm {
                Some(CoseAlgorithm::Ed25519) => "An Ed25519 signature has one shape.",
                _ => "Only an ES256 signature can be given a shape.",
            });
        }
        let counter = self.signature.as_ref()?.counter.filter(|_| case.step == Some(Step::Counter))?;
        let starts_at_zero = self.registration.as_ref().is_some_and(|made| made.counter == Some(0));
        let fixed = case.lie.as_ref().and_then(Fault::fixed_counter);
        if counter == 0 {
            Some("The key has no counter.")
        } else if starts_at_zero && !self.has_old_account() {
            Some("The key reports no counter when it registers.")
        } else if case.right == Some(Answer::Accept) && fixed.is_some_and(|fixed| fixed <= counter) {
            Some("The honest logins' counter is past this one.")
        } else {
            None
        }
    }

    pub fn every_algorithm(&self) -> impl Iterator<Item = CoseAlgorithm> {
        self.algorithms.iter().chain(self.extra_algorithms).copied()
    }

    pub fn wants_attestation(&self) -> bool {
        self.asked(When::Registration).is_some_and(|asked| asked.attestation)
    }

    pub fn can_register(&self, algorithm: CoseAlgorithm) -> bool {
        let is_offered = |asked: &Asked| asked.algorithms.contains(&algorithm);
        self.every_algorithm().any(|it| it == algorithm)
            && self.asked(When::Registration).is_some_and(is_offered)
    }

    fn entry(&self, when: When) -> Option<&JournalEntry> {
        if when == When::Registration { self.registration.as_ref() } else { self.login.as_ref() }
    }

    fn asked(&self, when: When) -> Option<&Asked> {
        self.entry(when)?.asked.as_ref()
    }
}

/// Whether the case needs a page with no other origin above it. Under one, `cross-origin` is true, `topOrigin` is
/// there already, and a missing `crossOrigin` is no longer harmless.
fn needs_unframed_page(case: &Case) -> bool {
    let damage = case.lie.as_ref().and_then(Fault::damage);
    case.tells(ClientLie::CrossOrigin)
        || case.tells(ClientLie::NoCrossOriginMember)
        || damage.is_some_and(|it| matches!(it.verb, Verb::Add(_)) && it.path == "clientData.topOrigin")
}

/// The fault that registers a key of this algorithm.
pub fn fault_for(algorithm: CoseAlgorithm) -> Option<Fault> {
    let picks_it = |case: &Case| {
        let value = case.trial.filter(|it| it.premises.contains(&Premise::Offered)).and_then(|it| it.value);
        value.is_some_and(|value| value.parse().is_ok_and(|it: CoseAlgorithm| it == algorithm))
    };
    Case::catalogue().iter().find(|case| picks_it(case))?.lie.clone()
}
