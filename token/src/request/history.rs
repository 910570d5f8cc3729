//! What a right server holds for each credential, which the lies that go back must know.
//!
//! A credential has one record, and one more for each server that a client has named, as `pg connect`
//! does. The state's `last_honest` counts as part of its credential's record, and moves there only when
//! another credential logs in. So the honest logins of one key write nothing but the state.

use serde::{Deserialize, Serialize};

use crate::credential::Statement;
use crate::store::{FaultFile, Locked, Slot, State};
use crate::{Credential, Result};

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    /// The counter of the registration, or of the latest login that was sound.
    counter: u32,
    /// Whether no server was told of the registration's counter, and there has been no login.
    is_unreported: bool,
    /// A counter that a lie has jumped ahead to, until the real one catches up.
    jump: u32,
    last_honest: Option<Statement>,
    /// The counter to assume of a named server that has no record. No server that has seen a login holds less.
    elsewhere: u32,
    /// The only named server so far. It may come back under another name, so `elsewhere` follows it.
    only_server: Option<String>,
}

/// A login that a right server takes.
#[derive(Clone, Copy)]
pub(super) enum Taken<'a> {
    Honest(&'a Statement),
    /// Its faults leave it valid, and it has the real counter.
    Sound(u32),
    /// The same with a counter that a fault has chosen, which is above the server's.
    Jump(u32),
}

impl Record {
    fn take(&mut self, login: Taken<'_>) {
        self.counter = match login {
            Taken::Honest(statement) => self.last_honest.insert(statement.clone()).counter,
            Taken::Sound(counter) => counter,
            Taken::Jump(counter) => {
                self.jump = counter;
                counter
            }
        };
        if self.counter > self.jump {
            self.jump = 0;
        }
        self.is_unreported = false;
    }

    /// The same for the credential's own record, which sees the logins at every `server`.
    fn take_at(&mut self, login: Taken<'_>, server: Option<&str>) {
        self.take(login);
        let follows = server.is_none() || self.elsewhere == 0 || self.only_server.as_deref() == server;
        if follows && !matches!(login, Taken::Jump(_)) {
            self.elsewhere = self.counter;
        }
        self.only_server = server.filter(|_| follows).map(str::to_owned);
    }
}

/// The history of one credential at one server.
pub(super) struct History<'a> {
    folder: &'a Locked<'a>,
    state: &'a State,
    id: &'a [u8],
    has_counter: bool,
    server: Option<&'a str>,
}

impl<'a> History<'a> {
    /// The stand-in of `unregistered-key` has the history of the key that it stands for.
    pub fn of(
        credential: &'a Credential,
        server: Option<&'a str>,
        folder: &'a Locked<'a>,
        state: &'a State,
    ) -> Self {
        let id = &credential.id()[usize::from(credential.is_unregistered)..];
        Self { folder, state, id, has_counter: !credential.traits.no_counter, server }
    }

    /// Starts the history of a new credential. A passkey server is told of its `counter`, and no other is.
    pub fn begin(
        folder: &Locked<'_>,
        credential: &Credential,
        counter: u32,
        is_reported: bool,
    ) -> Result<()> {
        let record = Record { counter, is_unreported: !is_reported, ..Record::default() };
        folder.remember(&slot(folder, credential.id(), None), &record)
    }

    /// The counter that a right server holds, or `None` if the record is gone.
    pub fn stored_counter(&self) -> Result<Option<u32>> {
        let record = match (self.server_record()?, self.own_record()?) {
            (Some(record), _) => record,
            // A token's only key is as far as the real counter, which the owner may have set to a server's.
            (None, own) if self.state.keys_made <= 1 && own.as_ref().is_none_or(|own| own.is_unreported) => {
                return Ok(Some(self.state.counter));
            }
            (None, None) => return Ok((!self.has_counter || self.state.counter == 0).then_some(0)),
            (None, Some(own)) if self.server.is_some() => return Ok(Some(own.elsewhere)),
            (None, Some(own)) => own,
        };
        // `check` sees its honest logins get in, so its server does not hold a jump from before them.
        Ok(Some(if is_checked(self.folder)? { record.counter } else { record.counter.max(record.jump) }))
    }

    /// The last honest assertion at this server, or failing that at any.
    pub fn last_honest(&self) -> Result<Option<Statement>> {
        match self.server_record()?.and_then(|record| record.last_honest) {
            None => Ok(self.own_record()?.and_then(|record| record.last_honest)),
            found => Ok(found),
        }
    }

    /// The assertion to replay. Under `check`, a new key replays that of the run before.
    pub fn to_replay(&self) -> Result<Option<Statement>> {
        match self.last_honest()? {
            None if is_checked(self.folder)? => Ok(self.state.last_honest.clone()),
            found => Ok(found),
        }
    }

    /// Whether no credential of the token has logged in honestly.
    pub fn is_first_login(&self) -> bool {
        self.state.last_honest.is_none()
    }

    /// Notes a login. The caller then makes an honest one the state's `last_honest`.
    pub fn note(&self, login: Taken<'_>) -> Result<()> {
        if matches!(login, Taken::Honest(_)) {
            self.make_room()?;
            if self.server.is_none() {
                return Ok(());
            }
        }
        if self.server.is_some() {
            let mut record = self.server_record()?.unwrap_or_default();
            record.take(login);
            self.folder.remember(&slot(self.folder, self.id, self.server), &record)?;
        }
        let mut record = self.own_record()?.unwrap_or_default();
        record.take_at(login, self.server);
        self.folder.remember(&slot(self.folder, self.id, None), &record)
    }

    /// Makes `statement` all that a new server knows. The caller then makes it the state's `last_honest`.
    pub fn restart(&self, statement: &Statement) -> Result<()> {
        self.make_room()?;
        let mut record = Record::default();
        record.take_at(Taken::Honest(statement), None);
        self.folder.remember(&slot(self.folder, self.id, None), &record)
    }

    /// Moves another credential's assertion from the state to its record.
    fn make_room(&self) -> Result<()> {
        let Some(last) = self.state.last_honest.as_ref().filter(|last| last.key != self.id) else {
            return Ok(());
        };
        let record = Self { id: &last.key, ..*self }.own_record()?;
        self.folder.remember(&slot(self.folder, &last.key, None), &record)
    }

    fn own_record(&self) -> Result<Option<Record>> {
        let mut record: Option<Record> = self.folder.recall(&slot(self.folder, self.id, None))?;
        if let Some(last) = self.state.last_honest.as_ref().filter(|last| last.key == self.id) {
            let record = record.get_or_insert_default();
            if record.last_honest.as_ref() != Some(last) {
                record.take_at(Taken::Honest(last), None);
            }
        }
        Ok(record)
    }

    fn server_record(&self) -> Result<Option<Record>> {
        if self.server.is_none() {
            return Ok(None);
        }
        self.folder.recall(&slot(self.folder, self.id, self.server))
    }
}

/// Whether `check` controls the faults. All its logins go to one server, though each may have a new key.
pub(super) fn is_checked(folder: &Locked<'_>) -> Result<bool> {
    Ok(FaultFile::read(folder.home)?.set_aside.is_some())
}

fn slot(folder: &Locked<'_>, id: &[u8], server: Option<&str>) -> Slot {
    Slot::in_history(folder.home, &[b"counter", id, server.unwrap_or_default().as_bytes()])
}
