//! Asks the installed OpenSSH whether it would load the provider.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use sk_api::abi;
use sk_soft_token::Token;
use sk_soft_token::environment::client_variables;

use super::Trap;
use crate::capture::{self, Interrupted};
use crate::device::reach;
use crate::environment::quoted;
use crate::process::Signals;

const PATIENCE: Duration = Duration::from_secs(10);

/// None, if there is no `ssh` to ask.
pub fn traps(token: &Token, provider: &Path) -> Result<Vec<Trap>> {
    let signals = Signals::catch()?;
    let ssh = |arguments: &[&str]| -> Result<Option<String>> {
        let mut command = Command::new("ssh");
        match capture::run(
            &signals,
            command.args(arguments).envs(client_variables(token.home(), provider)),
            PATIENCE,
        ) {
            Err(error) if error.is::<Interrupted>() => Err(error),
            ran => {
                Ok(ran.ok().filter(|ran| ran.status.is_some_and(|end| end.success())).map(|ran| ran.output))
            }
        }
    };
    let Some(banner) = ssh(&["-V"])? else { return Ok(Vec::new()) };
    // -G prints the settings for a host without connecting to it.
    let settings = ssh(&["-G", "-o", "CanonicalizeHostname=no", "localhost"])?.unwrap_or_default();
    let traps = [version_trap(&banner), agent_trap(provider)?, provider_trap(&settings, provider)];
    Ok(traps.into_iter().flatten().collect())
}

fn version_trap(banner: &str) -> Option<Trap> {
    const NAME: &str = "api-version";
    let mut numbers =
        banner.split_once("OpenSSH_")?.1.split(|c: char| !c.is_ascii_digit()).map(str::parse::<u32>);
    let (major, minor) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    let (wanted, fix) = match (major, minor) {
        release if release < (8, 9) => {
            let problem =
                format!("OpenSSH {major}.{minor} wants an API version older than any the provider has");
            return Some(Trap::new(NAME, problem, "use OpenSSH 8.9 or later, or `sk-soft device`"));
        }
        release if release < (9, 1) => (abi::VERSION_OPENSSH_8_9, "export SK_SOFT_API_VERSION=0x00090000"),
        _ => (abi::VERSION, "unset SK_SOFT_API_VERSION"),
    };
    let offered =
        abi::parse_version(&std::env::var_os("SK_SOFT_API_VERSION").unwrap_or_default().to_string_lossy());
    let problem =
        format!("OpenSSH {major}.{minor} wants API version {wanted:#010x}, and would be offered another");
    (offered.map(|version| version & abi::VERSION_MAJOR_MASK) != Some(wanted))
        .then(|| Trap::new(NAME, problem, fix))
}

fn agent_trap(provider: &Path) -> Result<Option<Trap>> {
    let path = provider.to_string_lossy();
    let is_allowed = ["/usr/lib/", "/usr/local/lib/"].iter().any(|folder| path.starts_with(folder));
    if is_allowed || agent_names(&path) || reach::locate("ssh-agent".as_ref()).is_none() {
        return Ok(None);
    }
    let fix = format!("start it as ssh-agent -P {}", String::from_utf8_lossy(&quoted(provider.as_os_str())?));
    Ok(Some(Trap::new("agent-allow-list", "ssh-agent loads providers only from system library folders", fix)))
}

/// Whether the user's running agent has the provider on its command line.
fn agent_names(provider: &str) -> bool {
    let pid = std::env::var("SSH_AGENT_PID").ok().and_then(|pid| pid.parse::<u32>().ok());
    let command_line = pid.and_then(|pid| std::fs::read_to_string(format!("/proc/{pid}/cmdline")).ok());
    command_line.is_some_and(|line| line.contains(provider))
}

fn provider_trap(settings: &str, provider: &Path) -> Option<Trap> {
    let chosen = settings.lines().find_map(|line| line.strip_prefix("securitykeyprovider "))?;
    let ours =
        chosen == "$SSH_SK_PROVIDER" || Path::new(chosen).canonicalize().is_ok_and(|path| path == provider);
    (!ours).then(|| {
        Trap::new(
            "ssh-provider",
            format!("ssh ignores SSH_SK_PROVIDER here, and uses the provider {chosen:?}"),
            "give it -o 'SecurityKeyProvider=$SSH_SK_PROVIDER', or put that in ssh_config",
        )
    })
}
