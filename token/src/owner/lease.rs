//! Borrows the token's stored faults in a way that gives them back even after `kill -9`.

use std::time::Duration;

use super::Token;
use crate::store::faults::{FaultFile, LEASE_FILE};
use crate::store::files::FileLock;
use crate::{Error, Fault, Result, StoredFault};

/// Long enough to outlast a reader that is testing the lock.
const PATIENCE: Duration = Duration::from_millis(500);

/// Sole control of a token's stored faults. The earlier ones are back, with their counts, as soon
/// as this is dropped or its process dies.
#[derive(Debug)]
pub struct FaultLease {
    token: Token,
    _lock: FileLock,
}

impl Token {
    /// Sets the stored faults aside.
    pub fn lease_faults(&self) -> Result<FaultLease> {
        let (folder, _) = self.lock()?;
        // Read first: once the lock is ours, a dead holder's faults would look live.
        let mut file = FaultFile::read(self.home())?;
        let path = folder.path(LEASE_FILE);
        let lock = folder
            .open_or_create(&path)
            .and_then(|file| FileLock::acquire(file, PATIENCE))
            .map_err(Error::io("lock", &path))?
            .ok_or_else(|| Error::Leased(self.home().to_owned()))?;
        file.put_back();
        file.set_aside = Some(std::mem::take(&mut file.faults));
        file.write(&folder)?;
        Ok(FaultLease { token: self.clone(), _lock: lock })
    }
}

impl FaultLease {
    /// Makes `fault` the only stored fault, or leaves none.
    pub fn set(&self, fault: Option<&Fault>) -> Result<()> {
        self.set_all(fault.map_or(&[], std::slice::from_ref))
    }

    /// Makes `faults` the only stored faults.
    pub fn set_all(&self, faults: &[Fault]) -> Result<()> {
        self.set_stored(faults.iter().cloned().map(Into::into).collect())
    }

    /// The same, for faults with counts.
    #[doc(hidden)]
    pub fn set_stored(&self, faults: Vec<StoredFault>) -> Result<()> {
        self.token.lock()?.0.update_faults(|file| {
            file.faults = faults;
            Ok(())
        })
    }

    /// Gives every ECDSA signature the r of `shape`, such as `low-r`, unless a fault asks for another.
    /// They stay honest, so a verifier that fails on the other shape can be judged in all else.
    pub fn set_usual_shape(&self, shape: &Fault) -> Result<()> {
        self.token.lock()?.0.update_faults(|file| {
            file.usual_shape = Some(shape.clone());
            Ok(())
        })
    }

    fn release(&self) -> Result<()> {
        let Some(folder) = self.token.lock_if_made()? else { return Ok(()) };
        let mut file = FaultFile::read(folder.home)?;
        file.put_back();
        file.write(&folder)?;
        folder.remove(&folder.path(LEASE_FILE))
    }
}

impl Drop for FaultLease {
    fn drop(&mut self) {
        // If this fails, readers find the lock free and put the faults back themselves.
        let _ = self.release();
    }
}
