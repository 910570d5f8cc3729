//! The preload device that `check --client` plugs in for each run.

use std::ffi::OsString;
use std::io::{self, PipeWriter};
use std::thread::{self, JoinHandle};

use anyhow::{Context as _, Result};
use sk_soft_check::driver;
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::Token;
use vhid::{Config, Device, Notice};

use super::preload::Library;
use crate::environment::NODE_VARIABLE;
use crate::output;

pub struct ForCheck {
    token: Token,
    library: Library,
}

struct Plugged {
    variables: Vec<(&'static str, OsString)>,
    /// The device stops when this is closed.
    stopper: PipeWriter,
    server: JoinHandle<Result<(), vhid::Error>>,
}

impl ForCheck {
    /// `None` if this process has the variables of a running device, which `command` is then to use.
    pub fn unless_running(token: &Token, command: &[OsString]) -> Result<Option<Self>> {
        if std::env::var_os(NODE_VARIABLE).is_some_and(|node| !node.is_empty()) {
            return Ok(None);
        }
        if let Some(program) = command.first() {
            super::warn_if_unreachable(program);
        }
        Ok(Some(Self { token: token.clone().quiet(), library: Library::find()? }))
    }

    pub fn plug_in(&self) -> Result<Box<dyn driver::Device>> {
        let mut config = Config::of(&self.token)?;
        config.transport = vhid::Transport::Preload;
        let device = Device::plug_in_with(self.token.clone(), config, |parent| {
            Ok(Box::new(Scratch::within(parent)?))
        })?;
        let variables = super::variables(&self.token, &device, Some(&self.library));
        let (stop, stopper) = io::pipe().context("cannot make a pipe")?;
        let notify = |notice: Notice| {
            if let Notice::Trouble(reason) = notice {
                output::message(reason);
            }
        };
        Ok(Box::new(Plugged {
            variables,
            stopper,
            server: thread::spawn(move || device.serve(stop, notify)),
        }))
    }
}

impl driver::Device for Plugged {
    fn variables(&self) -> Vec<(&'static str, OsString)> {
        self.variables.clone()
    }

    fn unplug(self: Box<Self>) -> Result<()> {
        drop(self.stopper);
        Ok(super::join(self.server)??)
    }
}
