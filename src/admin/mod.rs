//! The administrative commands, such as `status`, `replace` and `convert`, as calls on an open
//! volume. Parsing arguments and printing results is left to `cli/`.
//!
//! [`Admin`] is the entry point. It has one method for each command, which hands the work to a
//! small type that borrows only the parts that it needs:
//!
//! | Command | Type | File |
//! |---|---|---|
//! | `status` | `StatusCollector` | [`status`] |
//! | `repair` | `RepairCommand` | [`repair`] |
//! | `scrub` | `Scrubber` | `maintenance/repair/` |
//! | `replace` | `NodeReplacer` | [`replace`] |
//! | `add`, `remove` | `NodeAdder`, `NodeRemover` | [`resize`] |
//! | `node` | `NodeCommands` | [`node`] |
//! | `get`, `set` | `VolumeSettings` | `maintenance/settings.rs` |
//! | `convert` | `Converter` | [`convert`] |
//! | `import` | `ImportSession` | [`import`] |
//! | `rebalance` | `RebalanceRunner` | [`rebalance`] |
//!
//! [`new_location`] checks and claims a place that is to hold a node, and [`mover_driver`] runs the
//! mover for a command. [`fsck`] checks an unmounted volume. [`control`] carries a command to the
//! daemon when the volume is mounted. [`smart`] asks the drives about their health.
//!
//! # Invariants
//!
//! - No command lowers the number of nodes or of whole disks that the volume can lose, even for a
//!   moment, unless it was asked to.
//! - A command that is interrupted can be run again, and goes on from where it was.
//!
//! # Locks
//!
//! The *reconfiguration lock* lets one command at a time change the nodes, the code or the parity.
//! It is taken before every other lock. `remove` and `convert` release it once the change is
//! recorded, and then wait for the data to move.

pub(crate) mod control;
mod convert;
mod facade;
pub(crate) mod fsck;
pub(crate) mod import;
mod mover_driver;
mod new_location;
pub(crate) mod node;
mod rebalance;
mod repair;
pub(crate) mod replace;
pub(crate) mod resize;
pub(crate) mod smart;
pub(crate) mod status;

pub(crate) use facade::Admin;
