//! `device`: plugs the token in as a USB security key.

use std::ffi::OsString;
use std::io::{self, PipeReader};
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::thread;

use anyhow::{Context as _, Result, anyhow};
use clap::{Args, ValueEnum};
use sk_soft_token::{Token, environment};
use vhid::{Config, Device, Notice};

use crate::output;
use crate::process::{self, Exit, Signals};

/// The variable in which CMD finds the node.
const NODE_VARIABLE: &str = "SK_SOFT_DEVICE";

/// Plug the token in as a CTAP 2.1 and U2F device
///
/// Prints the node's path once it answers, and again after each replug, and runs until it is
/// stopped. With a command, it lasts as long as that, which finds the path in SK_SOFT_DEVICE.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft device --transport pty -- sh -c 'fido2-token -I \"$SK_SOFT_DEVICE\"'
  sk-soft device --profile yubikey5 -- ykman info
  sk-soft device --builtin-uv -- ./browser-tests.sh")]
pub struct Plug {
    /// How clients reach the device
    #[arg(long, value_enum, default_value_t = Transport::Uhid)]
    transport: Transport,
    /// Who the device says it is
    #[arg(long, value_enum, default_value_t = Profile::Generic)]
    profile: Profile,
    /// Verify the user without a PIN, like a key with a fingerprint reader
    #[arg(long)]
    builtin_uv: bool,
    /// How the device vouches for new credentials
    #[arg(long, value_enum, default_value_t = Attestation::Packed)]
    attestation: Attestation,
    /// A command to run while the device is plugged in, and its arguments
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    /// A hidraw node that every client finds; needs /dev/uhid
    Uhid,
    /// A pseudo-terminal for clients that take a path; needs no privilege
    Pty,
}

#[derive(Clone, Copy, ValueEnum)]
enum Profile {
    /// sk-soft under its own name
    Generic,
    /// A YubiKey 5 with firmware 5.7, in all but its attestation certificate
    Yubikey5,
}

#[derive(Clone, Copy, ValueEnum)]
enum Attestation {
    /// Format "packed", with a test certificate
    Packed,
    /// Format "packed", signed by the credential itself
    #[value(name = "self")]
    SelfSigned,
    /// Format "none"
    None,
}

impl Plug {
    pub fn run(self, token: Token) -> Result<Exit> {
        let token = token.with_faults(environment::faults()?);
        let signals = Signals::catch()?;
        let device = Device::plug_in(token.clone(), self.config())?;
        let (stop, stopper) = io::pipe().context("cannot make a pipe")?;

        if self.command.is_empty() {
            let waiter = thread::spawn(move || {
                let _stops_the_device = stopper;
                signals.wait()
            });
            serve(device, stop, true)?;
            return join(waiter);
        }
        let mut command = process::command(&self.command)?;
        command.env(environment::HOME, token.home()).env(NODE_VARIABLE, device.path());
        command.env(crate::environment::SIGNER, "device");
        let server = thread::spawn(move || serve(device, stop, false));
        let exit = signals.run(&mut command);
        drop(stopper);
        join(server)??;
        exit
    }

    fn config(&self) -> Config {
        let mut config = Config::default();
        config.transport = match self.transport {
            Transport::Uhid => vhid::Transport::Uhid,
            Transport::Pty => vhid::Transport::Pty,
        };
        config.profile = match self.profile {
            Profile::Generic => vhid::Profile::Generic,
            Profile::Yubikey5 => vhid::Profile::Yubikey5,
        };
        config.attestation = match self.attestation {
            Attestation::Packed => vhid::Attestation::Packed,
            Attestation::SelfSigned => vhid::Attestation::SelfSigned,
            Attestation::None => vhid::Attestation::None,
        };
        config.builtin_uv = self.builtin_uv;
        config
    }
}

/// Runs the device and reports on it. Paths go to stdout if `owns_stdout`, that is without a CMD.
fn serve(device: Device, stop: PipeReader, owns_stdout: bool) -> Result<()> {
    let notify = |notice: Notice| match notice {
        Notice::PluggedIn(path) if owns_stdout => print_path(path),
        Notice::Unplugged => output::message("the device is unplugged until that fault is cleared"),
        Notice::Trouble(reason) => output::message(reason),
        _ => {}
    };
    notify(if device.is_plugged_in() { Notice::PluggedIn(device.path()) } else { Notice::Unplugged });
    Ok(device.serve(stop, notify)?)
}

/// A reader that has taken the first line and left is no reason to stop.
fn print_path(path: &Path) {
    let _ = output::raw_line(&[path.as_os_str().as_bytes()]);
}

fn join<T>(thread: thread::JoinHandle<T>) -> Result<T> {
    thread.join().map_err(|_| anyhow!("a thread of the device has panicked"))
}
