//! The faults of the USB device: of its replies, its packets, and the other programs that use it.

use super::common::time;
use super::{Value, device_trials as trials, number};
use crate::fault::device::{ANY, DeviceLie, Quirk, command_names, commands};
use crate::fault::{Effect, FaultKind};

/// What the rows' values may be. They share it, so that the provider holds the list of commands once.
const RANGE: &str = concat!(
    "any N as a byte (for U2F's status, two), HEX as pairs of digits, TIME with a unit and at most 1h, and \
     COMMAND as any, ",
    commands!()
);

const COMMAND: Value = Value { placeholder: "COMMAND", range: RANGE };
const STATUS: Value = Value { placeholder: "COMMAND:N[:HEX]", range: RANGE };
const ERROR: Value = Value { placeholder: "COMMAND:N", range: RANGE };
const TIME: Value = Value { placeholder: "COMMAND:TIME", range: RANGE };
const ANY_TIME: Value = Value { placeholder: "COMMAND[:TIME]", range: RANGE };
const QUIRK: Value = Value { placeholder: "NAME", range: Quirk::NAMES };

pub(super) const ROWS: &[FaultKind] = &[
    FaultKind::verbatim("status", "this status, and these bytes, for that command", STATUS, status)
        .testing_clients(trials::STATUS),
    FaultKind::verbatim("hid-error", "this CTAPHID error for that command", ERROR, |text| {
        aimed(text, |rest| number(rest?).map(DeviceLie::HidError))
    })
    .testing_clients(trials::HID_ERROR),
    FaultKind::verbatim("silence", "no reply", COMMAND, |text| only_aimed(text, DeviceLie::Silence))
        .testing_clients(trials::SILENCE),
    FaultKind::verbatim("delay", "keepalives for this long, and then the reply", TIME, |text| {
        aimed(text, |rest| time(rest?).map(DeviceLie::Delay))
    })
    .testing_clients(trials::DELAY),
    FaultKind::verbatim("late-reply", "the reply when it speaks again, or after TIME", ANY_TIME, |text| {
        aimed(text, |rest| match rest {
            Some(limit) => Some(DeviceLie::LateReply(Some(time(limit)?))),
            None => Some(DeviceLie::LateReply(None)),
        })
    })
    .testing_clients(trials::LATE_REPLY),
    FaultKind::verbatim("stale-reply", "first the key's previous reply again", COMMAND, |text| {
        only_aimed(text, DeviceLie::StaleReply)
    })
    .testing_clients(trials::STALE_REPLY),
    FaultKind::verbatim("pulled-out", "half of the reply, and then a replug", COMMAND, |text| {
        only_aimed(text, DeviceLie::PulledOut)
    })
    .testing_clients(trials::PULLED_OUT),
    FaultKind::verbatim("unsorted-keys", "a reply with its maps in reverse order", COMMAND, |text| {
        only_aimed(text, DeviceLie::UnsortedKeys)
    })
    .testing_clients(trials::UNSORTED_KEYS),
    FaultKind::verbatim("other-channel", "first a reply on another program's channel", COMMAND, |text| {
        only_aimed(text, DeviceLie::OtherChannel)
    })
    .testing_clients(trials::OTHER_CHANNEL),
    FaultKind::verbatim("other-init", "first the reply to another program's INIT", COMMAND, |text| {
        only_aimed(text, DeviceLie::OtherInit)
    })
    .testing_clients(trials::OTHER_INIT),
    FaultKind::bare(
        "shared-node",
        "the replies to every program that has the node open",
        Effect::Device(DeviceLie::SharedNode),
    ),
    FaultKind::valued("quirk", "a habit of real keys", QUIRK, None, |text| {
        Quirk::named(text).map(|quirk| Effect::Device(DeviceLie::Quirk(quirk)))
    })
    .testing_clients(trials::QUIRK),
];

/// Reads `COMMAND` or `COMMAND:REST`. `lie` is given the rest.
fn aimed(text: &str, lie: impl FnOnce(Option<&str>) -> Option<DeviceLie>) -> Option<Effect> {
    let (command, rest) = text.split_once(':').map_or((text, None), |(command, rest)| (command, Some(rest)));
    is_command(command.trim()).then(|| lie(rest.map(str::trim)))?.map(Effect::Device)
}

fn only_aimed(text: &str, lie: DeviceLie) -> Option<Effect> {
    aimed(text, |rest| rest.is_none().then_some(lie))
}

fn is_command(text: &str) -> bool {
    command_names().chain([ANY]).any(|name| name.eq_ignore_ascii_case(text))
}

fn status(text: &str) -> Option<Effect> {
    /// What fits in one message, with a status word (CTAP 2.1, section 11.2.4).
    const MAX_DATA: usize = 7607;
    let is_u2f = text.get(..3).is_some_and(|start| start.eq_ignore_ascii_case("u2f"));
    aimed(text, |rest| {
        let (status, data) = rest?.split_once(':').unwrap_or((rest?, ""));
        hex::decode(data.trim()).ok().filter(|data| data.len() <= MAX_DATA)?;
        number(status.trim()).filter(|&status| is_u2f || status <= 0xff).map(DeviceLie::Status)
    })
}
