//! A mount that nobody looks after: how it starts, what it keeps, and how its faults come to light.

mod boot;
mod lasting;
mod monitoring;
mod starting;
