//! An input that has several parts. A mark divides them, so a mutation in one leaves the others whole.

/// `record.py` writes the same.
const MARK: &[u8] = b"\n--\n";

/// A line with a name, then a body. Targets pass over names that they do not know.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub name: &'a str,
    pub body: &'a [u8],
}

pub fn split(mut input: &[u8]) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    while !input.is_empty() {
        let (step, rest) = cut(input, MARK);
        let (name, body) = cut(step, b"\n");
        steps.extend(str::from_utf8(name).map(|name| Step { name, body }));
        input = rest;
    }
    steps
}

pub fn join(steps: &[Step]) -> Vec<u8> {
    steps.iter().map(|step| [step.name.as_bytes(), b"\n", step.body].concat()).collect::<Vec<_>>().join(MARK)
}

/// What comes before the first `mark`, and what comes after it.
pub fn cut<'a>(bytes: &'a [u8], mark: &[u8]) -> (&'a [u8], &'a [u8]) {
    let place = (0..bytes.len()).find(|&at| bytes[at] == mark[0] && bytes[at..].starts_with(mark));
    place.map_or((bytes, &[]), |at| (&bytes[..at], &bytes[at + mark.len()..]))
}
