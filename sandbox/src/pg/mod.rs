//! A throw-away PostgreSQL in its own private folder.

mod cache;
mod installation;
mod site;
mod template;

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub use self::installation::Installation;
use self::site::{DATA, LOG, Site};
use self::template::Template;
use crate::process::Signals;
use crate::server::Server;

/// How the names of the `pg` commands' temporary folders begin.
pub const FOLDER_PREFIX: &str = "sk-soft-pg-";
const DEFAULT_PORT: u16 = 5432;
/// The ordinary role, and the database that it owns.
pub const TESTER: &str = "tester";
/// The superuser, and the database with the key table.
const ADMIN: &str = "postgres";

/// Nothing needs to survive a crash, and nothing may be kept outside the folder.
const SETTINGS: &str = "\
listen_addresses = ''
dynamic_shared_memory_type = mmap
fsync = off
full_page_writes = off
synchronous_commit = off
";

/// How one cluster differs from the empty one.
pub struct Plan {
    /// The port, which also names the socket.
    pub port: u16,
    /// More lines for `postgresql.conf`.
    pub settings: String,
    /// Files for the data folder, `pg_hba.conf` among them.
    pub files: Vec<(&'static str, Vec<u8>)>,
    /// [`TESTER`]'s.
    pub password: Option<String>,
}

impl Plan {
    /// A server that listens only on its socket. With a `password`, it asks [`TESTER`] for that.
    pub fn behind_relay(password: Option<String>) -> Self {
        let method = if password.is_some() { "scram-sha-256" } else { "trust" };
        let rules =
            format!("local all {TESTER} {method}\nlocal all all trust\nlocal replication all trust\n");
        let files = vec![("pg_hba.conf", rules.into())];
        Self { port: DEFAULT_PORT, settings: String::new(), files, password }
    }
}

/// A running server. It and its folder go when this is dropped, or this process dies.
pub struct Cluster {
    // Declared first, so that it stops before its folder goes.
    _server: Server,
    site: Site,
    port: u16,
}

impl Cluster {
    /// Returns once the server takes connections.
    pub fn start(signals: &Signals, installation: &Installation, plan: &Plan) -> Result<Self> {
        // The template is in memory only between the forks, so that no helper keeps a copy.
        let site = Site::new(signals, installation)?;
        fill(&site, &Template::of(signals, installation)?, plan)
            .with_context(|| format!("cannot make a cluster in {:?}", site.path()))?;
        site.hand_over()?;
        if let Some(password) = &plan.password {
            let encrypt = "SET password_encryption = 'scram-sha-256'";
            site.run_sql(&format!("{encrypt}\nALTER ROLE {TESTER} PASSWORD {}\n", literal(password)))?;
        }
        // The eighth line of this file is what `pg_ctl --wait` watches.
        let status = site.path().join(DATA).join("postmaster.pid");
        let is_ready = || {
            fs::read_to_string(&status).is_ok_and(|text| text.lines().nth(7).map(str::trim) == Some("ready"))
        };
        let server = site.serve(site.command("postgres")?.args(["-D", DATA]), is_ready)?;
        Ok(Self { _server: server, site, port: plan.port })
    }

    /// The superuser's connection string, which libpq takes too.
    pub fn url(&self) -> String {
        let host = self.site.host().replace('/', "%2F");
        format!("postgresql://{ADMIN}@{host}:{}/{ADMIN}", self.port)
    }

    /// What the server writes to its log.
    pub fn log(&self) -> &File {
        self.site.log()
    }

    /// Where that is.
    pub fn log_path(&self) -> PathBuf {
        self.site.path().join(LOG)
    }
}

fn fill(site: &Site, template: &Template, plan: &Plan) -> Result<()> {
    template.unpack(site)?;
    let Plan { port, settings, files, .. } = plan;
    let own = format!("{SETTINGS}port = {port}\nunix_socket_directories = '{}'\n{settings}", site.host());
    let data = Path::new(DATA);
    let defaults = fs::read(site.path().join(data).join("postgresql.conf"))?;
    site.write(&data.join("postgresql.conf"), &[defaults, own.into()].concat())?;
    Ok(files.iter().try_for_each(|(name, bytes)| site.write(&data.join(name), bytes))?)
}

/// An SQL string with every byte escaped, so that it is one line and all of it text.
fn literal(text: &str) -> String {
    let escaped: String = text.bytes().map(|byte| format!("\\x{byte:02x}")).collect();
    format!("E'{escaped}'")
}
