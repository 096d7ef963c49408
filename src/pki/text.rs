//! Turns a file, as any editor on any system saved it, into text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes by byte-order mark, else as UTF-16, UTF-8 or Windows-1252, and ends lines with LF.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = Encoding::for_bom(bytes).map_or_else(|| guess(bytes), |(encoding, _)| encoding);
    tidy(&encoding.decode(bytes).0)
}

/// Removes byte-order marks, which joining files leaves mid-text, and the DOS end-of-file mark.
pub fn tidy(text: &str) -> String {
    let text = text.trim_end_matches(['\u{1a}', '\0']);
    text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{feff}', "")
}

/// Shortens untrusted text and escapes its control characters, for quoting in a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 260;
    let mut shown = String::new();
    for character in text.chars().take(LONGEST) {
        if character.is_control() {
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

fn guess(bytes: &[u8]) -> &'static Encoding {
    // The files that we read are mostly ASCII, so in UTF-16 every other byte is zero.
    let mostly_zero = |offset| {
        bytes.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count() * 4 > bytes.len()
    };
    if mostly_zero(1) {
        UTF_16LE
    } else if mostly_zero(0) {
        UTF_16BE
    } else if std::str::from_utf8(bytes).is_ok() {
        UTF_8
    } else {
        WINDOWS_1252
    }
}
