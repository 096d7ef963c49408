//! What the lists in forms offer.

use super::Console;
use crate::model::{Paging, Policy, Protocol};
use crate::service::Result;

/// The actor's policies by label. Unless the form has chosen one, the protocol's default is.
pub async fn policies(console: &mut Console, protocol: Protocol) -> Result<Vec<Policy>> {
    let mut policies =
        console.service.policies(&console.actor, &Paging::first(Paging::LARGEST)).await?.items;
    let own = console.user.tenant_id;
    policies.sort_by_key(|policy| (policy.tenant_id != own, policy.label.clone()));
    if let Some(default) = policies.iter().find(|policy| policy.default_for.contains(&protocol)) {
        console.form.default_to("policy", &default.label);
    }
    Ok(policies)
}
