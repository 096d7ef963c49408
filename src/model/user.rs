use serde::Serialize;
use utoipa::ToSchema;

use super::{TenantId, Timestamp, UserId};

pub const DEFAULT_TENANT: &str = "default";

word_enum! {
    /// `admin` runs the server, `manager` one tenant; `auditor` reads one tenant; `user` has
    /// only their own things.
    Role { Admin, Manager, Auditor, User }
}

word_enum! {
    UserStatus { Active, Pending, Suspended }
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct Tenant {
    pub id: TenantId,
    pub name: String,
    pub suspended: bool,
    pub created_at: Timestamp,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct User {
    pub id: UserId,
    pub username: String,
    pub role: Role,
    pub status: UserStatus,
    pub tenant: String,
    #[serde(skip)]
    pub tenant_id: TenantId,
    #[serde(skip)]
    pub tenant_suspended: bool,
    /// The password is a one-time one.
    pub must_change_password: bool,
    pub created_at: Timestamp,
    pub last_login_at: Option<Timestamp>,
}

/// A console login.
#[derive(Clone, Debug)]
pub struct Session {
    pub user_id: UserId,
    pub created_at: Timestamp,
    pub last_seen_at: Timestamp,
}

impl User {
    /// Whether this user, and every credential that they own, may act.
    pub fn is_enabled(&self) -> bool {
        self.status == UserStatus::Active && !self.tenant_suspended
    }
}
