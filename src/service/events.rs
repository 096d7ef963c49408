//! Writing and reading the audit trail.

use super::{Actor, Error, Result, Service};
use crate::model::{Event, EventFilter, Page, Paging};
use crate::pki::text::excerpt;

impl Service {
    pub async fn events(
        &self,
        actor: &Actor,
        filter: &EventFilter,
        paging: &Paging,
    ) -> Result<Page<Event>> {
        Ok(self.store.read().events(actor.reads()?, filter, paging).await?)
    }

    /// An event filed under the actor's own tenant. Text from outside is shortened and made tame.
    pub(super) fn event(&self, actor: &Actor, resource: &str, action: &str, name: &str) -> Event {
        Event {
            id: 0,
            at: self.now(),
            tenant_id: actor.owner().map(|owner| owner.tenant_id),
            owner_id: actor.owner().map(|owner| owner.id),
            actor: excerpt(actor.name()),
            channel: actor.origin.channel.to_string(),
            address: actor.origin.address.map(|address| address.to_string()),
            resource: resource.to_owned(),
            action: action.to_owned(),
            name: excerpt(name),
            details: serde_json::json!({}),
        }
    }

    /// Records why something was refused, and hands the refusal back. Being turned away for
    /// asking too often is not recorded: a flood must not be able to fill the trail.
    pub(super) async fn refuse(&self, event: Event, error: Error) -> Error {
        if error.is_callers_fault() && !matches!(error, Error::Busy { .. }) {
            let reason = error.to_string();
            let event = if event.details["reason"].is_null() {
                event.with("reason", reason)
            } else {
                event
            };
            tracing::info!(
                "{} {} {}: {}",
                event.resource,
                event.action,
                event.name,
                event.details["reason"]
            );
            if let Err(failure) = self.record(event).await {
                tracing::error!("cannot record a refusal: {failure}");
            }
        }
        error
    }

    /// For an event that goes with no other change.
    pub(super) async fn record(&self, event: Event) -> Result<()> {
        Ok(self.store.write().await?.commit(event).await?)
    }
}
