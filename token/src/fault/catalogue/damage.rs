//! The one row for malformed messages, and the messages that it can name.

use super::{Value, device_trials};
use crate::damage::Damage;
use crate::fault::Client::{Agent, AgentWebauthn, Fido2Tls, Sasl, Webauthn};
use crate::fault::Premise::{Es256, SshAgent, SshEcdsa, WebOrigin};
use crate::fault::Step::*;
use crate::fault::When::{self, Both, Login, Registration};
use crate::fault::device::{ANY, DeviceLie, KEEPALIVE, PACKETS, command_names};
use crate::fault::{ClientLie, Effect, FaultKind, Trial};

const BY_CLIENT: Effect = Effect::Client(ClientLie::Damage);
const BY_DEVICE: Effect = Effect::Device(DeviceLie::Damage);

/// Each message's name, who builds it, and at which ceremonies. Besides, each of the device's commands
/// names its reply.
const MESSAGES: [(&str, Effect, When); 12] = [
    ("credential", BY_CLIENT, Both),
    ("clientData", BY_CLIENT, Both),
    ("attestationObject", BY_CLIENT, Registration),
    ("sshSignature", BY_CLIENT, Login),
    ("fido2tlsExtension", BY_CLIENT, Login),
    ("fido2tlsCertificate", BY_CLIENT, Login),
    ("saslInitialResponse", BY_CLIENT, Login),
    ("saslResponse", BY_CLIENT, Login),
    ("authData", Effect::Damage, Both),
    ("coseKey", Effect::Damage, Registration),
    (PACKETS, BY_DEVICE, Login),
    (KEEPALIVE, BY_DEVICE, Login),
];

const DAMAGE: Value = Value {
    placeholder: "VERB:PATH",
    range: "drop:PATH, empty:PATH, retype:PATH, cut:PATH[=N], grow:PATH[=N], repeat:PATH, set:PATH=VALUE or \
            add:PATH=VALUE, and a path such as clientData.challenge, which starts with credential, \
            clientData, attestationObject, authData, coseKey, sshSignature, fido2tlsExtension, \
            fido2tlsCertificate, saslInitialResponse or saslResponse, or for the device with \
            COMMAND, packets.COMMAND or keepalive.COMMAND, such as getInfo.versions",
};

const SHORT: &str = "Authenticator data that ends too soon is taken for whole.";
const UNUSABLE: &str = "No step asks whether the key suits its algorithm, but such a key may never log in.";
const TOKEN_BINDING: &str =
    "Level 3 only reserves tokenBinding, but FIDO's suite wants a malformed one refused.";

fn message(damage: Damage<'_>) -> Option<(&'static str, Effect, When)> {
    let replies = command_names().map(|name| (name, BY_DEVICE, Login));
    let found = MESSAGES.into_iter().chain(replies).find(|(name, ..)| *name == damage.message())?;
    if [PACKETS, KEEPALIVE].contains(&found.0) {
        let aim = damage.path.split('.').nth(1)?;
        command_names().chain([ANY]).find(|name| *name == aim)?;
    }
    Some(found)
}

/// The ceremonies that have the damaged message.
pub(in crate::fault) fn ceremonies(damage: Damage<'_>) -> Option<When> {
    message(damage).map(|(_, _, when)| when)
}

const fn rare(trial: Trial, damage: &'static str, when: When) -> Trial {
    trial.with(damage).for_passkeys(when).rare()
}

const fn odd_key(damage: &'static str, note: &'static str) -> Trial {
    rare(Trial::policy(WellFormed, note), damage, Registration)
}

const fn broken_ssh(damage: &'static str) -> Trial {
    Trial::refuse(Signature, "A signature that cannot be read or verified passes, so anyone can log in.")
        .same_flaw_as(&["bad-signature"])
        .with(damage)
        .given(&[SshAgent])
        .rare()
}

const fn odd_ssh(damage: &'static str) -> Trial {
    Trial::policy(Signature, "OpenSSH refuses it, but the signature in it is valid.")
        .with(damage)
        .given(&[SshAgent])
        .rare()
}

