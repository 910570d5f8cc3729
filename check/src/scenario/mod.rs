//! What a check of a site stages. A scenario is data: a few moves by named visitors.

mod account;
mod catalogue;
mod inspect;
mod key;
mod options;
mod play;
mod script;
mod stage;
mod survey;
mod victim;
mod visit;

use sk_soft_token::{Step, When};

pub use self::catalogue::all;
use self::script::{Move, Start};
pub use self::stage::{SiteSettings, Stage};
pub use self::victim::LONGEST_DELAY;
use crate::judge::Grade;
use crate::plan::{Answer, Baseline};

#[derive(Debug)]
pub struct Scenario {
    /// That of a registration starts as a registration's faults do.
    pub name: &'static str,
    pub step: Step,
    /// What a right site does with the move that is judged.
    pub right: Answer,
    /// What the other answer means for users.
    pub harm: &'static str,
    /// How grave that is, if not as grave as its step.
    pub grade: Option<Grade>,
    /// Steps without which it gets in, however well its own step is done.
    pub rests_on: &'static [Step],
    /// Cases of its step that show the same flaw.
    pub same_flaw_as: &'static [&'static str],
    /// Whether scenarios that run at once fail by chance on a site that gets this one wrong.
    pub is_common: bool,
    pub for_each_algorithm: bool,
    needs: &'static [Need],
    alice: Start,
    mallory: Start,
    moves: &'static [Move],
}

/// What a site must be like for a scenario to make sense.
#[derive(Debug, Clone, Copy)]
enum Need {
    SignUp,
    NoSignUp,
    NamedLogin,
    AllowList,
    NoAllowList,
}

impl PartialEq for Scenario {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Scenario {
    pub fn when(&self) -> When {
        if self.name.starts_with(When::Registration.prefix()) { When::Registration } else { When::Login }
    }

    pub fn suits(&self, baseline: &Baseline) -> bool {
        let Some(site) = &baseline.site else { return false };
        self.needs.iter().all(|need| match need {
            Need::SignUp => site.has_sign_up,
            Need::NoSignUp => !site.has_sign_up,
            Need::NamedLogin => site.names_user,
            Need::AllowList => baseline.has_allow_list(),
            Need::NoAllowList => !baseline.has_allow_list(),
        })
    }

    pub fn is_race(&self) -> bool {
        self.moves.iter().any(|it| matches!(it, Move::Race(..)))
    }

    /// Whether it goes on after a refusal, so that a lost request could change what it shows.
    fn has_optional_moves(&self) -> bool {
        self.moves.iter().any(|it| matches!(it, Move::MayAsk(..) | Move::MayPost(..) | Move::MayRemove(..)))
    }

    pub fn waits(&self) -> bool {
        self.moves.iter().any(|it| matches!(it, Move::Wait(..)))
    }

    /// Whether it only looks at the options.
    pub fn is_inspection(&self) -> bool {
        self.moves.iter().any(|it| matches!(it, Move::Inspect(..)))
    }
}
