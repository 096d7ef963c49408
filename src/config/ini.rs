//! INI syntax, as Python's configparser reads it, with the line of each entry kept.

use crate::pki::text;

#[derive(Debug, PartialEq)]
pub struct Entry {
    /// Upper case.
    pub section: String,
    /// Lower case.
    pub key: String,
    pub value: String,
    pub line: usize,
}

/// An error is a line number and a message.
pub fn parse(bytes: &[u8]) -> Result<Vec<Entry>, (usize, String)> {
    let mut entries: Vec<Entry> = Vec::new();
    let mut section = "DEFAULT".to_owned();
    // The indentation of the entry that a deeper line would continue.
    let mut open_entry = None;
    for (raw, number) in text::decode(bytes).lines().zip(1..) {
        let line = raw.trim_matches(|c: char| c.is_whitespace() || c == '\u{200b}');
        let indent = raw.chars().take_while(|c| c.is_whitespace()).count();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        if let Some(header) = line.strip_prefix('[') {
            let (name, _) = header.split_once(']').ok_or((number, "this [ has no ]".to_owned()))?;
            section = name.trim().to_ascii_uppercase();
            open_entry = None;
        } else if let Some(entry) = entries.last_mut()
            && open_entry.is_some_and(|open| indent > open)
            && !is_assignment(line)
        {
            entry.value = format!("{}\n{line}", entry.value);
        } else {
            // The line is not quoted back: it may be a misplaced secret.
            let (key, value) = line
                .split_once(['=', ':'])
                .ok_or((number, "expected [SECTION] or key = value".to_owned()))?;
            let key = key.trim().to_ascii_lowercase();
            if let Some(first) = entries.iter().find(|it| it.section == section && it.key == key) {
                return Err((number, format!("{key} was already set on line {}", first.line)));
            }
            let value = unquote(value.trim()).to_owned();
            entries.push(Entry { section: section.clone(), key, value, line: number });
            open_entry = Some(indent);
        }
    }
    Ok(entries)
}

/// `key = value` is a setting however it is indented. `cn=admins,…` in a continued list is not.
fn is_assignment(line: &str) -> bool {
    line.split_once('=').is_some_and(|(key, value)| {
        if value.contains("=>") || value.starts_with('>') {
            return false;
        }
        let word = key.trim_end();
        word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
            && (word != key || key.len() > 3)
    })
}

fn unquote(value: &str) -> &str {
    let pairs = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let mut inside = pairs.into_iter().filter_map(|(open, close)| {
        value.strip_prefix(open)?.strip_suffix(close).filter(|inner| !inner.contains(close))
    });
    inside.next().unwrap_or(value)
}
