//! Both ends of PostgreSQL's fido2tls and SASL FIDO2 authentication.
