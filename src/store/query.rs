//! A small query builder. SQL text can only be a literal, so a value can only be a parameter.

use std::fmt::Write;

use sqlx::any::AnyArguments;
use sqlx::{Any, AssertSqlSafe};

use super::connection::{Connection, Readers};
use super::transaction::Turn;
use super::value::{FromColumn, Row, ToValue, Value};
use super::{Error, Result, failed};
use crate::model::{Page, Paging, Scope};

/// Somewhere to run queries: the pool of readers, or a transaction.
pub struct Db(Source);

enum Source {
    Pool(Readers),
    Writer(Turn),
}

pub(super) struct Query {
    pub text: String,
    pub values: Vec<Value>,
    pub is_by_key: bool,
}

/// Parameters are written `?`, and bound in order.
pub(super) fn sql(text: &'static str) -> Query {
    Query { text: text.to_owned(), values: Vec::new(), is_by_key: false }
}

pub(super) fn like_pattern(text: &str) -> String {
    format!(
        "%{}%",
        text.trim().to_lowercase().replace('!', "!!").replace('%', "!%").replace('_', "!_")
    )
}

impl Db {
    pub(super) fn pooled(pool: Readers) -> Self {
        Self(Source::Pool(pool))
    }

    pub(super) fn writing(turn: Turn) -> Self {
        Self(Source::Writer(turn))
    }

    pub(super) fn turn(&mut self) -> Option<&mut Turn> {
        match &mut self.0 {
            Source::Pool(_) => None,
            Source::Writer(turn) => Some(turn),
        }
    }

    pub async fn ping(&mut self) -> Result<()> {
        sql("SELECT id FROM tenants").exists(self).await.map(drop)
    }

    pub(super) fn is_sqlite(&mut self) -> bool {
        match &mut self.0 {
            Source::Pool(readers) => matches!(readers, Readers::Sqlite(_)),
            Source::Writer(turn) => matches!(turn.connection(), Ok(Connection::Sqlite(_))),
        }
    }
}

impl Query {
    pub fn push(mut self, text: &'static str) -> Self {
        self.text.push(' ');
        self.text.push_str(text);
        self
    }

    pub fn bind(mut self, value: impl ToValue) -> Self {
        self.values.push(value.to_value());
        self
    }

    /// Adds a condition with one parameter, if there is a value for it.
    pub fn and(self, condition: &'static str, value: Option<impl ToValue>) -> Self {
        match value {
            Some(value) => self.push("AND").push(condition).bind(value),
            None => self,
        }
    }

    /// Adds that lower-case `column` contains `text`, taken literally, if there is any.
    pub fn containing(self, column: &'static str, text: Option<&str>) -> Self {
        match text {
            Some(text) => {
                self.push("AND").push(column).push("LIKE ? ESCAPE '!'").bind(like_pattern(text))
            }
            None => self,
        }
    }

    /// Adds that `column` is one of `values`, if there is such a list.
    pub fn among<T: ToValue>(self, column: &'static str, values: Option<&[T]>) -> Self {
        let Some(values) = values else { return self };
        let start = self.push("AND").push(column).push("IN (NULL");
        values.iter().fold(start, |query, value| query.push(", ?").bind(value)).push(")")
    }

    /// Confines the query to a scope. Its main table must be called `t`.
    pub fn within(self, scope: Scope) -> Self {
        self.and("t.tenant_id = ?", scope.tenant()).and("t.owner_id = ?", scope.owner())
    }

    /// As `within`, but rows without an owner are everyone's in their tenant.
    pub fn within_or_shared(self, scope: Scope) -> Self {
        self.and("t.tenant_id = ?", scope.tenant())
            .and("(t.owner_id IS NULL OR t.owner_id = ?)", scope.owner())
    }

    /// The number of rows changed.
    pub async fn run(self, db: &mut Db) -> Result<u64> {
        db.turn().ok_or_else(|| failed("not a writer"))?.connection()?.run(self).await
    }

    /// As `first`, for a query that goes straight to its row by an index.
    pub async fn lookup<T>(
        self,
        db: &mut Db,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        Self { is_by_key: true, ..self }.first(db, read).await
    }

    /// Whether any row changed.
    pub async fn changes(self, db: &mut Db) -> Result<bool> {
        Ok(self.run(db).await? > 0)
    }

    pub async fn all<T>(self, db: &mut Db, read: impl Fn(&Row) -> Result<T>) -> Result<Vec<T>> {
        self.rows(db).await?.into_iter().map(|row| read(&row)).collect()
    }

    pub async fn first<T>(
        self,
        db: &mut Db,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.rows(db).await?.into_iter().next().map(|row| read(&row)).transpose()
    }

    pub async fn exists(self, db: &mut Db) -> Result<bool> {
        Ok(!self.push("LIMIT 1").rows(db).await?.is_empty())
    }

    /// For a query whose one column is called `n`.
    pub async fn count(self, db: &mut Db) -> Result<i64> {
        Ok(self.first(db, |row| row.get("n")).await?.unwrap_or(0))
    }

    /// Runs an INSERT, and returns the new row's id.
    pub async fn insert<T: FromColumn>(self, db: &mut Db) -> Result<T> {
        let id = self.push("RETURNING id").first(db, |row| row.get("id")).await?;
        id.ok_or_else(|| failed("an insert returned no row"))
    }

    /// One page, newest first. The main table must be called `t`.
    pub async fn page<T>(
        self,
        db: &mut Db,
        paging: &Paging,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Page<T>> {
        let cursor = paging.cursor.as_deref().filter(|cursor| !cursor.is_empty());
        let before = cursor.map(str::parse::<i64>).transpose().map_err(|_| Error::BadCursor)?;
        let ordered = self.and("t.id < ?", before).push("ORDER BY t.id DESC");
        ordered.cut(db, paging, read, |row| Ok(row.get::<i64>("id")?.to_string())).await
    }

    /// One page of an already ordered query. One row more is read, to tell if another follows.
    pub async fn cut<T>(
        self,
        db: &mut Db,
        paging: &Paging,
        read: impl Fn(&Row) -> Result<T>,
        cursor: impl Fn(&Row) -> Result<String>,
    ) -> Result<Page<T>> {
        let size = paging.size();
        let rows = self.push("LIMIT ?").bind(size as i64 + 1).rows(db).await?;
        let more = rows.len() > size;
        let rows: Vec<_> = rows.into_iter().take(size).collect();
        let next_cursor = rows.last().filter(|_| more).map(cursor).transpose()?;
        Ok(Page { items: rows.iter().map(read).collect::<Result<_>>()?, next_cursor })
    }

    async fn rows(self, db: &mut Db) -> Result<Vec<Row>> {
        match &mut db.0 {
            Source::Pool(readers) => readers.rows(self).await,
            Source::Writer(turn) => turn.connection()?.rows(self).await,
        }
    }

    /// For PostgreSQL, which numbers its parameters.
    pub fn finish(self) -> sqlx::query::Query<'static, Any, AnyArguments> {
        let mut text = String::with_capacity(self.text.len() + 2 * self.values.len());
        for (piece, number) in self.text.split('?').zip(0..) {
            if number > 0 {
                let _ = write!(text, "${number}");
            }
            text.push_str(piece);
        }
        self.values.into_iter().fold(sqlx::query(AssertSqlSafe(text)), |query, value| match value {
            Value::Integer(value) => query.bind(value),
            Value::Text(value) => query.bind(value),
            Value::Bytes(value) => query.bind(value),
        })
    }
}
