//! Reads a site file's TOML, and finds what is wrong with it before any request is made.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;

use anyhow::{Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;
use ureq::http::{HeaderName, Method};

use super::file::{SiteFile, VARIABLES};
use super::step::{Body, Request, Step};
use super::template::{Expression, Json, Text};

/// These say where a request goes and where it ends, or are made from the visitor's state.
const OWN_HEADERS: [&str; 5] = ["host", "content-length", "transfer-encoding", "connection", "cookie"];

pub fn site_file(name: &str, text: &str) -> Result<SiteFile> {
    let source = Source { name, text };
    let raw: RawFile = toml::from_str(text).map_err(|error| {
        let place = source.place(error.span().map_or(0, |span| span.start));
        // A single pair of brackets is the likely slip.
        let hint = if error.message().contains("expected a sequence") { ": write [[action]]" } else { "" };
        anyhow!("{place}: {}{hint}", error.message())
    })?;
    let mut actions = BTreeMap::new();
    for (action, needed, steps) in [
        ("sign-up", false, raw.sign_up),
        ("register-options", true, raw.register_options),
        ("register", true, raw.register),
        ("login-options", true, raw.login_options),
        ("login", true, raw.login),
        ("whoami", false, raw.whoami),
        ("remove", false, raw.remove),
    ] {
        ensure!(!(needed && steps.is_empty()), "{name}: there is no [[{action}]], which every site needs");
        actions.insert(action, source.steps(action, &steps)?);
    }
    Ok(SiteFile {
        jobs: raw.jobs.map_or(1, NonZeroUsize::get),
        headers: source.headers(&raw.headers)?,
        keep: source.keep(&raw.keep)?,
        before: source.steps("before", &raw.before)?,
        actions,
    })
}

type Table = BTreeMap<String, Spanned<String>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
struct RawFile {
    jobs: Option<NonZeroUsize>,
    headers: Table,
    keep: Table,
    before: Vec<Spanned<RawStep>>,
    sign_up: Vec<Spanned<RawStep>>,
    register_options: Vec<Spanned<RawStep>>,
    register: Vec<Spanned<RawStep>>,
    login_options: Vec<Spanned<RawStep>>,
    login: Vec<Spanned<RawStep>>,
    whoami: Vec<Spanned<RawStep>>,
    remove: Vec<Spanned<RawStep>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RawStep {
    when: Option<Spanned<String>>,
    get: Option<Spanned<String>>,
    post: Option<Spanned<String>>,
    put: Option<Spanned<String>>,
    patch: Option<Spanned<String>>,
    delete: Option<Spanned<String>>,
    headers: Table,
    json: Option<Spanned<Value>>,
    form: Option<Table>,
    ok: Option<Spanned<String>>,
    keep: Table,
    options: Option<Spanned<String>>,
    user: Option<Spanned<String>>,
    passkey: Option<Spanned<String>>,
}

struct Source<'a> {
    name: &'a str,
    text: &'a str,
}

impl Source<'_> {
    fn place(&self, offset: usize) -> String {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}", self.name)
    }

    fn of<T>(&self, value: &Spanned<T>) -> String {
        self.place(value.span().start)
    }

    fn text(&self, source: &Spanned<String>) -> Result<Text> {
        Text::parse(source.get_ref(), &self.of(source))
    }

    fn expression(&self, source: &Spanned<String>) -> Result<Expression> {
        Expression::parse(source.get_ref(), &self.of(source))
    }

    fn json(&self, source: &Spanned<Value>) -> Result<Json> {
        // Only the whole has a span, so a string is looked for from there on.
        let start = source.span().start;
        let rest = self.text.get(start..).unwrap_or_default();
        Json::parse(source.get_ref(), &|string| self.place(start + rest.find(string).unwrap_or(0)))
    }

    fn headers(&self, table: &Table) -> Result<Vec<(HeaderName, Text)>> {
        let mut headers = Vec::new();
        for (name, value) in table {
            let place = self.of(value);
            let header =
                HeaderName::try_from(name).map_err(|_| anyhow!("{place}: {name:?} cannot name a header"))?;
            ensure!(!OWN_HEADERS.contains(&header.as_str()), "{place}: a site file cannot set {name}");
            headers.push((header, self.text(value)?));
        }
        Ok(headers)
    }

    fn keep(&self, table: &Table) -> Result<Vec<(String, Expression)>> {
        let mut keep = Vec::new();
        for (name, value) in table {
            let place = self.of(value);
            ensure!(
                !VARIABLES.contains(&name.as_str()),
                "{place}: `{name}` is taken, so keep it by another name"
            );
            keep.push((name.clone(), self.expression(value)?));
        }
        Ok(keep)
    }

    fn steps(&self, action: &str, raw: &[Spanned<RawStep>]) -> Result<Vec<Step>> {
        let steps = raw.iter().map(|step| self.step(action, step)).collect::<Result<Vec<_>>>()?;
        let Some(first) = steps.first() else { return Ok(steps) };
        let place = &first.place;
        match action {
            "register" | "login" => ensure!(
                steps
                    .iter()
                    .flat_map(Step::sent)
                    .flat_map(Expression::variables)
                    .any(|name| name == "response"),
                "{place}: [[{action}]] never sends {{{{ response }}}}"
            ),
            "whoami" => ensure!(
                steps.iter().any(|step| step.user.is_some()),
                "{place}: [[whoami]] needs `user`, such as user = \"answer.name\""
            ),
            _ => {}
        }
        Ok(steps)
    }

    fn step(&self, action: &str, raw: &Spanned<RawStep>) -> Result<Step> {
        let (place, raw) = (self.of(raw), raw.get_ref());
        for (key, value, allowed) in [
            ("options", &raw.options, action.ends_with("-options")),
            ("user", &raw.user, action == "whoami"),
            ("passkey", &raw.passkey, action == "register"),
        ] {
            if let Some(value) = value {
                ensure!(allowed, "{}: `{key}` means nothing in [[{action}]]", self.of(value));
            }
        }
        let optional = |source: &Option<_>| source.as_ref().map(|source| self.expression(source)).transpose();
        Ok(Step {
            when: optional(&raw.when)?,
            request: self.request(raw, &place)?,
            ok: optional(&raw.ok)?,
            keep: self.keep(&raw.keep)?,
            options: optional(&raw.options)?,
            user: optional(&raw.user)?,
            passkey: optional(&raw.passkey)?,
            place,
        })
    }

    fn request(&self, raw: &RawStep, place: &str) -> Result<Option<Request>> {
        let methods = [
            (Method::GET, &raw.get),
            (Method::POST, &raw.post),
            (Method::PUT, &raw.put),
            (Method::PATCH, &raw.patch),
            (Method::DELETE, &raw.delete),
        ];
        let mut given = methods.into_iter().filter_map(|(method, path)| Some((method, path.as_ref()?)));
        let body = match (&raw.json, &raw.form) {
            (Some(_), Some(_)) => bail!("{place}: a step sends `json` or `form`, not both"),
            (Some(json), None) => Some(Body::Json(self.json(json)?)),
            (None, Some(form)) => {
                let fields = form.iter().map(|(name, value)| Ok((name.clone(), self.text(value)?)));
                Some(Body::Form(fields.collect::<Result<_>>()?))
            }
            (None, None) => None,
        };
        let Some((method, path)) = given.next() else {
            let only_reads =
                raw.user.is_some() && body.is_none() && raw.headers.is_empty() && raw.ok.is_none();
            ensure!(only_reads, "{place}: this step needs one of get, post, put, patch and delete");
            return Ok(None);
        };
        ensure!(given.next().is_none(), "{place}: a step makes one request, so start another for the second");
        ensure!(
            method != Method::GET || body.is_none(),
            "{place}: a GET has no body, so use the path's query"
        );
        Ok(Some(Request { method, path: self.path(path)?, headers: self.headers(&raw.headers)?, body }))
    }

    fn path(&self, source: &Spanned<String>) -> Result<Text> {
        let (place, written) = (self.of(source), source.get_ref());
        ensure!(
            written.starts_with('/') && !written.starts_with("//"),
            "{place}: {written:?} is not a path, which starts with one `/`. The host is given on the command line"
        );
        let path = self.text(source)?;
        let is_unfit = |c: &char| !c.is_ascii_graphic() || "#\\\"<>`{}".contains(*c);
        if let Some(unfit) = path.literal().chars().find(is_unfit) {
            bail!(
                "{place}: a path cannot hold {unfit:?}. Percent-encode it, or write a value as {{{{ name }}}}"
            );
        }
        Ok(path)
    }
}
