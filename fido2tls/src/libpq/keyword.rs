//! libpq's keywords: those of PostgreSQL 19, and those of the FIDO2 patch.

/// What a keyword is about.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Purpose {
    /// Where the other settings are kept.
    Lookup,
    /// Where the server is.
    Place,
    /// How the server is reached and known.
    Transport,
    /// The security key.
    Key,
    /// The password, or its file.
    Password,
    /// What a client says, or checks, once it is connected.
    Session,
}

/// A name in a connection string.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Keyword {
    /// As it is written there.
    pub name: &'static str,
    /// The environment variable that is its default.
    pub variable: Option<&'static str>,
    /// What it is about.
    pub purpose: Purpose,
}

impl Keyword {
    /// Every keyword.
    pub fn all() -> &'static [Self] {
        KEYWORDS
    }

    pub(super) fn named(name: &str) -> Option<&'static Self> {
        KEYWORDS.iter().find(|keyword| keyword.name == name)
    }
}

const fn keyword(name: &'static str, variable: &'static str, purpose: Purpose) -> Keyword {
    Keyword { name, variable: if variable.is_empty() { None } else { Some(variable) }, purpose }
}

use Purpose::{Key, Lookup, Password, Place, Session, Transport};

const KEYWORDS: &[Keyword] = &[
    keyword("service", "PGSERVICE", Lookup),
    keyword("servicefile", "PGSERVICEFILE", Lookup),
    keyword("host", "PGHOST", Place),
    keyword("hostaddr", "PGHOSTADDR", Place),
    keyword("port", "PGPORT", Place),
    keyword("load_balance_hosts", "PGLOADBALANCEHOSTS", Transport),
    keyword("connect_timeout", "PGCONNECT_TIMEOUT", Transport),
    keyword("keepalives", "", Transport),
    keyword("keepalives_idle", "", Transport),
    keyword("keepalives_interval", "", Transport),
    keyword("keepalives_count", "", Transport),
    keyword("tcp_user_timeout", "", Transport),
    keyword("requirepeer", "PGREQUIREPEER", Transport),
    keyword("sslmode", "PGSSLMODE", Transport),
    keyword("sslnegotiation", "PGSSLNEGOTIATION", Transport),
    keyword("sslcompression", "PGSSLCOMPRESSION", Transport),
    keyword("sslcert", "PGSSLCERT", Transport),
    keyword("sslkey", "PGSSLKEY", Transport),
    keyword("sslpassword", "", Transport),
    keyword("sslcertmode", "PGSSLCERTMODE", Transport),
    keyword("sslrootcert", "PGSSLROOTCERT", Transport),
    keyword("sslcrl", "PGSSLCRL", Transport),
    keyword("sslcrldir", "PGSSLCRLDIR", Transport),
    keyword("sslsni", "PGSSLSNI", Transport),
    keyword("sslkeylogfile", "", Transport),
    keyword("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Transport),
    keyword("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Transport),
    keyword("gssencmode", "PGGSSENCMODE", Transport),
    keyword("channel_binding", "PGCHANNELBINDING", Transport),
    keyword("require_auth", "PGREQUIREAUTH", Transport),
    keyword("fido2tls", "PGFIDO2TLS", Key),
    keyword("fido2_provider", "PGFIDO2PROVIDER", Key),
    keyword("fido2_pin", "PGFIDO2PIN", Key),
    keyword("fido2_device", "PGFIDO2DEVICE", Key),
    keyword("fido2_credential", "PGFIDO2CREDENTIAL", Key),
    keyword("password", "PGPASSWORD", Password),
    keyword("passfile", "PGPASSFILE", Password),
    keyword("user", "PGUSER", Session),
    keyword("dbname", "PGDATABASE", Session),
    keyword("options", "PGOPTIONS", Session),
    keyword("application_name", "PGAPPNAME", Session),
    keyword("fallback_application_name", "", Session),
    keyword("client_encoding", "PGCLIENTENCODING", Session),
    keyword("replication", "", Session),
    keyword("target_session_attrs", "PGTARGETSESSIONATTRS", Session),
    keyword("min_protocol_version", "PGMINPROTOCOLVERSION", Session),
    keyword("max_protocol_version", "PGMAXPROTOCOLVERSION", Session),
    keyword("krbsrvname", "PGKRBSRVNAME", Session),
    keyword("gsslib", "PGGSSLIB", Session),
    keyword("gssdelegation", "PGGSSDELEGATION", Session),
    keyword("scram_client_key", "", Session),
    keyword("scram_server_key", "", Session),
    keyword("oauth_issuer", "", Session),
    keyword("oauth_client_id", "", Session),
    keyword("oauth_client_secret", "", Session),
    keyword("oauth_scope", "", Session),
];
