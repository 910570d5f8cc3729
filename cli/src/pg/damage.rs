//! The messages of `pg connect` as trees for the damage mechanism, and their encodings.

use der::asn1::Any;
use der::{Encode as _, Tag};
use fido2tls::client::{Assertion, CertificateDraft, Draft};
use fido2tls::server::Method;
use sk_soft_token::damage::{Damages, Tree};
use sk_soft_token::{Request, Result};

/// The length of a public key, as SASLInitialResponse gives it.
const KEY_LENGTH: [u8; 4] = 65_u32.to_be_bytes();

/// The damage to each message of one login.
#[derive(Default)]
pub struct LoginDamage {
    extension: Damages,
    certificate: Damages,
    initial_response: Damages,
    response: Damages,
}

impl LoginDamage {
    /// Takes what `method` can carry, and fails on damage that could never be done.
    pub fn take(request: &mut Request, method: Method) -> Result<Self> {
        let mut damage = Self::default();
        if method == Method::Fido2Tls {
            damage.extension = request.take_damage("fido2tlsExtension");
            damage.certificate = request.take_damage("fido2tlsCertificate");
        } else {
            damage.initial_response = request.take_damage("saslInitialResponse");
            damage.response = request.take_damage("saslResponse");
        }
        // A value that is set may be the very one that the first sample has.
        damage.try_on_sample(0x5a).or_else(|_| damage.try_on_sample(0x6b))?;
        Ok(damage)
    }

    pub fn is_some(&self) -> bool {
        let all = [&self.extension, &self.certificate, &self.initial_response, &self.response];
        all.iter().any(|damages| damages.first().is_some())
    }

    /// `None` if this message stays honest.
    pub fn to_message(&self, honest: &Draft) -> Result<Option<Vec<u8>>> {
        let apply = |damages: &Damages, tree, encode: fn(&Tree) -> _| {
            damages.first().map(|_| damages.apply(tree, &encode)).transpose()
        };
        match honest {
            Draft::Extension(assertion, challenge) => {
                apply(&self.extension, extension(assertion, challenge), encode_extension)
            }
            Draft::SaslInitialResponse(key) => {
                apply(&self.initial_response, initial_response(key), encode_initial_response)
            }
            Draft::SaslResponse(assertion) => apply(&self.response, response(assertion), concatenate),
        }
    }

    pub fn to_certificate(&self, honest: &CertificateDraft) -> Result<CertificateDraft> {
        self.certificate.apply_to_members(certificate(honest), read_certificate)
    }

    /// The real messages exist only once the key has signed, and the journal has called the damage fired.
    fn try_on_sample(&self, filler: u8) -> Result<()> {
        let (public_key, signature) = ([filler; 65], [filler; 64]);
        let assertion = Assertion { public_key, flags: filler, counter: filler.into(), signature };
        self.to_message(&Draft::Extension(assertion.clone(), [filler; 32]))?;
        self.to_message(&Draft::SaslInitialResponse(public_key))?;
        self.to_message(&Draft::SaslResponse(assertion))?;
        let (validity, extensions) = ([vec![filler; 13], vec![filler; 13]], vec![vec![filler; 64]]);
        self.to_certificate(&CertificateDraft { validity, extensions, signature: signature.into() }).map(drop)
    }
}

fn map<const N: usize>(members: [(&str, Tree); N]) -> Tree {
    Tree::Map(members.into_iter().map(|(name, value)| (name.into(), value)).collect())
}

fn members(tree: &Tree) -> Result<impl Iterator<Item = (&str, &Tree)>, String> {
    let members = tree.as_map().ok_or("that must keep its members")?;
    Ok(members.iter().map(|(name, value)| (name.as_text().unwrap_or_default(), value)))
}

fn concatenate(tree: &Tree) -> Result<Vec<u8>, String> {
    match tree {
        Tree::Bytes(bytes) => Ok(bytes.clone()),
        Tree::Text(text) => Ok(text.clone().into_bytes()),
        Tree::Map(members) => {
            members.iter().try_fold(Vec::new(), |all, (_, it)| Ok([all, concatenate(it)?].concat()))
        }
        _ => Err("this message has no such value; write bytes, such as h'00ff'".into()),
    }
}

