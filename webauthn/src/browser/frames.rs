//! A frame's origin and its top origin (WebAuthn Level 3, section 5.8.1), from the URLs or origins that
//! the browser's driver reports.

use url::Url;

use crate::{Error, Result};

const OPAQUE: &str = "null";

/// The origin of the frame at `urls[0]`, and the top frame's if any frame above it has another.
///
/// A URL does not show a sandbox, nor that the frame has moved on since it called. So the origin that the
/// frame `claims` must agree.
pub(super) fn origins(urls: &[String], claims: &str) -> Result<(String, Option<String>)> {
    // Such a frame has the origin of whoever loaded it, or none in a sandbox. It need not be its parent's.
    if let Some(url) = urls.iter().find(|url| url.is_empty() || url.starts_with("about:")) {
        return Err(Error::NotAllowed(format!(
            "the driver does not tell the origin of the frame at {url:?}"
        )));
    }
    let mut from_top = Vec::from_iter(urls.iter().rev().map(|url| origin_of(url)));
    let origin = from_top.pop().unwrap_or_else(|| OPAQUE.into());
    if origin == OPAQUE || claims == OPAQUE {
        return Err(Error::NotAllowed("the frame has an opaque origin".into()));
    }
    if origin != claims {
        return Err(Error::Security(format!("the frame is at {origin:?}, and its call is from {claims:?}")));
    }
    let is_cross_origin = from_top.iter().any(|above| *above != origin);
    Ok((origin, from_top.into_iter().next().filter(|_| is_cross_origin)))
}

fn origin_of(url: &str) -> String {
    Url::parse(url).map_or_else(|_| OPAQUE.into(), |url| url.origin().ascii_serialization())
}

#[cfg(test)]
mod tests {
    const A: &str = "https://a.example";
    const B: &str = "https://b.example";

    fn top_origin(urls: &[&str], claims: &str) -> Result<Option<String>, &'static str> {
        let urls = Vec::from_iter(urls.iter().map(|&url| url.to_owned()));
        let (origin, top) = super::origins(&urls, claims).map_err(|error| error.name().unwrap())?;
        assert_eq!(origin, claims);
        Ok(top)
    }

    #[test]
    fn any_other_origin_above_makes_a_frame_cross_origin() {
        assert_eq!(top_origin(&["https://a.example:443/login?x#y"], A), Ok(None));
        assert_eq!(top_origin(&["blob:https://a.example/1", A], A), Ok(None));
        assert_eq!(top_origin(&[A, A, B], A), Ok(Some(B.into())));
        assert_eq!(top_origin(&[A, B, A], A), Ok(Some(A.into())));
    }

    #[test]
    fn a_frame_cannot_choose_its_origin() {
        assert_eq!(top_origin(&[B, A], A), Err("SecurityError"));
        assert_eq!(top_origin(&[A], "null"), Err("NotAllowedError"));
        for opaque in [&["data:text/html,", A][..], &["null", A], &[]] {
            assert_eq!(top_origin(opaque, A), Err("NotAllowedError"));
        }
        for unknown in ["about:blank", "about:srcdoc", "about:blank#a", ""] {
            assert_eq!(top_origin(&[unknown, A], A), Err("NotAllowedError"));
            assert_eq!(top_origin(&[A, unknown, A], A), Err("NotAllowedError"));
        }
    }
}
