//! For each step: where the specification asks for it, how grave its lack is, and what no case can show.

use std::fmt;
use std::str::FromStr;

use anyhow::{Context as _, Result};
use serde::Serialize;
use sk_soft_token::{Step, When};

use self::Grade::{Critical, High, Low, Medium};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Grade {
    /// A rule is broken, and no harm was seen.
    Low,
    /// A safeguard is missing, or honest users are refused.
    Medium,
    /// Someone who sees or relays a login can get in, or a stranger can lock a user out.
    High,
    /// A stranger can get in.
    Critical,
}

impl fmt::Display for Grade {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Low => "low",
            Medium => "medium",
            High => "high",
            Critical => "critical",
        })
    }
}

impl FromStr for Grade {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let is_named = |grade: &Self| grade.to_string().eq_ignore_ascii_case(text.trim());
        [Low, Medium, High, Critical]
            .into_iter()
            .find(is_named)
            .context("write low, medium, high or critical")
    }
}

pub struct Rule {
    step: Step,
    pub grade: Grade,
    /// In WebAuthn Level 3, for a registration and for a login.
    sections: [&'static str; 2],
    pub mend: &'static str,
    /// What `ok` leaves open for a lone command, and for a site.
    pub not_covered: [&'static str; 2],
}

impl Rule {
    pub fn section(&self, when: When) -> Option<String> {
        let section = self.sections[usize::from(when == When::Login)];
        (!section.is_empty()).then(|| format!("WebAuthn {section}"))
    }
}

pub fn of(step: Step) -> &'static Rule {
    RULES.iter().find(|rule| rule.step == step).expect("a test finds a rule for every step")
}

/// Every step, by the name that JSON gives it.
pub fn ids() -> impl Iterator<Item = (Step, String)> {
    let id = |step| serde_json::json!(step).as_str().unwrap_or_default().to_owned();
    RULES.iter().map(move |rule| (rule.step, id(rule.step)))
}

const RULES: &[Rule] = &[
    Rule {
        step: Step::CeremonyType,
        grade: Medium,
        sections: ["7.1 step 7", "7.2 step 10"],
        mend: "Compare the client data's type with webauthn.create or webauthn.get.",
        not_covered: ["a made-up type, unless --all is given"; 2],
    },
    Rule {
        step: Step::Challenge,
        grade: High,
        sections: ["7.1 step 8, and 13.4.3", "7.2 step 11, and 13.4.3"],
        mend: "Keep each challenge on the server, for one visitor and one ceremony. Delete it as you read it, \
               in one step, and let it expire.",
        not_covered: [
            "a challenge that is guessable, never expires, passes twice, or passes for another visitor",
            "a challenge that another server of a cluster still takes",
        ],
    },
    Rule {
        step: Step::Origin,
        grade: High,
        sections: ["7.1 step 9", "7.2 step 12"],
        mend: "Compare the whole origin with a fixed list.",
        not_covered: ["an origin that is on the site's list by mistake"; 2],
    },
    Rule {
        step: Step::RelyingParty,
        grade: High,
        sections: ["7.1 step 14", "7.2 step 15"],
        mend: "Compare the signed hash with that of your own RP ID or application.",
        not_covered: ["another name that the server lists as its own"; 2],
    },
    Rule {
        step: Step::Presence,
        grade: Medium,
        sections: ["7.1 step 15", "7.2 step 16"],
        mend: "Demand the flag 0x01, whatever the other flags say.",
        not_covered: ["keys or accounts that are exempt from the touch"; 2],
    },
    Rule {
        step: Step::Verification,
        grade: Medium,
        sections: ["7.1 step 16", "7.2 step 17"],
        mend: "Demand the flag 0x04 wherever verification is required.",
        not_covered: ["a client that asks for laxer options"; 2],
    },
    Rule {
        step: Step::BackupFlags,
        grade: Low,
        sections: ["7.1 step 17", "7.2 step 18"],
        mend: "Refuse the flag BS without BE.",
        not_covered: ["whether the flags are stored"; 2],
    },
    Rule {
        step: Step::Signature,
        grade: Critical,
        sections: ["", "7.2 step 21"],
        mend: "Verify the signature with the stored key before anything is stored, and take any error for a \
               refusal.",
        not_covered: ["other algorithms than this key's", "algorithms that the key lacks"],
    },
    Rule {
        step: Step::RegisteredKey,
        grade: Critical,
        sections: ["", "7.2 step 6"],
        mend: "Verify with the key that you stored, never with one that the client sends.",
        not_covered: ["a key that was removed", "a key of a deleted account"],
    },
    Rule {
        step: Step::UserHandle,
        grade: Low,
        sections: ["", "7.2 step 6"],
        mend: "Log in the owner of the credential. Refuse a user handle that is not theirs, and demand one only \
               if there was no allow list.",
        not_covered: ["who gets in", "a handle that two accounts share"],
    },
    Rule {
        step: Step::Account,
        grade: Critical,
        sections: ["", "7.2 steps 5 and 6"],
        mend: "Look the key up among those of the account that is logging in.",
        not_covered: ["whether the other key is registered at all", "accounts of other tenants"],
    },
    Rule {
        step: Step::AssertionRequired,
        grade: Critical,
        sections: ["", ""],
        mend: "Refuse a login whose assertion is missing or cannot be read.",
        not_covered: ["a second way in, such as a password"; 2],
    },
    Rule {
        step: Step::Counter,
        grade: Medium,
        sections: ["", "7.2 steps 22 and 24"],
        mend: "Store the reported counter as an unsigned 32-bit number, and demand that it rises unless both \
               are 0. Compare and store in one step.",
        not_covered: ["two logins at once, and a restart of the server", "a restart of the server"],
    },
    Rule {
        step: Step::Algorithm,
        grade: Low,
        sections: ["7.1 step 20", ""],
        mend: "Compare the key's algorithm with those in pubKeyCredParams.",
        not_covered: ["algorithms that the key lacks"; 2],
    },
    Rule {
        step: Step::Attestation,
        grade: Medium,
        sections: ["7.1 steps 21 to 24", ""],
        mend: "Run the format's verification procedure, and refuse a format that you do not know.",
        not_covered: ["which roots the site should trust"; 2],
    },
    Rule {
        step: Step::WellFormed,
        grade: Low,
        sections: ["7.1 steps 5, 6 and 13", "7.2 steps 7 to 9"],
        mend: "Read each part to its end, and answer one that cannot be read with a refusal.",
        not_covered: ["other damage than these cases'"; 2],
    },
    Rule {
        step: Step::Shapes,
        grade: Medium,
        sections: ["7.1", "7.2"],
        mend: "Parse each part with a real parser, and test flags bit by bit.",
        not_covered: ["quirks of real keys beyond these"; 2],
    },
    Rule {
        step: Step::Lasting,
        grade: Medium,
        sections: ["7.1 step 27", ""],
        mend: "Store the whole id, key, counter and flags, and verify every algorithm that you offer.",
        not_covered: ["a key's second login", "quirks of real keys beyond these"],
    },
    Rule {
        step: Step::OneOwner,
        grade: Critical,
        sections: ["7.1 step 26", ""],
        mend: "Refuse a credential id that any account has, and take the id from the authenticator data.",
        not_covered: ["two registrations of one id at once"; 2],
    },
    Rule {
        step: Step::KeyManagement,
        grade: Critical,
        sections: ["7.1 step 27, and 13.4.6", ""],
        mend: "Take the account from the session, never from the request, and change only the key that is named.",
        not_covered: ["whether adding a key needs a recent login"; 2],
    },
    Rule {
        step: Step::Session,
        grade: Critical,
        sections: ["", "7.2 step 25"],
        mend: "Keep a ceremony's state for each visitor, and log in the key's owner only after every step has \
               passed.",
        not_covered: ["a second way in, such as a password"; 2],
    },
    Rule {
        step: Step::Options,
        grade: Low,
        sections: ["5.4, 13.4.3 and 14.6.1", "5.5, 13.4.3 and 14.6.2"],
        mend: "Give 16 or more random bytes as each challenge, a random user id for each account, and the \
               account's keys in excludeCredentials.",
        not_covered: ["a challenge that only looks random"; 2],
    },
    Rule {
        step: Step::OddKeys,
        grade: Medium,
        sections: ["", ""],
        mend: "Take all that the specification allows: skip what you do not know, and assume no length or timing.",
        not_covered: ["other oddities than these cases', and two at once"; 2],
    },
    Rule {
        step: Step::ShippedFlaws,
        grade: Medium,
        sections: ["", ""],
        mend: "Take such a reply or refuse it, but check each part before you use it.",
        not_covered: ["flaws of real keys beyond these"; 2],
    },
    Rule {
        step: Step::Refusals,
        grade: Medium,
        sections: ["", ""],
        mend: "Check every status, take an unknown one for a failure, bound each retry, and clean up on the way out.",
        not_covered: ["whether the user is told why"; 2],
    },
    Rule {
        step: Step::BrokenReplies,
        grade: Medium,
        sections: ["", ""],
        mend: "Check each pointer, type and length before you use it, bound each loop, and clean up on the way out.",
        not_covered: ["other damage than these cases', and memory errors that only a sanitizer shows"; 2],
    },
    Rule {
        step: Step::Silence,
        grade: Medium,
        sections: ["", ""],
        mend: "Give each wait a deadline, and leave nothing behind that stops the next run.",
        not_covered: ["what the client does after a longer wait"; 2],
    },
    Rule {
        step: Step::Deceit,
        grade: High,
        sections: ["", ""],
        mend: "Report success only after the whole exchange that you asked for.",
        not_covered: ["other deceits than these cases'"; 2],
    },
];

#[cfg(test)]
mod tests {
    use std::{env, fs};

    /// scripts/manual sets `UPDATE_MANUAL`, to rewrite the page.
    #[test]
    fn the_manual_has_every_step() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/reference/steps.md");
        let page = fs::read_to_string(path).unwrap();
        let (introduction, _) = page.split_once("-->").unwrap();
        let mut fresh = format!("{introduction}-->\n\n");
        fresh += "| Id | Name | Grade | Registration | Login | How to mend a finding |\n";
        fresh += "|---|---|---|---|---|---|\n";
        for (step, id) in super::ids() {
            let super::Rule { grade, sections: [registration, login], mend, .. } = super::of(step);
            fresh += &format!("| `{id}` | {step} | {grade} | {registration} | {login} | {mend} |\n");
        }
        if env::var_os("UPDATE_MANUAL").is_some() {
            fs::write(path, fresh).unwrap();
        } else {
            assert!(page == fresh, "docs/reference/steps.md is stale: run scripts/manual");
        }
    }
}
