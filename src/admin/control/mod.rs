//! The control socket, by which a command such as `epsfs status` reaches the daemon of a mounted
//! volume.
//!
//! Each daemon listens on a Unix socket in a directory that only its user can enter. Beside the
//! socket lies the daemon's *info file*, which says which volume it serves. The protocol is
//! private: both ends are the same release of epsfs. A daemon whose greeting does not parse is
//! taken for one of another release, and is asked nothing more.
//!
//! A request takes this path:
//!
//! 1. [`client`] finds the daemon through the files in [`socket`] and [`directory`], and greets it.
//! 2. The client sends an [`AdminRequest`], as one line of JSON ([`protocol`], [`wire`]).
//! 3. [`server`] accepts the connection, and hands it to a thread of the [`pool`].
//! 4. That thread calls [`execute`], and sends back the result.
//!
//! If the volume is not mounted, the command opens it and calls [`execute`] itself. An import has
//! a connection and messages of its own ([`import`]).
//!
//! Invariants: a daemon talks only to its own user and to root, and a command only to the user who
//! owns the socket's directory.

mod client;
mod directory;
mod dispatch;
mod import;
mod pool;
mod protocol;
mod server;
mod socket;
mod wire;

pub(crate) use client::{CallError, DaemonClient, NearbyDaemons};
pub(crate) use directory::prepare_socket_directory;
pub(crate) use dispatch::execute;
pub(crate) use import::ImportChannel;
pub(crate) use protocol::{AdminRequest, DaemonInfo};
pub(crate) use server::{ControlServer, MountHandle, STILL_HELD};
pub(crate) use socket::ControlSocket;
