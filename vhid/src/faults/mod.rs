//! The device's own faults, which act on one message and its reply. The token's act on its requests.
//!
//! An [`Exchange`] passes these places in order. Each draws only the faults that would change something.
//!
//! | Place | In | Lies |
//! |---|---|---|
//! | Before the command runs | `request.rs` | Silence, delay, a status, a quirk that refuses or misreads |
//! | The reply | `reply.rs` | Damage to its members, their order, a quirk that alters it |
//! | The packets | `wire.rs` | Damage to them, what comes before them, and when they go |

mod form;
mod name;
mod quirks;
mod reply;
mod request;
mod wire;

use ciborium::Value;
use sk_soft_token::damage::{Draft, Encode};
use sk_soft_token::device::{ANY, DeviceLie};
use sk_soft_token::{Fault, Token};

use self::name::Name;
pub use self::request::Stall;
pub use self::wire::{Delivery, abandoned_reply};
use crate::cbor;
use crate::hid::packet::command;

/// The code that tells a lie.
#[derive(PartialEq, Eq)]
enum Place {
    Request,
    Reply,
    Wire,
}

/// One message and its reply, under the faults that its client had when it came.
pub struct Exchange {
    pub token: Token,
    name: Name,
    /// A CTAP2 command's parameters, as the client sent them.
    parameters: Value,
    /// Those that are aimed at this command and have yet to be drawn, oldest first.
    faults: Vec<Fault>,
    is_shared: bool,
    /// What the device's owner should hear of.
    pub troubles: Vec<String>,
}

impl Exchange {
    /// One that suffers no fault.
    pub fn idle(token: Token) -> Self {
        Self {
            token,
            name: Name::UNKNOWN,
            parameters: Value::Null,
            faults: Vec::new(),
            is_shared: false,
            troubles: Vec::new(),
        }
    }

    /// Starts on a whole message.
    pub fn new(token: Token, command: u8, payload: &[u8]) -> Self {
        let parameters = match (command, payload) {
            (command::CBOR, [_, parameters @ ..]) => cbor::decode(parameters).unwrap_or(Value::Null),
            _ => Value::Null,
        };
        let name = Name::of(command, payload, &parameters);
        // While their file is damaged, each request to the token fails and says so.
        let mut faults = token.device_faults().unwrap_or_default();
        faults.retain(|fault| fault.aim().eq_ignore_ascii_case(ANY) || name.answers_to(fault.aim()));
        Self { name, parameters, faults, ..Self::idle(token) }
    }

    /// The lies that are left for `place`.
    fn lies(&self, place: Place) -> Vec<(DeviceLie, Fault)> {
        let lies = self.faults.iter().filter_map(|fault| Some((fault.device_lie()?, fault.clone())));
        lies.filter(|(lie, fault)| places(*lie, fault).contains(&place)).collect()
    }

    /// Counts this message against a fault that applies to it. If that fires, the caller must tell it.
    fn fires(&mut self, fault: &Fault) -> bool {
        self.faults.retain(|other| other != fault);
        self.token.draw_device_fault(fault, self.name.own).unwrap_or_else(|error| {
            // An honest answer would be the worse mistake.
            self.troubles.push(format!("the fault {fault} could not be counted or journalled: {error}"));
            true
        })
    }

    /// Whether `lie` is among the faults, and fires.
    fn suffers(&mut self, lie: DeviceLie) -> bool {
        let faults = Vec::from_iter(self.faults.iter().filter(|it| it.device_lie() == Some(lie)).cloned());
        faults.iter().any(|fault| self.fires(fault))
    }

    /// Does the damage of `fault` if it can be done and fires. Returns whether it has.
    fn damage(&mut self, fault: &Fault, draft: &mut Draft, encode: Encode<'_>, max_len: usize) -> bool {
        let Some(damage) = fault.damage() else { return false };
        let fits =
            |it: Draft| (it.bytes.len() <= max_len).then_some(it).ok_or("it is too long to send".into());
        match draft.damaged(damage, encode).and_then(fits) {
            Ok(damaged) if self.fires(fault) => {
                *draft = damaged;
                return true;
            }
            // A fault with a wider aim is for those of the replies that have the member.
            Err(why) if fault.aim() == self.name.own => {
                self.troubles.push(format!("warning: fault {fault} did not fire: {why}"));
                let journalled = self.token.journal_untold(fault, self.name.own, &why);
                self.troubles.extend(journalled.err().map(|error| error.to_string()));
            }
            _ => {}
        }
        false
    }
}

/// A lie with no place does not compile.
fn places(lie: DeviceLie, fault: &Fault) -> &'static [Place] {
    use DeviceLie::*;
    match lie {
        Silence | Delay(_) | Status(_) | HidError(_) => &[Place::Request],
        Quirk(_) => &[Place::Request, Place::Reply],
        Damage if fault.damage().is_some_and(|it| it.message() == fault.aim()) => &[Place::Reply],
        UnsortedKeys => &[Place::Reply],
        Damage | LateReply(_) | StaleReply | PulledOut | OtherChannel | OtherInit | SharedNode => {
            &[Place::Wire]
        }
    }
}
