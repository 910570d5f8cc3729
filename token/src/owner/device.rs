//! What the device asks of the token for the faults that it tells by itself.
//!
//! Only the device can see whether such a fault applies to a message. So it looks at them all, and draws
//! those that do, one by one.

use super::Token;
use crate::store::FaultFile;
use crate::{Fault, JournalEntry, Result};

#[doc(hidden)]
impl Token {
    /// The device's faults, each once, with those that are still waiting.
    pub fn device_faults(&self) -> Result<Vec<Fault>> {
        let stored = FaultFile::read(self.home())?.faults.into_iter().map(|stored| stored.fault);
        let mut faults = Vec::new();
        for fault in stored.chain(self.unstored_faults(None)?).filter(|it| it.device_lie().is_some()) {
            faults = Fault::joined(&faults, &[fault]);
        }
        Ok(faults)
    }

    /// Counts a `command` that `fault` applies to, and returns whether it suffers that. If so, the fault has
    /// fired, and the caller must tell it.
    pub fn draw_device_fault(&self, fault: &Fault, command: &str) -> Result<bool> {
        let Some(folder) = self.lock_if_made()? else { return Ok(self.own_faults.contains(fault)) };
        let mut file = FaultFile::read(self.home())?;
        let mut fires = self.unstored_faults(Some(&folder))?.contains(fault);
        let before = file.faults.clone();
        for stored in file.faults.iter_mut().filter(|stored| stored.fault == *fault) {
            fires |= stored.is_active();
            stored.count_one();
        }
        if file.faults != before {
            file.faults.retain(|stored| !stored.is_spent());
            file.write(&folder)?;
        }
        if fires {
            folder
                .append_to_journal(&mut JournalEntry { faults: vec![fault.to_string()], ..entry(command) })?;
        }
        Ok(fires)
    }

    /// Journals that the reply to `command` could not carry `fault`. That counts against none.
    pub fn journal_untold(&self, fault: &Fault, command: &str, why: &str) -> Result<()> {
        let mut entry =
            JournalEntry { not_fired: vec![fault.to_string()], reason: Some(why.into()), ..entry(command) };
        self.lock_if_made()?.map_or(Ok(()), |folder| folder.append_to_journal(&mut entry))
    }
}

fn entry(command: &str) -> JournalEntry {
    JournalEntry::new("ctap2", &format!("reply:{command}"))
}
