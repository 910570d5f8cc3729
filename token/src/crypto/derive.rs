//! Derives every key from one secret, which is what makes a seeded token repeat itself.

use hkdf::Hkdf;
use serde::{Deserialize, Serialize};
use sha2::Sha256;
use zeroize::{Zeroize, Zeroizing};

/// 32 bytes that are wiped when dropped and have no `Debug` form.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Secret(#[serde(with = "hex")] pub [u8; 32]);

impl Secret {
    pub fn random() -> Self {
        use rand::TryRng as _;
        let mut secret = Self([0; 32]);
        // The thread's generator would leave state in the host, and repeat itself after a fork.
        rand::rngs::SysRng.try_fill_bytes(&mut secret.0).expect("the system has a random source");
        secret
    }

    pub fn from_seed(seed: &[u8]) -> Self {
        Self(hkdf(seed, "seed", &[]))
    }

    /// HKDF-SHA-256. Purposes are part of the token format: changing one loses users' keys.
    pub fn derive(&self, purpose: &str, context: &[&[u8]]) -> Self {
        Self(hkdf(&self.0, purpose, context))
    }

    /// As [`derive`](Self::derive), for any length up to 8,160 bytes.
    pub fn expand<const N: usize>(&self, purpose: &str, context: &[&[u8]]) -> Zeroizing<[u8; N]> {
        Zeroizing::new(hkdf(&self.0, purpose, context))
    }
}

impl Drop for Secret {
    fn drop(&mut self) {
        self.0.zeroize();
    }
}

fn hkdf<const N: usize>(input: &[u8], purpose: &str, context: &[&[u8]]) -> [u8; N] {
    let mut output = [0; N];
    Hkdf::<Sha256>::new(Some(purpose.as_bytes()), input)
        .expand_multi_info(context, &mut output)
        .expect("every length here is within HKDF's limit");
    output
}