/// SEC 1, section 2.3.3.
fn public_key(point: &[u8; 65]) -> Tree {
    map([("form", point[..1].into()), ("x", point[1..33].into()), ("y", point[33..].into())])
}

fn signature(assertion: &Assertion) -> Tree {
    let (r, s) = assertion.signature.split_at(32);
    map([("r", r.into()), ("s", s.into())])
}

/// The counter's `low` is the four bytes that are signed, and its `high` whatever stands before them.
fn extension(assertion: &Assertion, challenge: &[u8]) -> Tree {
    map([
        ("publicKey", public_key(&assertion.public_key)),
        ("flags", vec![assertion.flags].into()),
        (
            "counter",
            map([("high", Tree::Bytes(Vec::new())), ("low", assertion.counter.to_be_bytes()[..].into())]),
        ),
        ("signature", signature(assertion)),
        ("challenge", challenge.into()),
    ])
}

/// A field that `retype` has made an array keeps its content, under the other of the two tags.
fn encode_extension(tree: &Tree) -> Result<Vec<u8>, String> {
    let mut fields = Vec::new();
    for (name, value) in members(tree)? {
        let mut content = match value.as_array() {
            Some(parts) => parts.iter().map(concatenate).collect::<Result<Vec<_>, _>>()?.concat(),
            None => concatenate(value)?,
        };
        let is_counter = name == "counter";
        if let Ok(counter) = content[..].try_into().map(u32::from_be_bytes)
            && is_counter
            && !value.is_bytes()
        {
            content = Any::encode_from(&counter).map_err(|cause| cause.to_string())?.value().to_vec();
        }
        let tag = if is_counter == value.is_array() { Tag::OctetString } else { Tag::Integer };
        fields.push(Any::new(tag, content).map_err(|cause| cause.to_string())?);
    }
    fields.to_der().map_err(|cause| cause.to_string())
}

fn initial_response(key: &[u8; 65]) -> Tree {
    map([("mechanism", "FIDO2".into()), ("length", KEY_LENGTH[..].into()), ("publicKey", public_key(key))])
}

/// A length that is left as it is stays true, whatever becomes of the key.
fn encode_initial_response(tree: &Tree) -> Result<Vec<u8>, String> {
    // Backwards, since the length is that of what follows it.
    let mut rest = Vec::new();
    for (name, value) in Vec::from_iter(members(tree)?).into_iter().rev() {
        let mut bytes = concatenate(value)?;
        match name {
            "mechanism" => bytes.push(0),
            "length" if bytes == KEY_LENGTH => bytes = (rest.len() as u32).to_be_bytes().into(),
            _ => {}
        }
        rest.splice(..0, bytes);
    }
    Ok(rest)
}

fn response(assertion: &Assertion) -> Tree {
    map([
        ("flags", vec![assertion.flags].into()),
        ("counter", assertion.counter.to_be_bytes()[..].into()),
        ("signature", signature(assertion)),
    ])
}

fn certificate(draft: &CertificateDraft) -> Tree {
    let [not_before, not_after] = draft.validity.clone().map(Tree::Bytes);
    map([
        ("validity", map([("notBefore", not_before), ("notAfter", not_after)])),
        ("extension", draft.extensions.concat().into()),
        ("signature", draft.signature.clone().into()),
    ])
}

fn read_certificate(tree: &Tree) -> Result<CertificateDraft, String> {
    let (mut dates, mut extensions, mut signatures) = (Vec::new(), Vec::new(), Vec::new());
    for (name, value) in members(tree)? {
        match (name, value) {
            ("validity", Tree::Text(both)) => dates.extend(both.split('/').map(Vec::from)),
            ("validity", _) => {
                for (_, date) in members(value)? {
                    dates.push(concatenate(date)?);
                }
            }
            ("extension", _) => extensions.push(concatenate(value)?),
            ("signature", _) => signatures.push(concatenate(value)?),
            _ => return Err(format!("a certificate has no place for {name:?}")),
        }
    }
    match (dates.try_into(), <[_; 1]>::try_from(signatures)) {
        (Ok(validity), Ok([signature])) => Ok(CertificateDraft { validity, extensions, signature }),
        _ => Err("OpenSSL sends no certificate that has not just two dates and one signature".into()),
    }
}
