//! Forwards old names to their new places.

#[deprecated = "use crate::admin::Admin"]
pub(crate) type Admin = crate::admin::Admin;
