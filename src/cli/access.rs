//! `token` and `user`. Each prints its secret alone on standard output, for scripts to capture.

use clap::Subcommand;
use secrecy::ExposeSecret;

use super::say;
use crate::model::{Period, Role, parse_word};
use crate::service::{Actor, Result, Service, TokenOrder, UserOrder};

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Print a new API token
    Create {
        /// Whose token it is
        #[arg(long, value_name = "NAME")]
        user: String,
        /// What it is for
        #[arg(long, default_value = "command line")]
        name: String,
        /// How long it lasts, such as 90d [default: api_token_default_validity]
        #[arg(long)]
        validity: Option<Period>,
    },
}

#[derive(Subcommand)]
pub enum UserCommand {
    /// Add a user, and print their one-time password
    Add {
        name: String,
        /// admin, manager, auditor or user
        #[arg(long, default_value = "user", value_parser = parse_word::<Role>)]
        role: Role,
        #[arg(long, default_value = "default")]
        tenant: String,
    },
    /// End a user's sessions, and print a new one-time password
    ResetPassword { name: String },
}

pub async fn token(service: &Service, command: TokenCommand) -> Result<()> {
    let TokenCommand::Create { user, name, validity } = command;
    say(service
        .create_token_from_shell(&user, TokenOrder { name, validity })
        .await?
        .expose_secret())
}

pub async fn user(service: &Service, command: UserCommand) -> Result<()> {
    let (name, password) = match command {
        UserCommand::Add { name, role, tenant } => {
            let order = UserOrder { username: name, password: None, role, tenant: Some(tenant) };
            let (user, password) = service.create_user(&Actor::shell(), order).await?;
            (format!("{} (role {role})", user.username), password.unwrap_or_default())
        }
        UserCommand::ResetPassword { name } => {
            let password = service.reset_password(&Actor::shell(), &name).await?;
            (name, password)
        }
    };
    eprintln!("The one-time password of {name}:");
    say(password.expose_secret())
}
