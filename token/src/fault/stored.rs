//! `faults.json`: the faults that every user of the token suffers.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{Effect, Fault, lease};
use crate::store::{Locked, files};
use crate::{Error, Result, Token};

const FILE: &str = "faults.json";
const MAX_STORED: usize = 256;

/// A fault in the token, and when it applies.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct StoredFault {
    /// The fault.
    pub fault: Fault,
    /// How many more signatures pass before it applies.
    #[serde(default)]
    pub after: u32,
    /// How many more signatures it then applies to; `None` is all of them.
    pub times: Option<u32>,
}

impl StoredFault {
    /// Lets this many signatures pass first.
    #[must_use]
    pub fn after(self, after: u32) -> Self {
        Self { after, ..self }
    }

    /// Ends the fault after this many signatures.
    #[must_use]
    pub fn times(self, times: u32) -> Self {
        Self { times: Some(times), ..self }
    }

    /// Whether the next signature suffers it.
    pub fn is_active(&self) -> bool {
        self.after == 0 && !self.is_spent()
    }

    pub(super) fn is_spent(&self) -> bool {
        self.times == Some(0)
    }

    pub(super) fn count_one(&mut self) {
        match self.after.checked_sub(1) {
            Some(after) => self.after = after,
            None => self.times = self.times.map(|times| times.saturating_sub(1)),
        }
    }
}

/// A fault that applies from now on, until it is cleared.
impl From<Fault> for StoredFault {
    fn from(fault: Fault) -> Self {
        Self { fault, after: 0, times: None }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FaultFile {
    pub faults: Vec<StoredFault>,
    /// The user's faults, while a lease has put its own in their place.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub set_aside: Option<Vec<StoredFault>>,
}

impl FaultFile {
    /// Reads the faults in force. Those of a lease whose holder has died are not.
    pub fn read(home: &Path) -> Result<Self> {
        let path = home.join(FILE);
        // Mostly there is no file, and looking for it costs less than failing to open it.
        if matches!(path.try_exists(), Ok(false)) {
            return Ok(Self::default());
        }
        let mut file: Self = files::read_json(&path)?.unwrap_or_default();
        if file.set_aside.is_some() && !lease::is_held(home)? {
            file.put_back();
        }
        Ok(file)
    }

    fn is_unplugged(&self) -> bool {
        self.faults.iter().any(|stored| stored.is_active() && stored.fault.effect == Effect::Unplugged)
    }

    /// A change made during a lease would be undone at its end.
    fn require_no_lease(&self, home: &Path) -> Result<()> {
        if self.set_aside.is_some() { Err(Error::Leased(home.to_owned())) } else { Ok(()) }
    }

    pub fn put_back(&mut self) {
        if let Some(faults) = self.set_aside.take() {
            self.faults = faults;
        }
    }

    pub fn write(&self, folder: &Locked<'_>) -> Result<()> {
        if self.faults.is_empty() && self.set_aside.is_none() {
            return folder.remove_faults();
        }
        folder.replace(&folder.path(FILE), &files::to_json(self))
    }
}

impl Token {
    /// The stored faults, oldest first.
    pub fn stored_faults(&self) -> Result<Vec<StoredFault>> {
        self.identity()?;
        Ok(FaultFile::read(self.home())?.faults)
    }

    /// Stores a fault. Every process that uses the token sees it at its next request.
    pub fn add_fault(&self, fault: impl Into<StoredFault>) -> Result<()> {
        self.add_faults([fault.into()])
    }

    /// Stores several faults in one step, so that no signature falls between them.
    pub fn add_faults(&self, faults: impl IntoIterator<Item = StoredFault>) -> Result<()> {
        self.lock()?.0.update_faults(|file| {
            file.require_no_lease(self.home())?;
            file.faults.retain(|stored| !stored.is_spent());
            file.faults.extend(faults);
            if file.faults.iter().any(StoredFault::is_spent) {
                return Err(Error::BadFault("a fault that applies 0 times would never fire".into()));
            }
            if file.faults.len() > MAX_STORED {
                return Err(Error::BadFault(format!("a token stores at most {MAX_STORED} faults")));
            }
            Ok(())
        })
    }

    /// Removes every stored fault, even if their file is damaged.
    pub fn clear_faults(&self) -> Result<()> {
        let (folder, _) = self.lock()?;
        FaultFile::read(self.home()).unwrap_or_default().require_no_lease(self.home())?;
        folder.remove_faults()
    }

    /// Whether the `unplugged` fault is active. Asking counts as no request.
    pub fn is_unplugged(&self) -> Result<bool> {
        let stored = FaultFile::read(self.home())?.is_unplugged();
        Ok(stored || self.own_faults.iter().any(|fault| fault.effect == Effect::Unplugged))
    }

    /// How often a stored `unplugged` has become active. Asking makes no token.
    pub fn times_unplugged(&self) -> Result<u64> {
        if !self.exists() {
            return Ok(0);
        }
        Ok(self.lock()?.0.read_state()?.times_unplugged)
    }

    /// Whether a change to the file of this name, in the token's folder, can be a change of faults
    /// or a touch. Changes to the others need not wake a device.
    pub fn is_control_file(name: &str) -> bool {
        name == FILE || name == lease::FILE || name.starts_with(crate::touch::PREFIX)
    }
}

impl Locked<'_> {
    pub(super) fn update_faults(&self, change: impl FnOnce(&mut FaultFile) -> Result<()>) -> Result<()> {
        let mut file = FaultFile::read(self.home)?;
        let was_unplugged = file.is_unplugged();
        change(&mut file)?;
        if file.is_unplugged() && !was_unplugged {
            let mut state = self.open_state()?;
            state.state.times_unplugged = state.state.times_unplugged.wrapping_add(1);
            state.save()?;
        }
        file.write(self)
    }

    pub(crate) fn remove_faults(&self) -> Result<()> {
        self.remove(&self.path(FILE))
    }
}
