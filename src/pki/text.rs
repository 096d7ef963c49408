//! Turns a file, as any editor on any system saved it, into text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes as UTF-16 or UTF-8, and ends lines with LF. Bytes that are not UTF-8 are taken for
/// Windows-1252, one run at a time, so that a stray one does not spoil the rest.
pub fn decode(bytes: &[u8]) -> String {
    if let Some(encoding) = utf16(bytes) {
        return tidy(&encoding.decode(bytes).0);
    }
    let runs = bytes.utf8_chunks().map(|run| {
        run.valid().to_owned() + &WINDOWS_1252.decode_without_bom_handling(run.invalid()).0
    });
    tidy(&runs.collect::<String>())
}

/// Whether [`decode`] has to guess at a code page.
pub fn is_ambiguous(bytes: &[u8]) -> bool {
    utf16(bytes).is_none() && std::str::from_utf8(bytes).is_err()
}

/// Removes byte-order marks, which joining files leaves mid-text, and the DOS end-of-file mark.
pub fn tidy(text: &str) -> String {
    let text = text.trim_end_matches(['\u{1a}', '\0']);
    text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{feff}', "")
}

/// Control characters, and those that reverse the text after them.
pub fn is_deceptive(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Shortens untrusted text and escapes its control characters, for quoting in a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 260;
    let mut shown = String::new();
    for character in text.chars().take(LONGEST) {
        if is_deceptive(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    if text.chars().nth(LONGEST).is_some() {
        shown.push('…');
    }
    shown
}

fn utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    // The files that we read are mostly ASCII, so in UTF-16 every other byte is zero.
    let mostly_zero = |offset| {
        bytes.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count() * 4 > bytes.len()
    };
    match Encoding::for_bom(bytes) {
        Some((marked, _)) => (marked != UTF_8).then_some(marked),
        None if mostly_zero(1) => Some(UTF_16LE),
        None => mostly_zero(0).then_some(UTF_16BE),
    }
}
