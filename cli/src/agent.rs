//! `agent`: an SSH agent on the token, for the length of one command.

use std::ffi::OsString;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context as _, Result};
use clap::Args;
use clap::builder::NonEmptyStringValueParser;
use sk_soft_agent::{Certificate, Identity, Keyring, Peer};
use sk_soft_sandbox::capture;
use sk_soft_sandbox::scratch::Scratch;
use sk_soft_token::{Fault, Front, Hops, Operation, Token};

use crate::process::{self, Exit, Signals};
use crate::{asker, environment, output, ssh};

/// Tells the configuration of `sk-soft sshd` that the agent is ours.
pub const VARIABLE: &str = "SK_SOFT_AGENT";
/// How long to wait for a descriptor or a thread to come free.
const PAUSE: Duration = Duration::from_millis(50);
/// How long ssh may take to print its settings.
const PATIENCE: Duration = Duration::from_secs(2);

/// Run a command with an SSH agent that signs with the token
///
/// The command gets SSH_AUTH_SOCK and the variables of `run`. The agent tells every fault, also
/// those of a `run --fault` within the command. The reason for each refusal goes to stderr.
#[derive(Args)]
#[command(after_help = "Examples:
  sk-soft agent -- ssh-add -L
  sk-soft check -- sk-soft agent -- ssh HOST true
  sk-soft agent --key id --certificate signed.pub -- ./deploy
  sk-soft agent --webauthn https://example.org -- plink -batch HOST true")]
pub struct Agent {
    /// A key to start with: a resident key's id, application or user, or a key file, with the
    /// certificate beside it [default: every resident key for SSH]
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    key: Vec<String>,
    /// A certificate for one of those keys
    #[arg(long, value_name = "FILE")]
    certificate: Vec<PathBuf>,
    /// Sign as a web page at this origin would, with ECDSA keys alone
    #[arg(long, value_name = "ORIGIN")]
    webauthn: Option<String>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "CMD")]
    command: Vec<OsString>,
}

impl Agent {
    pub fn run(self, token: &Token) -> Result<Exit> {
        if let Some(origin) = &self.webauthn {
            // A request that is never finished leaves no trace.
            sk_soft_webauthn::ssh_page(&mut token.request(Front::Agent, Operation::Sign), origin, &[])?;
        }
        let agent = sk_soft_agent::Agent::new(self.keyring(token)?, self.webauthn);
        let signals = Signals::catch()?;
        let folder = Scratch::for_sockets("sk-soft-agent-", false)?;
        let socket = folder.path().join("agent");
        let listener = UnixListener::bind(&socket).with_context(|| format!("cannot listen on {socket:?}"))?;
        let hops = ssh::inherited_hops(&folder)?;

        let mut command = process::command(&self.command)?;
        command.envs(environment::variables(token)?).env(sk_soft_token::environment::HOPS, &hops);
        command.env("SSH_AUTH_SOCK", &socket).env_remove("SSH_AGENT_PID").env(VARIABLE, &socket);
        let server = Server {
            agent,
            faults: token.process_faults()?,
            token: token.clone(),
            hops,
            signals: signals.clone(),
        };
        thread::spawn(move || Arc::new(server).accept(&listener));
        signals.run(&mut command)
    }

    fn keyring(&self, token: &Token) -> Result<Keyring> {
        let mut keyring =
            if self.key.is_empty() { Keyring::with_resident_keys() } else { Keyring::default() };
        for name in &self.key {
            Identity::named(token, name)?.into_iter().try_for_each(|identity| keyring.add(identity))?;
        }
        for path in &self.certificate {
            let certificate = Certificate::read(path)?;
            let certified = keyring.identities(token)?.iter().find_map(|it| it.certified(&certificate));
            let stray = || format!("the certificate {path:?} is for another key or application; see --key");
            keyring.add(certified.with_context(stray)?)?;
        }
        Ok(keyring)
    }
}

struct Server {
    agent: sk_soft_agent::Agent,
    token: Token,
    /// Those of this process, which every client suffers.
    faults: Vec<Fault>,
    hops: PathBuf,
    signals: Signals,
}

impl Server {
    fn accept(self: Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let server = self.clone();
            let served =
                stream.and_then(|stream| thread::Builder::new().spawn(move || server.serve(&stream)));
            if let Err(cause) = served {
                output::message(format_args!("agent: cannot take a connection: {cause}"));
                thread::sleep(PAUSE);
            }
        }
    }

    fn serve(&self, stream: &UnixStream) {
        let report = |cause: &anyhow::Error| {
            output::message(format_args!("agent: {}", output::printable(&format!("{cause:#}"))));
        };
        match self.peer(stream) {
            // A client ends by closing its stream, perhaps within a request.
            Ok(peer) => drop(self.agent.connect(peer).serve(stream, stream, report)),
            Err(cause) => report(&cause),
        }
    }

    fn peer(&self, stream: &UnixStream) -> Result<Peer> {
        // A process in another PID namespace has no number here.
        let known = asker::pid_of(stream);
        let pid = known.unwrap_or(0);
        let token = match known.map(|pid| asker::faults(&self.token, pid)).transpose()?.flatten() {
            Some(theirs) => self.token.clone().with_faults(Fault::joined(&self.faults, &theirs)),
            None => self.token.clone().with_faults(self.faults.clone()).for_unknown_clients()?,
        };
        let theirs = asker::variable(pid, sk_soft_token::environment::HOPS).map(PathBuf::from);
        let hops = theirs.filter(|path| path.is_file()).unwrap_or_else(|| self.hops.clone());
        Ok(Peer { pid, token, hops: Some(Hops(hops)), offers_every_key: self.offers_every_key(pid) })
    }

    /// A client that never offered a key fails just as one whose key was refused. Only OpenSSH's ssh can be
    /// asked which it would do, and a forwarded agent's client is not that ssh.
    fn offers_every_key(&self, pid: u32) -> bool {
        // Only a check needs to know, and asking runs the user's `Match exec` again.
        if asker::variable(pid, sk_soft_check::CHECKED_TOKEN).is_none() {
            return false;
        }
        let Some(mut ssh) = asker::command_with(pid, "ssh", "-G") else { return false };
        capture::run(&self.signals, &mut ssh, PATIENCE).is_ok_and(|settings| {
            ["identitiesonly no", "forwardagent no"]
                .iter()
                .all(|it| settings.output.lines().any(|line| line == *it))
        })
    }
}
