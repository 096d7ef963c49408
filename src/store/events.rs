//! Reading the event trail. Only a commit writes to it.

use super::query::sql;
use super::value::Row;
use super::{Db, Result};
use crate::model::{Event, EventFilter, Page, Paging, Scope};

impl Db {
    pub async fn events(
        &mut self,
        scope: Scope,
        filter: &EventFilter,
        paging: &Paging,
    ) -> Result<Page<Event>> {
        sql("SELECT * FROM events t WHERE TRUE")
            .within(scope)
            .and("resource = ?", filter.resource.as_ref())
            .and("action = ?", filter.action.as_ref())
            .and("name = ?", filter.name.as_ref())
            .and("actor = ?", filter.actor.as_ref())
            .and("at >= ?", filter.since)
            .and("at <= ?", filter.until)
            .page(self, paging, event)
            .await
    }
}

fn event(row: &Row) -> Result<Event> {
    Ok(Event {
        id: row.get("id")?,
        at: row.get("at")?,
        tenant_id: row.optional("tenant_id")?,
        owner_id: row.optional("owner_id")?,
        actor: row.get("actor")?,
        channel: row.get("channel")?,
        address: row.optional("address")?,
        resource: row.get("resource")?,
        action: row.get("action")?,
        name: row.get("name")?,
        // Damaged details must not hide the rest of the trail; verification reports them.
        details: row.json("details").unwrap_or_default(),
    })
}
