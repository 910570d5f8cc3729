//! The one kind of key that both methods take: ECDSA on P-256, for the application `ssh:`.

use std::fmt;
use std::str::FromStr;

use openssl::bn::BigNumContext;
use openssl::ec::{EcGroup, EcKey, EcPoint};
use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::pkey::Public;
use ssh_key::public::{EcdsaPublicKey, KeyData, SkEcdsaSha2NistP256};
use ssh_key::{Algorithm, HashAlg};

/// The application that every PostgreSQL assertion is signed for.
pub const APPLICATION: &str = "ssh:";

const KEY_TYPE: &str = "sk-ecdsa-sha2-nistp256@openssh.com";

/// An uncompressed P-256 point as it travels, which may not be on the curve.
pub(crate) type Point = [u8; 65];

/// Why some text or bytes are not a usable public key. The text itself is never quoted, since it
/// may be a secret given by mistake.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum KeyError {
    /// Nothing looks like a key.
    #[error("no OpenSSH public key line found; expected `{KEY_TYPE} AAAA...`")]
    Missing,
    /// There is more than one.
    #[error("found {0} public keys; give one at a time")]
    Several(usize),
    /// It is the other half of the pair.
    #[error("this is a private key; give the public one, from the .pub file")]
    Private,
    /// It is a key of another algorithm.
    #[error("the key's type is {}, but PostgreSQL takes only {KEY_TYPE}", .0.escape_debug())]
    Type(String),
    /// It was made for another application, so its signatures would never verify.
    #[error("the key's application is {0:?}, but PostgreSQL takes only {APPLICATION:?}")]
    Application(String),
    /// The base64 or what it encodes is broken.
    #[error("the key is cut short or damaged ({})", .0.escape_debug())]
    Damaged(String),
    /// The bytes are no point of the curve.
    #[error("the key is not an uncompressed point on P-256")]
    NotOnCurve,
}

/// A public key. It parses from, and displays as, an OpenSSH public key line.
///
/// Parsing skips blank lines, `#` lines, `authorized_keys` options, the comment, and quotes around
/// the whole.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicKey(SkEcdsaSha2NistP256);

impl PublicKey {
    /// Takes the 65-byte uncompressed point.
    pub fn from_point(point: &[u8]) -> Result<Self, KeyError> {
        let point = Point::try_from(point).map_err(|_| KeyError::NotOnCurve)?;
        match (openssl_key(&point), EcdsaPublicKey::from_sec1_bytes(&point)) {
            (Ok(_), Ok(EcdsaPublicKey::NistP256(point))) => {
                Ok(Self(SkEcdsaSha2NistP256::new(point, APPLICATION)))
            }
            _ => Err(KeyError::NotOnCurve),
        }
    }

    /// The 65-byte uncompressed point.
    pub fn point(&self) -> &[u8] {
        self.0.ec_point().as_bytes()
    }

    /// The fingerprint that `ssh-keygen -l` prints.
    pub fn fingerprint(&self) -> String {
        KeyData::from(self.0.clone()).fingerprint(HashAlg::Sha256).to_string()
    }

    fn decode(key_type: &str, base64: &str) -> Result<Self, KeyError> {
        if key_type != KEY_TYPE {
            return Err(KeyError::Type(key_type.to_owned()));
        }
        let parsed = ssh_key::PublicKey::from_openssh(&format!("{key_type} {base64}"))
            .map_err(|error| KeyError::Damaged(error.to_string()))?;
        let key = parsed.key_data().sk_ecdsa_p256().ok_or(KeyError::Missing)?;
        if key.application() != APPLICATION {
            return Err(KeyError::Application(key.application().to_owned()));
        }
        Self::from_point(key.ec_point().as_bytes())
    }
}

impl FromStr for PublicKey {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        if text.contains("PRIVATE KEY-----") {
            return Err(KeyError::Private);
        }
        let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']);
        match lines.filter_map(type_and_base64).collect::<Vec<_>>()[..] {
            [] => Err(KeyError::Missing),
            [(key_type, base64)] => Self::decode(key_type, base64),
            ref several => Err(KeyError::Several(several.len())),
        }
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = ssh_key::PublicKey::from(KeyData::from(self.0.clone()));
        formatter.write_str(&key.to_openssh().map_err(|_| fmt::Error)?)
    }
}

