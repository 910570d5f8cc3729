//! The lies that come before a command runs, or in its place.

use std::time::Duration;

use sk_soft_token::device::DeviceLie;

use super::quirks::{Asked, Reading};
use super::{Exchange, Place};
use crate::cbor;
use crate::hid::packet::command;

/// How long a command waits before it runs.
pub enum Stall {
    For(Duration),
    Forever,
}

impl Exchange {
    /// Draws silence, or else the latest delay.
    pub fn stall(&mut self) -> Option<Stall> {
        if self.suffers(DeviceLie::Silence) {
            return Some(Stall::Forever);
        }
        self.lies(Place::Request).into_iter().rev().find_map(|(lie, fault)| match lie {
            DeviceLie::Delay(time) if self.fires(&fault) => Some(Stall::For(time)),
            _ => None,
        })
    }

    /// The command and payload of a reply that takes the command's place, by the latest fault that gives one.
    /// Without one, `payload` is left as the key reads it.
    pub fn intercept(&mut self, command: u8, payload: &mut Vec<u8>) -> Option<(u8, Vec<u8>)> {
        let (token, mut parameters) = (self.token.clone(), self.parameters.clone());
        let mut misreadings = Vec::new();
        for (lie, fault) in self.lies(Place::Request).into_iter().rev() {
            let refusal = match (lie, command) {
                (DeviceLie::HidError(code), _) => (command::ERROR, vec![code]),
                (DeviceLie::Status(status), command::CBOR) => {
                    (command, [vec![status as u8], fault.reply_data()].concat())
                }
                (DeviceLie::Status(word), command::MSG) => {
                    (command, [fault.reply_data(), word.to_be_bytes().into()].concat())
                }
                (DeviceLie::Quirk(quirk), command::CBOR) => {
                    match Asked::new(&token, self.name, &parameters).read(quirk, payload.len()) {
                        Some(Reading::Refuses(status)) => (command, vec![status as u8]),
                        Some(Reading::Takes(_)) => {
                            misreadings.push((quirk, fault));
                            continue;
                        }
                        None => continue,
                    }
                }
                _ => continue,
            };
            if self.fires(&fault) {
                return Some(refusal);
            }
        }
        // Only now is it sure that the command will run.
        for (quirk, fault) in misreadings {
            let reading = Asked::new(&token, self.name, &parameters).read(quirk, payload.len());
            if let Some(Reading::Takes(misread)) = reading
                && self.fires(&fault)
            {
                payload.splice(1.., cbor::encode(&misread));
                parameters = misread;
            }
        }
        None
    }
}
