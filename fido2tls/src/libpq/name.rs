//! Holds a server's certificate to the host's name by libpq's rules, which are not OpenSSL's.

use std::net::{IpAddr, Ipv4Addr};

use openssl::nid::Nid;
use openssl::ssl::{SslRef, SslVerifyMode};
use openssl::x509::X509Ref;

use crate::tls;

/// Has the handshake fail, before anything is signed, unless the certificate is for `host`.
pub(super) fn demand(ssl: &mut SslRef, host: &str) {
    let host = host.to_owned();
    ssl.set_verify_callback(SslVerifyMode::PEER, move |passed, store| {
        if !passed || store.error_depth() > 0 {
            return passed;
        }
        let is_for_host = store.current_cert().is_some_and(|leaf| is_for(leaf, &host));
        if !is_for_host {
            store.set_error(tls::name_mismatch(address(&host).is_some()));
        }
        is_for_host
    });
}

/// As `pgtls_verify_peer_name_matches_certificate_guts`. Any alternative name may match. The common name
/// counts only if none of them is of the host's kind, and a malformed one ends the search.
fn is_for(certificate: &X509Ref, host: &str) -> bool {
    let ip = address(host);
    let mut has_own_kind = false;
    for name in certificate.subject_alt_names().iter().flatten() {
        let verdict = if let Some(pattern) = tls::dns_name(name) {
            has_own_kind |= ip.is_none();
            matches_name(pattern, host)
        } else if let Some(octets) = name.ipaddress() {
            has_own_kind |= ip.is_some();
            matches_address(octets, ip)
        } else {
            continue;
        };
        if verdict != Some(false) {
            return verdict.is_some();
        }
    }
    let common_name = certificate.subject_name().entries_by_nid(Nid::COMMONNAME).next();
    !has_own_kind && common_name.is_some_and(|it| matches_name(it.data().as_slice(), host) == Some(true))
}

/// `None` for a malformed `pattern`. As in `wildcard_certificate_match`, only a leading `*.` is special.
fn matches_name(pattern: &[u8], host: &str) -> Option<bool> {
    if pattern.contains(&0) {
        return None;
    }
    let host = host.as_bytes();
    let is_covered = match pattern {
        [b'*', b'.', _, ..] if pattern.len() <= host.len() => {
            // libpq does not look for a dot in the label's last character.
            let (label, suffix) = host.split_at(host.len() - pattern.len() + 1);
            suffix.eq_ignore_ascii_case(&pattern[1..]) && !label[..label.len() - 1].contains(&b'.')
        }
        _ => false,
    };
    Some(is_covered || pattern.eq_ignore_ascii_case(host))
}

/// `None` for malformed `octets`.
fn matches_address(octets: &[u8], host: Option<IpAddr>) -> Option<bool> {
    let v4 = <[u8; 4]>::try_from(octets).map(IpAddr::from);
    let named = v4.or_else(|_| <[u8; 16]>::try_from(octets).map(IpAddr::from)).ok()?;
    Some(Some(named) == host)
}

/// libpq reads IPv4 with `inet_aton`, so `127.1` and `0x7f000001` are addresses too.
fn address(host: &str) -> Option<IpAddr> {
    host.parse().ok().or_else(|| loose_ipv4(host).map(IpAddr::V4))
}

fn loose_ipv4(host: &str) -> Option<Ipv4Addr> {
    let numbers: Vec<u32> = host.split('.').map(c_number).collect::<Option<_>>()?;
    let (last, leading) = numbers.split_last().filter(|_| numbers.len() <= 4)?;
    // The last number fills all the bytes that are left.
    let mut octets = last.to_be_bytes();
    for (octet, &number) in octets.iter_mut().zip(leading) {
        if *octet != 0 {
            return None;
        }
        *octet = number.try_into().ok()?;
    }
    Some(octets.into())
}

fn c_number(text: &str) -> Option<u32> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}
