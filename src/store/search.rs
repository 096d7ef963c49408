//! Finding certificates by any part of a name.
//!
//! On SQLite a timer keeps an index of trigrams, so that issuing does not have to. It only narrows
//! the rows that `LIKE` looks at, so both databases give the same answers.

use super::query::{Query, like_pattern, sql};
use super::{Db, Result, Transaction};
use crate::pki::serial::Serial;

const INDEXED: &str = "(SELECT COALESCE(MAX(id), 0) FROM certificate_trigrams_docsize)";

/// With more matches than this, reading the list in order soon fills a page.
const MOST_CANDIDATES: i64 = 2000;
const SHORTEST_SERIAL_PREFIX: usize = 6;

impl Db {
    pub(super) async fn searched(&mut self, query: Query, text: &str) -> Result<Query> {
        if let Some(fingerprint) =
            hex::decode(text.replace(':', "")).ok().filter(|it| it.len() == 32)
        {
            return Ok(query.push("AND t.fingerprint = ?").bind(&fingerprint[..]));
        }
        let serial = text.parse::<Serial>().ok().map(|it| it.to_string());
        let last = serial
            .clone()
            .map(|it| if it.len() < SHORTEST_SERIAL_PREFIX { it } else { it + &"f".repeat(40) });
        let query = query.push("AND (t.search_text LIKE ? ESCAPE '!' OR t.serial BETWEEN ? AND ?)");
        let query = query.bind(like_pattern(text)).bind(&serial).bind(&last);
        let Some(trigrams) = trigrams(text).filter(|_| self.is_sqlite()) else { return Ok(query) };
        let probe = sql("SELECT rowid FROM certificate_trigrams(?) LIMIT 1 OFFSET ?");
        if probe.bind(&trigrams).bind(MOST_CANDIDATES).first(self, |_| Ok(())).await?.is_some() {
            return Ok(query);
        }
        Ok(query
            .push(
                "AND t.id IN (SELECT rowid FROM certificate_trigrams(?)
                                UNION ALL SELECT id FROM certificates WHERE serial BETWEEN ? AND ?
                                UNION ALL SELECT id FROM certificates WHERE id >",
            )
            .bind(trigrams)
            .bind(serial)
            .bind(last)
            .push(INDEXED)
            .push(")"))
    }

    pub async fn has_unindexed_names(&mut self) -> Result<bool> {
        Ok(self.is_sqlite()
            && sql("SELECT id FROM certificates WHERE id >").push(INDEXED).exists(self).await?)
    }
}

impl Transaction {
    /// A batch at a time, so that other writers do not wait long. True if there may be more.
    pub async fn index_names(&mut self) -> Result<bool> {
        const BATCH: i64 = 2000;
        let query = sql("INSERT INTO certificate_trigrams (rowid, search_text)
                         SELECT id, search_text FROM certificates WHERE id >");
        Ok(query.push(INDEXED).push("ORDER BY id LIMIT ?").bind(BATCH).run(self).await?
            == BATCH as u64)
    }
}

/// Each quoted, so that none is taken for an operator. `None` if the text is too short to have any.
fn trigrams(text: &str) -> Option<String> {
    let characters: Vec<_> = text.to_lowercase().chars().take(200).collect();
    let quoted = characters
        .windows(3)
        .map(|it| format!("\"{}\"", String::from_iter(it).replace('"', "\"\"")));
    Some(quoted.collect::<Vec<_>>().join(" ")).filter(|all| !all.is_empty())
}
