//! Splits the text of a `pg_hba.conf` as PostgreSQL does.

use std::mem;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Word {
    pub text: String,
    /// A quote at its start keeps a word from being a keyword.
    pub quoted: bool,
}

/// The words that commas join.
pub(super) type Field = Vec<Word>;

impl Word {
    pub fn keyword(&self) -> Option<&str> {
        (!self.quoted).then_some(&self.text)
    }
}

/// Each line with its number. A backslash at the end joins the next one to it, even in a comment.
pub(super) fn joined_lines(text: &str) -> Vec<(usize, String)> {
    let mut lines = Vec::new();
    let mut unfinished = None;
    for (number, line) in (1..).zip(text.lines()) {
        let (number, start) = unfinished.take().unwrap_or((number, String::new()));
        match line.strip_suffix('\\') {
            Some(part) => unfinished = Some((number, start + part)),
            None => lines.push((number, start + line)),
        }
    }
    lines.extend(unfinished);
    lines
}

pub(super) fn fields(line: &str) -> Result<Vec<Field>, &'static str> {
    let (mut fields, mut field, mut word) = (Vec::new(), Field::new(), None::<Word>);
    let mut in_quotes = false;
    let mut characters = line.chars().chain([' ']).peekable();
    while let Some(character) = characters.next() {
        match character {
            '"' if in_quotes && characters.next_if_eq(&'"').is_some() => {
                word.get_or_insert_default().text.push('"');
            }
            '"' => {
                word.get_or_insert(Word { text: String::new(), quoted: true });
                in_quotes = !in_quotes;
            }
            _ if in_quotes => word.get_or_insert_default().text.push(character),
            '#' => break,
            // Only a comma that touches the word before it carries the field on.
            ',' => field.extend(word.take()),
            ' ' | '\t' | '\r' if word.is_none() => {}
            ' ' | '\t' | '\r' => {
                field.extend(word.take());
                fields.push(mem::take(&mut field));
            }
            _ => word.get_or_insert_default().text.push(character),
        }
    }
    field.extend(word);
    fields.extend((!field.is_empty()).then_some(field));
    if in_quotes { Err("a quote is not closed") } else { Ok(fields) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_commas_and_comments() {
        let shown = |word: &Word| format!("{}{}", if word.quoted { "'" } else { "" }, word.text);
        let found = fields(r##" a,b, "all"	"x ""#,y" c"d e" ,f#g"##).unwrap();
        let found: Vec<Vec<_>> = found.iter().map(|field| field.iter().map(shown).collect()).collect();
        assert_eq!(found, [&["a", "b", "'all"][..], &["'x \"#,y"], &["cd e"], &["f"]]);
    }

    #[test]
    fn a_joined_line_has_the_number_of_its_start() {
        let lines = joined_lines("a \\\r\nb\r\n# c\\\nd\ne\\");
        assert_eq!(lines, [(1, "a b".into()), (3, "# cd".into()), (5, "e".into())]);
    }
}
