//! Time-based one-time passwords (RFC 6238), with the parameters that every app supports:
//! HMAC-SHA-1, six digits, thirty seconds.

use super::Result;
use super::digest::{Digest, hmac, same_secret};
use super::time::Timestamp;

pub fn step(time: Timestamp) -> i64 {
    time.0 / 30
}

pub fn code(secret: &[u8], step: i64) -> Result<String> {
    let mac = hmac(Digest::Sha1, secret, &step.to_be_bytes())?;
    let at = usize::from(mac[19] & 0x0f);
    let number = u32::from_be_bytes([mac[at] & 0x7f, mac[at + 1], mac[at + 2], mac[at + 3]]);
    Ok(format!("{:06}", number % 1_000_000))
}

/// The step that a code belongs to. One step either way allows for clocks and slow typing.
pub fn matching_step(secret: &[u8], typed: &str, now: Timestamp) -> Result<Option<i64>> {
    for step in (step(now) - 1..=step(now) + 1).rev() {
        if same_secret(code(secret, step)?.as_bytes(), typed.as_bytes()) {
            return Ok(Some(step));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_rfcs_vectors() {
        for (time, expected) in
            [(59, "287082"), (1_111_111_109, "081804"), (20_000_000_000, "353130")]
        {
            assert_eq!(code(b"12345678901234567890", step(Timestamp(time))).unwrap(), expected);
        }
    }
}
