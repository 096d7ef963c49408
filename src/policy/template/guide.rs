//! Writes a template from a few answers, for people who do not know the syntax.

use std::fmt::Write;

#[derive(Default)]
pub struct Guide {
    /// Short names and values, such as `O` and `Example`. With none, there is no `[ req ]`.
    pub subject: Vec<(&'static str, String)>,
    pub key_usage: Vec<String>,
    pub purposes: Vec<String>,
    pub policy_oid: Option<String>,
}

impl Guide {
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        if !self.subject.is_empty() {
            text += "[ req ]\nprompt = no\ndistinguished_name = dn\n\n[ dn ]\n";
            for (attribute, value) in self.subject.iter().filter(|(_, value)| !value.is_empty()) {
                let _ = writeln!(text, "{attribute} = {}", literal(value));
            }
            text += "CN = {{ common_name }}\n\n";
        }
        text += "[ v3_ext ]\nbasicConstraints = critical, CA:FALSE\n";
        let policies = self.policy_oid.as_slice();
        for (start, items) in [
            ("keyUsage = critical, ", &self.key_usage[..]),
            ("extendedKeyUsage = ", &self.purposes),
            ("certificatePolicies = ", policies),
        ] {
            if !items.is_empty() {
                let items: Vec<_> = items.iter().map(|item| literal(item)).collect();
                let _ = writeln!(text, "{start}{}", items.join(", "));
            }
        }
        text
    }
}

fn literal(value: &str) -> String {
    let escape = |c: char| match c {
        '#' | '$' | '\\' | '"' | '\'' | '`' | '{' | '%' => format!("\\{c}"),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    value.chars().map(escape).collect()
}
