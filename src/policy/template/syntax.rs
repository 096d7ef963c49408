//! The file syntax of config(5): sections, entries, comments, quotes and `$references`.

use std::cell::Cell;

use super::variables::{unset, unshield};
use super::{Error, MAX_TEMPLATE_BYTES, Result};
use crate::pki::oid::{self, Oid};
use crate::pki::text::excerpt;

/// References can run in circles, or multiply each other. So each byte that one brings in is
/// charged to one budget for the whole template.
const BUDGET: usize = 8 * MAX_TEMPLATE_BYTES;
const MAX_LINES: usize = 2000;
const MAX_VALUE_BYTES: usize = MAX_TEMPLATE_BYTES / 4;

pub struct Config {
    sections: Vec<Section>,
    spent: Cell<usize>,
}

pub struct Section {
    pub name: String,
    pub line: usize,
    pub entries: Vec<Entry>,
}

pub struct Entry {
    pub key: String,
    value: String,
    pub line: usize,
}

/// A piece of an entry, which knows its line for errors.
#[derive(Clone, Copy)]
pub struct Text<'a> {
    raw: &'a str,
    line: usize,
}

/// `name:value` in a list, or `name = value` in a section that stands for one.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub name: Text<'a>,
    pub value: Option<Text<'a>>,
}

impl Config {
    pub fn parse(text: &str) -> Result<Self> {
        let unnamed = Section { name: "default".into(), line: 1, entries: Vec::new() };
        let mut config = Self { sections: vec![unnamed], spent: Cell::new(0) };
        let mut current = 0;
        for (line, number) in joined_lines(text) {
            let line = line.trim();
            let fail = |problem: &str| Error::new(number, problem);
            if line.is_empty() || line.starts_with(['#', ';']) {
                continue;
            }
            if line.starts_with(".include") || line.starts_with(".pragma") {
                return Err(fail("a template cannot include files or set pragmas"));
            }
            if let Some(header) = line.strip_prefix('[') {
                let name = header.split_once(']').ok_or_else(|| fail("this [ has no ]"))?.0.trim();
                current = config.open(name, number);
                continue;
            }
            let (key, value) = line.split_once('=').ok_or_else(|| fail("expected key = value"))?;
            let value = config.value(value.trim_start(), current).map_err(|it| fail(&it))?;
            if number > MAX_LINES {
                return Err(fail("the template has more than 2000 lines"));
            }
            config.sections[current].add(Entry { key: key.trim().into(), value, line: number })?;
        }
        Ok(config)
    }

    pub fn sections(&self) -> impl Iterator<Item = &Section> {
        self.sections.iter()
    }

    pub fn section(&self, name: &str) -> Option<&Section> {
        self.sections().find(|section| section.name == name)
    }

    /// The section that `name`, with or without its `@`, refers to.
    pub fn follow(&self, name: Text<'_>) -> Result<&Section> {
        let wanted = name.raw.strip_prefix('@').unwrap_or(name.raw).trim();
        let missing =
            || name.error(format!("there is no section [ {} ]", excerpt(&unshield(wanted))));
        let section = self.section(wanted).ok_or_else(missing)?;
        let size: usize = section.entries.iter().map(|entry| 256 + entry.value.len()).sum();
        self.charge(256 + size).map_err(|problem| name.error(problem))?;
        Ok(section)
    }

    pub fn referred_by(&self, entry: &Entry) -> Result<&Section> {
        self.follow(entry.whole()?)
    }

    /// A comma-separated list, in which each `@section` stands for that section's entries.
    pub fn items<'a>(&'a self, list: Text<'a>) -> Result<Vec<Item<'a>>> {
        let mut items = Vec::new();
        for piece in list.pieces()? {
            if piece.is_reference() {
                items.extend(self.follow(piece)?.items()?);
            } else {
                items.push(piece.item());
            }
        }
        Ok(items)
    }

