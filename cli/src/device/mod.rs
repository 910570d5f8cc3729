//! `device`: plugs the token in as a USB security key.

mod for_check;
mod preload;
pub mod reach;

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, PipeReader};
use std::os::unix::ffi::OsStrExt as _;
use std::path::Path;
use std::thread;

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Args, ValueEnum};
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::{Profile, Token, environment};
use vhid::{Attestation, Config, Device, Notice};

pub use self::for_check::ForCheck;
use crate::environment::{NODE_VARIABLE, print_plain};
use crate::output::{self, printable};
use crate::process::{self, Exit, Signals};

/// Plug the token in as a CTAP 2.1 and U2F device
///
/// With a command, it lasts as long as that, which finds the key as it would find hardware, and its
/// path in SK_SOFT_DEVICE. Otherwise it runs until it is stopped, and prints the path once it answers
/// and after each replug. On the preload transport it needs a command or --env.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft device -- ssh-keygen -t ecdsa-sk -w internal -f id -N ''
  sk-soft device --transport pty -- sh -c 'fido2-token -I \"$SK_SOFT_DEVICE\"'
  sk-soft device --profile yubikey5 -- ykman info
  sk-soft device --builtin-uv -- ./browser-tests.sh")]
pub struct Plug {
    /// How clients reach the device
    #[arg(long, value_enum, default_value_t = Transport::Auto)]
    transport: Transport,
    /// What kind of key to be while plugged in [default: the token's]
    #[arg(long, value_parser = crate::profile::parser(), ignore_case = true)]
    profile: Option<Profile>,
    /// Verify the user without a PIN, like a key with a fingerprint reader
    #[arg(long)]
    builtin_uv: bool,
    /// How the device attests new credentials [default: the profile's way]
    #[arg(long, value_name = "KIND", value_parser = crate::profile::attestation_parser())]
    attestation: Option<Attestation>,
    /// Print the variables that a client needs as NAME=value lines, close stdout, and run until stopped
    #[arg(long, conflicts_with = "command")]
    env: bool,
    /// A command to run while the device is plugged in, and its arguments
    #[arg(last = true, value_name = "CMD")]
    command: Vec<OsString>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Transport {
    /// uhid where it can be opened, else preload
    Auto,
    /// A hidraw node that every client finds; needs /dev/uhid
    Uhid,
    /// A hidraw node for CMD's process tree, or for clients with the variables of --env; needs no privilege
    Preload,
    /// A pseudo-terminal for clients that take a path; needs no privilege
    Pty,
}

impl Plug {
    pub fn run(self, token: Token) -> Result<Exit> {
        let faults = token.process_faults()?;
        let token = token.with_faults(faults);
        let signals = Signals::catch()?;
        let device = self.plug_in(&token)?;
        let library = device.preload_list().map(|_| preload::Library::find()).transpose()?;
        let variables = variables(&token, &device, library.as_ref());
        let (stop, stopper) = io::pipe().context("cannot make a pipe")?;

        if self.command.is_empty() {
            if self.env {
                print_variables(&variables)?;
            }
            let waiter = thread::spawn(move || {
                let _stops_the_device = stopper;
                signals.wait()
            });
            serve(device, stop, !self.env)?;
            return join(waiter);
        }
        let mut command = process::command(&self.command)?;
        if library.is_some() {
            warn_if_unreachable(command.get_program());
        }
        let server = thread::spawn(move || serve(device, stop, false));
        let exit = signals.run(command.envs(variables));
        drop(stopper);
        join(server)??;
        exit
    }

    fn plug_in(&self, token: &Token) -> Result<Device> {
        let on = |transport| {
            let config = self.config(token, transport)?;
            Device::plug_in_with(token.clone(), config, |parent| Ok(Box::new(Scratch::within(parent)?)))
        };
        let has_clients = self.env || !self.command.is_empty();
        let preload = || {
            ensure!(has_clients, "the preload transport needs `-- CMD` or `--env`");
            Ok(on(vhid::Transport::Preload)?)
        };
        // The library around this process hides the kernel's nodes, a new one included.
        let is_nested = std::env::var_os(vhid::PRELOAD_VARIABLE).is_some_and(|list| !list.is_empty());
        match self.transport {
            Transport::Pty => Ok(on(vhid::Transport::Pty)?),
            Transport::Preload => preload(),
            Transport::Uhid => {
                ensure!(
                    !is_nested,
                    "a uhid node is hidden inside a preload device: use `--transport preload`"
                );
                Ok(on(vhid::Transport::Uhid)?)
            }
            Transport::Auto if is_nested => preload(),
            Transport::Auto => match on(vhid::Transport::Uhid) {
                Err(cause) if !matches!(cause, vhid::Error::Token(_)) => {
                    ensure!(has_clients, "without uhid, the device needs `-- CMD` or `--env`. Here {cause}");
                    preload()
                }
                plugged => Ok(plugged?),
            },
        }
    }

    fn config(&self, token: &Token, transport: vhid::Transport) -> sk_soft_token::Result<Config> {
        let mut config = Config::of(token)?;
        config.transport = transport;
        config.profile = self.profile.unwrap_or(config.profile);
        config.attestation = self.attestation.unwrap_or(config.profile.model().attestation);
        config.builtin_uv = self.builtin_uv;
        Ok(config)
    }
}

/// What leads a client to `device`.
fn variables(
    token: &Token,
    device: &Device,
    library: Option<&preload::Library>,
) -> Vec<(&'static str, OsString)> {
    let mut variables = vec![(environment::HOME, token.home().into())];
    if let Some((library, list)) = library.zip(device.preload_list()) {
        variables.push((preload::VARIABLE, library.added_to_variable()));
        variables.push((vhid::PRELOAD_VARIABLE, list.into()));
    }
    variables.push((NODE_VARIABLE, device.path().into()));
    variables
}

fn warn_if_unreachable(program: &OsStr) {
    if let Some(obstacle) = reach::obstacle(program) {
        output::message(format_args!("warning: {}: {}", printable(&obstacle.problem), obstacle.fix));
    }
}

/// Ends stdout after them, which tells a fixture that it has them all and that the device is ready.
fn print_variables(variables: &[(&str, OsString)]) -> Result<()> {
    print_plain(variables)?;
    rustix::stdio::dup2_stdout(File::options().write(true).open("/dev/null")?).context("cannot close stdout")
}

/// Runs the device and reports on it. Paths go to stdout if `owns_stdout`.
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