pub(crate) fn p256() -> Result<EcGroup, ErrorStack> {
    EcGroup::from_curve_name(Nid::X9_62_PRIME256V1)
}

/// Fails if `point` is not on the curve.
pub(crate) fn openssl_key(point: &Point) -> Result<EcKey<Public>, ErrorStack> {
    let (group, mut scratch) = (p256()?, BigNumContext::new()?);
    let point = EcPoint::from_bytes(&group, point, &mut scratch)?;
    EcKey::from_public_key(&group, &point)
}

/// The two words of a line that make up its key, if it has one.
fn type_and_base64(line: &str) -> Option<(&str, &str)> {
    let line = unquoted(line.trim());
    if line.starts_with('#') {
        return None;
    }
    let mut words = words(line);
    let key_type = words.by_ref().take(2).find(|word| is_key_type(word))?;
    Some((key_type, words.next().unwrap_or_default()))
}

fn is_key_type(word: &str) -> bool {
    Algorithm::new(word).is_ok_and(|algorithm| !matches!(algorithm, Algorithm::Other(_)))
        || word.ends_with("-cert-v01@openssh.com")
}

fn unquoted(line: &str) -> &str {
    let within = |quote| line.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(line)
}

/// Splits at white space, except inside the double quotes that an option's value may have.
fn words(line: &str) -> impl Iterator<Item = &str> {
    let (mut quoted, mut previous) = (false, ' ');
    line.split(move |character: char| {
        quoted ^= character == '"' && previous != '\\';
        previous = character;
        character.is_whitespace() && !quoted
    })
    .filter(|word| !word.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::vectors;

    fn line() -> String {
        vectors::all()["openssh_public_key"].as_str().unwrap().to_owned()
    }

    #[test]
    fn the_recorded_line_and_point_are_one_key() {
        let key: PublicKey = line().parse().unwrap();
        assert_eq!(key.point(), vectors::bytes(&vectors::all()["public_key"]));
        assert_eq!(key.to_string(), line());
    }

    #[test]
    fn what_surrounds_the_key_is_skipped() {
        let line = line();
        for text in [
            format!("\u{feff}  {line}  a \"comment with ssh-rsa in it\r\n"),
            format!("# ssh-ed25519 AAAA\n\n{line}\n"),
            format!("no-touch-required,command=\"echo \\\" ssh-rsa x\" {line}"),
            format!("'{line}'"),
            format!("\"{line} comment\""),
            line.replace(' ', "\t\u{a0}"),
        ] {
            assert_eq!(text.parse::<PublicKey>().map(|key| key.to_string()), Ok(line.clone()), "{text}");
        }
    }

    #[test]
    fn each_unusable_text_is_named() {
        let line = line();
        let refusal = |text: &str| text.parse::<PublicKey>().unwrap_err();
        assert_eq!(refusal(""), KeyError::Missing);
        assert_eq!(refusal(&format!("{line}\n{line}")), KeyError::Several(2));
        assert_eq!(refusal("-----BEGIN OPENSSH PRIVATE KEY-----"), KeyError::Private);
        assert_eq!(refusal("ssh-ed25519 AAAA"), KeyError::Type("ssh-ed25519".into()));
        assert_eq!(refusal(&line.replace("c3NoOg==", "d2ViOg==")), KeyError::Application("web:".into()));
        assert_eq!(refusal(&line.replace("GHsPeq", "GHsPer")), KeyError::NotOnCurve);
        assert!(matches!(refusal(&line[..100]), KeyError::Damaged(_)));
    }

    #[test]
    fn a_refusal_escapes_what_it_quotes() {
        let refusal = |text: &str| text.parse::<PublicKey>().unwrap_err().to_string();
        // The curve's name, which the decoder quotes.
        assert!(refusal(&line().replace("bmlzdHAyNTY", "bmlzdHAyNQA")).contains("nistp25\\0"));
        assert!(refusal("\x1b-cert-v01@openssh.com AAAA").contains("type is \\u{1b}-cert"));
    }

    proptest! {
        #![proptest_config(vectors::seeded())]

        #[test]
        fn any_comment_leaves_the_key_alone(comment in "[^\r\n]*") {
            let key: PublicKey = format!("{} {comment}", line()).parse().unwrap();
            prop_assert_eq!(key.to_string(), line());
        }
    }
}
