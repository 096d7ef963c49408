//! Pure rules: what a template means, and what a policy makes of a request.

pub mod built_in;
mod pattern;
pub mod plan;
pub mod rules;
pub mod template;