    /// An OID by number, by OpenSSL's name, or by a name that the `oid_section` defines.
    pub fn oid(&self, text: Text<'_>) -> Result<Oid> {
        let defined = self.sections[0].get("oid_section").and_then(|it| self.section(&it.value));
        let defined = defined.and_then(|section| section.get(text.raw));
        let number = defined.and_then(|entry| entry.value.rsplit(',').next());
        text.parse_with("an OID or a known name", |it| oid::parse(number.map_or(it, str::trim)))
    }

    fn charge(&self, bytes: usize) -> std::result::Result<(), String> {
        self.spent.set(self.spent.get() + bytes);
        if self.spent.get() > BUDGET {
            Err("the references make the template too large".into())
        } else {
            Ok(())
        }
    }

    fn open(&mut self, name: &str, line: usize) -> usize {
        let existing = self.sections().position(|section| section.name == name);
        existing.unwrap_or_else(|| {
            self.sections.push(Section { name: name.into(), line, entries: Vec::new() });
            self.sections.len() - 1
        })
    }

    /// Drops the comment, resolves quotes, escapes and references.
    fn value(&self, text: &str, section: usize) -> std::result::Result<String, String> {
        let mut value = String::new();
        let mut rest = text.chars();
        while let Some(character) = rest.next() {
            match character {
                '#' => break,
                '\\' => value.extend(rest.next()),
                // OpenSSL drops an unpaired quote, which turns O'Brien into OBrien. We keep it.
                '"' | '\'' if rest.as_str().contains(character) => {
                    while let Some(quoted) = rest.next().filter(|&quoted| quoted != character) {
                        value.extend(if quoted == '\\' { rest.next() } else { Some(quoted) });
                    }
                }
                '$' => {
                    let (referred, after) = self.reference(rest.as_str(), section)?;
                    self.charge(referred.len())?;
                    value.push_str(referred);
                    rest = after.chars();
                }
                other => value.push(other),
            }
            if value.len() > MAX_VALUE_BYTES {
                return Err("the value is longer than 16 KiB".into());
            }
        }
        Ok(value.trim_end().to_owned())
    }

    fn reference<'a>(
        &self,
        text: &'a str,
        current: usize,
    ) -> std::result::Result<(&str, &'a str), String> {
        let is_name = |c: char| c.is_ascii_alphanumeric() || "_:".contains(c);
        let (path, after) = match text.strip_prefix(['{', '(']) {
            Some(inner) => inner.split_once(['}', ')']).ok_or("a $ reference is not closed")?,
            None => text.split_at(text.find(|c| !is_name(c)).unwrap_or(text.len())),
        };
        let (section, key) = match path.split_once("::") {
            Some(("ENV", _)) => return Err("a template cannot read the environment".into()),
            Some((section, key)) => (self.section(section), key),
            None => (self.sections.get(current), path),
        };
        let entry = section.and_then(|it| it.get(key)).or_else(|| self.sections[0].get(key));
        let missing =
            || format!("${} is not set above; write \\$ for a dollar sign", excerpt(path));
        Ok((&entry.ok_or_else(missing)?.value, after))
    }
}

/// Joins lines that end in a backslash. Each result carries the number of its first line.
fn joined_lines(text: &str) -> Vec<(String, usize)> {
    let mut lines: Vec<(String, usize)> = Vec::new();
    let mut continued = false;
    for (line, number) in text.lines().zip(1..) {
        let line = line.trim_end();
        let start = line.strip_suffix('\\').filter(|start| !start.ends_with('\\'));
        match lines.last_mut().filter(|_| continued) {
            Some((joined, _)) => joined.push_str(start.unwrap_or(line)),
            None => lines.push((start.unwrap_or(line).to_owned(), number)),
        }
        continued = start.is_some();
    }
    lines
}

