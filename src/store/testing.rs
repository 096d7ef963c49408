//! Databases for tests: SQLite, or PostgreSQL if `TEST_POSTGRES_URL` names a server.

use sqlx::{AssertSqlSafe, Connection};

use super::Location;
use crate::pki::random;

/// The URL of a new, empty PostgreSQL database; `None` when the tests run on SQLite.
pub async fn scratch_postgres() -> Option<String> {
    let server = std::env::var("TEST_POSTGRES_URL").ok()?;
    let name = format!("test_{}", random::text(12).to_lowercase());
    let maintenance = Location::Postgres(format!("{server}/postgres").into());
    meddle(&maintenance, &format!("CREATE DATABASE {name}")).await;
    Some(format!("{server}/{name}"))
}

/// Runs SQL behind the store's back, as a fault or an intruder would.
pub async fn meddle(location: &Location, statements: &str) {
    location.prepare().unwrap();
    let mut connection = location.connect().await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(statements)).execute(&mut connection).await.unwrap();
    connection.close().await.unwrap();
}