/// `check` makes its other cases from the members of the honest messages.
pub(super) const ROW: FaultKind =
    FaultKind::verbatim("damage", "a message with one member malformed", DAMAGE, |text| {
        Damage::parse(text).and_then(message).map(|(_, effect, _)| effect)
    })
    .told_by(&[Webauthn, Agent, AgentWebauthn, Fido2Tls, Sasl])
    .at(Both)
    .testing_clients(device_trials::DAMAGE)
    .testing(&[
        rare(
            Trial::refuse(
                CeremonyType,
                "Any type passes but the other ceremony's: compare it with the right one.",
            )
            .same_flaw_as(&["wrong-type", "create:wrong-type"]),
            "set:clientData.type=webauthn.unknown",
            Both,
        ),
        rare(
            Trial::policy(Origin, "A page that names a top origin is in a frame, whatever crossOrigin says.")
                .given(&[WebOrigin]),
            "add:clientData.topOrigin=https://other.test",
            Both,
        ),
        rare(Trial::policy(WellFormed, TOKEN_BINDING), "add:clientData.tokenBinding=1", Both),
        rare(Trial::policy(WellFormed, TOKEN_BINDING), "add:clientData.tokenBinding={}", Both),
        rare(
            Trial::policy(WellFormed, TOKEN_BINDING),
            r#"add:clientData.tokenBinding={"status":"unknown"}"#,
            Both,
        ),
        rare(Trial::refuse(WellFormed, SHORT), "empty:authData", Both),
        rare(Trial::refuse(WellFormed, SHORT), "cut:authData", Both),
        rare(Trial::refuse(WellFormed, SHORT), "drop:authData.attestedCredentialData", Registration),
        rare(
            Trial::policy(
                RelyingParty,
                "The client says that the AppID signed, and the hash is the RP ID's.",
            ),
            "add:credential.clientExtensionResults.appid=true",
            Login,
        ),
        rare(
            Trial::accept(Shapes, "A client that knows no transports sends an empty list, and is refused."),
            "empty:credential.response.transports",
            Registration,
        ),
        rare(
            Trial::policy(
                WellFormed,
                "Neither id nor rawId is there, but the authenticator data has the id.",
            ),
            "set:credential.rawId=null",
            Registration,
        )
        .after("create:damage=set:credential.id=null"),
        broken_ssh("empty:sshSignature.signature"),
        broken_ssh("cut:sshSignature.signature"),
        broken_ssh("empty:sshSignature.signature.r").given(&[SshAgent, SshEcdsa]),
        broken_ssh("grow:sshSignature.signature.r=40").given(&[SshAgent, SshEcdsa]),
        broken_ssh("empty:sshSignature.signature.s").given(&[SshAgent, SshEcdsa]),
        broken_ssh("grow:sshSignature.signature.s=40").given(&[SshAgent, SshEcdsa]),
        broken_ssh("drop:sshSignature.flags"),
        broken_ssh("set:sshSignature.flags=h'07'"),
        broken_ssh("drop:sshSignature.counter"),
        broken_ssh("cut:sshSignature.counter"),
        odd_ssh("set:sshSignature.type=ssh-ed25519"),
        odd_ssh("empty:sshSignature.type"),
        odd_ssh("grow:sshSignature.type"),
        odd_ssh("add:sshSignature.signature.t=h'01'").given(&[SshAgent, SshEcdsa]),
        odd_ssh("grow:sshSignature"),
        odd_key("set:coseKey.alg=-8", UNUSABLE).given(&[Es256]),
        odd_key("set:coseKey.kty=1", UNUSABLE).given(&[Es256]),
        odd_key("set:coseKey.crv=2", UNUSABLE).given(&[Es256]),
        odd_key("set:coseKey.crv=0", UNUSABLE).given(&[Es256]),
        odd_key("set:coseKey.crv=null", UNUSABLE).after("create:alg=ed25519"),
        odd_key("set:coseKey.crv=7", UNUSABLE).after("create:alg=ed25519").in_format("self"),
        odd_key("set:coseKey.x=null", UNUSABLE).after("create:alg=ed25519"),
        odd_key("set:coseKey.n=null", UNUSABLE).after("create:alg=rs256"),
        odd_key("set:coseKey.e=null", UNUSABLE).after("create:alg=rs256"),
        // {kty: AKP, alg: ML-DSA-44, pub: h''}
        odd_key("set:coseKey=h'a3010703382f2040'", "An ML-DSA key of no bytes can never log in."),
        odd_key(
            "empty:authData.attestedCredentialData.credentialId",
            "No step refuses an id of no bytes, but no key has one.",
        ),
        odd_key("set:coseKey.y=true", "A compressed point is against the rules (WebAuthn 5.8.5).")
            .given(&[Es256]),
        odd_key("add:coseKey.key_ops=[2]", "It is against the rules, but real keys have sent key_ops."),
        odd_key(
            "set:coseKey.kty=EC2",
            "It is against the rules, but real keys have sent their type as text.",
        )
        .given(&[Es256]),
    ]);
