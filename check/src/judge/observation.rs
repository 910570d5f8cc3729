//! What the tries of a case showed, and whether that is enough.

use serde_json::Value;
use sk_soft_token::Step;

use super::{Flakiness, Grade};
use crate::driver::Exchange;
use crate::plan::{Answer, Case};

/// What became of one try. Where tries differ, the earliest here counts: a lost request can make a
/// login fail, but cannot make it succeed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Seen {
    /// Afterwards a user whose key should work could not log in.
    LockedOut,
    Accepted,
    Refused,
    /// The command, or the server's process for it, died of a fault of its own.
    Crashed,
    /// The site answered with a 500, or closed the connection.
    Broke,
    Hung,
    /// Some other program ended the command.
    Killed,
    /// The lie did not reach the server.
    Missed,
}

impl Seen {
    pub fn answer(self) -> Option<Answer> {
        match self {
            Self::Accepted => Some(Answer::Accept),
            Self::Refused | Self::LockedOut | Self::Crashed | Self::Broke => Some(Answer::Reject),
            Self::Hung => Some(Answer::Timeout),
            Self::Killed | Self::Missed => None,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Observation {
    pub seen: Seen,
    /// What was seen, if the word says too little: who got in as whom, or why the lie was missed.
    pub fact: Option<String>,
    /// How a command ended that missed its lie.
    pub answer: Option<Answer>,
    /// Whether another try would tell no more: the key has no such lie, or a race was won.
    pub is_final: bool,
    /// Whether a miss leaves nothing for the server to get wrong.
    pub is_inapplicable: bool,
    /// Whether a refusal is sure to be the server's, and not the client's own.
    pub reached_server: bool,
    /// Whether the key was given the very data of the last honest login to sign.
    pub same_data: bool,
    /// Why a refusal may have another cause than the case's step.
    pub caveat: Option<&'static str>,
    /// How grave it is and why, if that is not as the case supposes.
    pub harm: Option<(Grade, &'static str)>,
    /// Another step whose lack may have let the lie in.
    pub rests_on: Option<Step>,
    /// The hop of an SSH login that told the lie, if only one did.
    pub hop: Option<u32>,
    /// Whether a refusal was only a closed connection.
    pub is_unanswered: bool,
    /// What became of the server, if it is that which crashed.
    pub mishap: Option<&'static str>,
    /// Why its step cannot be `ok`, though the answer is right.
    pub gap: Option<String>,
    pub evidence: Evidence,
}

/// What a report shows of a try.
#[derive(Debug, Clone, Default)]
pub struct Evidence {
    /// What the command printed.
    pub output: String,
    /// A site's requests and answers, each with its visitor.
    pub exchanges: Vec<(&'static str, Exchange)>,
    /// The response that an honest key and client would have made, and the one that was sent.
    pub messages: Option<(Value, Value)>,
}

impl Observation {
    pub fn new(seen: Seen) -> Self {
        Self {
            seen,
            fact: None,
            answer: None,
            is_final: false,
            is_inapplicable: false,
            reached_server: true,
            same_data: false,
            caveat: None,
            harm: None,
            rests_on: None,
            hop: None,
            is_unanswered: false,
            mishap: None,
            gap: None,
            evidence: Evidence::default(),
        }
    }

    pub fn of(seen: Seen, fact: impl Into<String>) -> Self {
        Self { fact: Some(fact.into()), ..Self::new(seen) }
    }

    /// A case that this key or this server cannot give.
    pub fn inapplicable(why: impl Into<String>) -> Self {
        Self { is_final: true, is_inapplicable: true, ..Self::of(Seen::Missed, why) }
    }
}

/// A case and its tries.
#[derive(Debug, Clone)]
pub struct Record {
    pub case: Case,
    pub tries: Vec<Observation>,
    /// Whether the server took no honest login after it. A dead server refuses everything.
    pub is_doubted: bool,
}

impl Record {
    pub fn new(case: Case) -> Self {
        let tries = case.obstacle.iter().map(Observation::inapplicable).collect();
        Self { case, tries, is_doubted: false }
    }

    pub fn add(&mut self, mut observation: Observation) {
        // The report shows only the first try of each kind.
        if self.count(observation.seen) > 0 {
            observation.evidence = Evidence::default();
        }
        self.tries.push(observation);
    }

    /// The try that the verdict rests on.
    pub fn decisive(&self) -> Option<&Observation> {
        self.tries.iter().min_by_key(|it| it.seen)
    }

    pub fn seen(&self) -> Option<Seen> {
        self.decisive().map(|it| it.seen)
    }

    pub fn count(&self, seen: Seen) -> usize {
        self.tries.iter().filter(|it| it.seen == seen).count()
    }

    /// Whether the decisive answer has come often enough not to be chance.
    pub fn is_settled(&self, flakiness: &Flakiness) -> bool {
        let Some(seen) = self.seen() else { return false };
        let is_expected = |answer| {
            self.case.is_excused || [answer, Answer::Policy, Answer::End].contains(&self.case.expected)
        };
        let needed = match seen {
            _ if self.tries.iter().any(|it| it.seen == seen && it.is_final) => 1,
            Seen::Accepted if is_expected(Answer::Accept) => 1,
            Seen::Accepted | Seen::LockedOut => 2,
            Seen::Refused if is_expected(Answer::Reject) => flakiness.tries_for_refusal(),
            Seen::Hung => flakiness.tries_for_hang(),
            Seen::Refused | Seen::Crashed | Seen::Broke | Seen::Killed | Seen::Missed => {
                flakiness.tries_for_surprise()
            }
        };
        self.count(seen) >= needed
    }

    pub fn wants_another_try(&self, flakiness: &Flakiness) -> bool {
        !self.is_settled(flakiness) && self.tries.len() < 2 * flakiness.tries_for_surprise()
    }
}
