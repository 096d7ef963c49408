//! Copying a SQLite database into an empty PostgreSQL one.

use super::migrations::MIGRATIONS;
use super::query::{Query, sql};
use super::value::{Row, ToValue, Value};
use super::{Db, Result, Store, failed};
use crate::pki::digest::sha256;

const ROWS_AT_ONCE: i64 = 500;

struct Table {
    name: &'static str,
    /// Each with its type.
    columns: Vec<(&'static str, &'static str)>,
}

impl Store {
    /// All or nothing. Every row is read back as PostgreSQL stored it, and compared. Returns how many.
    pub async fn copy_to(&self, target: &Self) -> Result<usize> {
        // Holding the source's writer keeps it still.
        let (mut source, mut copy, mut total) = (self.write().await?, target.write().await?, 0);
        for table in tables() {
            if sql("SELECT 1 FROM").push(table.name).exists(&mut copy).await? {
                return Err(failed("the new database is not empty"));
            }
            let mut position = 0;
            while let Some((last, count)) =
                table.copy_some(&mut source, &mut copy, position).await?
            {
                (position, total) = (last, total + count);
            }
            if table.columns[0].1 == "BIGSERIAL" {
                // The ids of deleted rows stay used, since events still name them.
                let used =
                    sql("SELECT seq AS n FROM sqlite_sequence WHERE name = ?").bind(table.name);
                let next = used.count(&mut source).await? + 1;
                let set = sql("SELECT setval(pg_get_serial_sequence(?, 'id'), ?, false)");
                set.bind(table.name).bind(next).run(&mut copy).await?;
            }
        }
        copy.commit_unrecorded().await?;
        Ok(total)
    }
}

impl Table {
    /// Returns the last rowid, and how many rows that was.
    async fn copy_some(
        &self,
        source: &mut Db,
        copy: &mut Db,
        after: i64,
    ) -> Result<Option<(i64, usize)>> {
        let select = sql("SELECT rowid AS position, * FROM")
            .push(self.name)
            .push("WHERE rowid > ? ORDER BY rowid LIMIT ?");
        let read = |row: &Row| Ok((row.get::<i64>("position")?, self.values(row)?));
        let rows = select.bind(after).bind(ROWS_AT_ONCE).all(source, read).await?;
        let Some(&(last, _)) = rows.last() else { return Ok(None) };
        let names = self.columns.iter().map(|(name, _)| *name);
        let mut insert =
            listed(sql("INSERT INTO").push(self.name), names, Query::push).push("VALUES");
        for (index, (_, values)) in rows.iter().enumerate() {
            insert = listed(insert.push(if index == 0 { "" } else { "," }), values, |query, it| {
                query.push("?").bind(it)
            });
        }
        let mut stored = insert
            .push("RETURNING *")
            .all(copy, |row| self.values(row).map(|it| digest(&it)))
            .await?;
        let mut sent: Vec<_> = rows.iter().map(|(_, values)| digest(values)).collect();
        sent.sort_unstable();
        stored.sort_unstable();
        if sent == stored {
            Ok(Some((last, sent.len())))
        } else {
            Err(failed(format!("the copy of {} differs", self.name)))
        }
    }

    fn values(&self, row: &Row) -> Result<Vec<Value>> {
        let value = |&(name, kind): &(&str, &str)| {
            Ok(match kind {
                "TEXT" => Value::Text(row.optional(name)?),
                "BYTEA" => Value::Bytes(row.optional(name)?),
                _ => Value::Integer(row.optional(name)?),
            })
        };
        self.columns.iter().map(value).collect()
    }
}

/// In the order of their creation, which is one that foreign keys allow.
fn tables() -> impl Iterator<Item = Table> {
    let definitions = MIGRATIONS.iter().flat_map(|(_, text)| text.split("\nCREATE TABLE ").skip(1));
    definitions.map(|text| {
        let lines = text.lines().skip(1).take_while(|line| !line.starts_with(");"));
        let column = |line: &'static str| {
            let mut words = line.split([' ', ',']).filter(|word| !word.is_empty());
            words
                .next()
                .zip(words.next())
                .filter(|(_, kind)| ["BIGSERIAL", "BIGINT", "TEXT", "BYTEA"].contains(kind))
        };
        Table {
            name: text.split(' ').next().unwrap_or_default(),
            columns: lines.filter_map(column).collect(),
        }
    })
}

fn listed<T>(
    query: Query,
    items: impl IntoIterator<Item = T>,
    add: impl Fn(Query, T) -> Query,
) -> Query {
    let each =
        |query: Query, (index, item)| add(query.push(if index == 0 { "(" } else { "," }), item);
    items.into_iter().enumerate().fold(query, each).push(")")
}

fn digest(values: &[Value]) -> [u8; 32] {
    sha256(format!("{values:?}").as_bytes())
}

impl ToValue for Value {
    const NULL: Value = Value::Integer(None);

    fn to_value(&self) -> Value {
        self.clone()
    }
}