impl Section {
    pub fn get(&self, key: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.key == key)
    }

    pub fn items(&self) -> Result<Vec<Item<'_>>> {
        let item = |entry| Ok(Item { name: Entry::name(entry), value: Some(Entry::whole(entry)?) });
        self.entries.iter().map(item).collect()
    }

    /// OpenSSL lets a repeated key silently replace the first, and so loses a name.
    fn add(&mut self, entry: Entry) -> Result<()> {
        if let Some(first) = self.get(&entry.key) {
            let (key, line) = (excerpt(&entry.key), first.line);
            let problem = format!("{key} is already set on line {line}; number the keys of a list");
            return Err(Error::new(entry.line, problem));
        }
        self.entries.push(entry);
        Ok(())
    }
}

impl Entry {
    pub fn name(&self) -> Text<'_> {
        Text { raw: &self.key, line: self.line }
    }

    pub fn whole(&self) -> Result<Text<'_>> {
        match unset(&self.value) {
            None => Ok(Text { raw: &self.value, line: self.line }),
            Some(name) => {
                let problem = format!("the variable {name} needs a value");
                Err(Error { unset_variable: true, ..Error::new(self.line, problem) })
            }
        }
    }

    pub fn is(&self, word: &str) -> bool {
        self.value.eq_ignore_ascii_case(word)
    }
}

impl<'a> Text<'a> {
    pub fn literal(self) -> String {
        unshield(self.raw)
    }

    /// For matching keywords, none of which has a character that a variable would shield.
    pub fn word(self) -> &'a str {
        self.raw
    }

    pub fn is(self, word: &str) -> bool {
        self.raw.eq_ignore_ascii_case(word)
    }

    pub fn is_reference(self) -> bool {
        self.raw.starts_with('@')
    }

    pub fn split(self, separator: char) -> Option<(Self, Self)> {
        let (before, after) = self.raw.split_once(separator)?;
        Some((self.part(before), self.part(after)))
    }

    pub fn part(self, raw: &'a str) -> Self {
        Self { raw: raw.trim(), line: self.line }
    }

    pub fn pieces(self) -> Result<Vec<Self>> {
        let pieces: Vec<_> = self.raw.split(',').map(|piece| self.part(piece)).collect();
        if pieces.iter().any(|piece| piece.raw.is_empty()) {
            return Err(self.error("a value is missing here, or a comma is one too many"));
        }
        Ok(pieces)
    }

    pub fn item(self) -> Item<'a> {
        match self.split(':') {
            Some((name, value)) => Item { name, value: Some(value) },
            None => Item { name: self, value: None },
        }
    }

    pub fn parse_with<T>(self, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T> {
        parse(&self.literal()).ok_or_else(|| self.unexpected(expected))
    }

    pub fn number(self) -> Result<u32> {
        self.parse_with("a whole number", |text| text.parse().ok())
    }

    pub fn flag(self) -> Result<bool> {
        self.parse_with("true or false", |text| match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "y" => Some(true),
            "false" | "no" | "n" => Some(false),
            _ => None,
        })
    }

    pub fn hex(self) -> Result<Vec<u8>> {
        self.parse_with("hex", |text| hex::decode(text.replace(':', "")).ok())
    }

    /// The bits named in a list, where `names[n]` is bit `n`.
    pub fn named_bits(self, names: &[&str]) -> Result<u32> {
        self.pieces()?.into_iter().try_fold(0, |bits, piece| {
            let bit = names.iter().position(|name| piece.is(name));
            let expected = || piece.unexpected(&format!("one of {}", names.join(", ")));
            Ok(bits | 1 << bit.ok_or_else(expected)?)
        })
    }

    pub fn unexpected(self, expected: &str) -> Error {
        self.error(format!("\"{}\" is not {expected}", excerpt(&self.literal())))
    }

    pub fn error(self, problem: impl ToString) -> Error {
        Error::new(self.line, problem)
    }
}

impl<'a> Item<'a> {
    /// The name without the `.1` that makes it unique in a section.
    pub fn kind(self) -> Text<'a> {
        self.name.split('.').map_or(self.name, |(kind, _)| kind)
    }

    pub fn required(self) -> Result<Text<'a>> {
        self.value.ok_or_else(|| self.name.unexpected("of the form name:value"))
    }
}
