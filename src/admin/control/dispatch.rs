//! Maps each [`AdminRequest`] to the call that carries it out.

use std::time::SystemTime;

use serde_json::Value;

use super::protocol::{AdminRequest, to_value};
use crate::admin::Admin;
use crate::error::Result;

/// Carries out a request, in a mount's daemon or in a command that has opened the volume itself.
pub(crate) fn execute(admin: &Admin, request: AdminRequest) -> Result<Value> {
    let (volume, now) = (&admin.volume, SystemTime::now());
    let durably = |value| volume.sync().map(|()| value);
    Ok(match request {
        AdminRequest::Status => {
            admin.probe_nodes_and_buckets();
            to_value(admin.status())
        }
        AdminRequest::Activity => to_value(admin.activity()),
        AdminRequest::Repair => to_value(admin.repair()?),
        AdminRequest::Choose { node, accepts_loss } => {
            to_value(volume.store().rollback().choose_own_state(node, accepts_loss)?)
        }
        AdminRequest::Scrub => to_value(admin.scrub()?),
        AdminRequest::SetCoding { code, parity, width } => {
            to_value(admin.convert(code, parity, width)?)
        }
        AdminRequest::Replace { node, dir, bucket_bytes, force } => {
            to_value(admin.replace_node(node, dir.as_ref(), bucket_bytes, force)?)
        }
        AdminRequest::Add { dirs, bucket_bytes, force } => {
            let dirs = Vec::from_iter(dirs.iter().map(Into::into));
            to_value(admin.add_nodes(&dirs, bucket_bytes, force)?)
        }
        AdminRequest::Remove { nodes } => to_value(admin.remove(nodes)?),
        AdminRequest::Rebalance => to_value(admin.rebalance()?),
        AdminRequest::TakeOffline { node, force } => {
            to_value(admin.node_commands().take_offline(node, force)?)
        }
        AdminRequest::TakeOnline { node, force } => {
            to_value(admin.node_commands().take_online(node, force)?)
        }
        AdminRequest::ClearErrors { node } => to_value(admin.node_commands().clear(node)?),
        AdminRequest::Settings => to_value(volume.maintenance().settings().report()),
        AdminRequest::ChangeSettings(changes) => to_value(admin.change_settings(&changes)?),
        AdminRequest::Snapshots => to_value(volume.snapshots()?),
        AdminRequest::CreateSnapshot { name } => {
            durably(to_value(volume.create_snapshot(&name, now)?))?
        }
        AdminRequest::DeleteSnapshot { name } => durably(to_value(volume.delete_snapshot(&name)?))?,
        AdminRequest::RestoreSnapshot { name } => {
            durably(to_value(volume.restore_snapshot(&name, now)?))?
        }
        AdminRequest::KeepSnapshots(counts) => {
            durably(to_value(volume.set_snapshot_schedule(counts)?))?
        }
        AdminRequest::KeySlots => to_value(volume.store().passphrase().list()?),
        AdminRequest::KeySlotOf(known) => to_value(volume.store().passphrase().slot_of(&known)?),
        AdminRequest::ChangeKeys { known, change } => {
            to_value(volume.store().passphrase().change(&known, &change)?)
        }
    })
}
