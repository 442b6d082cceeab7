//! The first replay. It fails with [`Error::BadRecord`] at anything that a working writer cannot
//! have logged, and holds one metadata pack's bytes at a time.

use std::sync::Arc;

use super::state::Recovery;
use super::target::ReplayTarget;
use crate::error::{Error, Result};
use crate::format::batches;
use crate::format::entry::{LogEntry, without_checksum};
use crate::pack::Pack;

/// Replays the `metadata` packs and then the journal into `target`.
pub(super) fn replay(
    recovery: &mut Recovery,
    metadata: &[Arc<Pack>],
    target: &mut impl ReplayTarget,
) -> Result<()> {
    replay_metadata(recovery, metadata, target)?;
    replay_journal(recovery, target)?;
    target.finish(recovery.reads_all_blocks())?;
    let has_all_data = target.used_ends()?.into_iter().all(|end| recovery.has_bytes_up_to(end));
    if has_all_data { Ok(()) } else { Err(Error::BadRecord) }
}

fn replay_metadata(
    recovery: &mut Recovery,
    metadata: &[Arc<Pack>],
    target: &mut impl ReplayTarget,
) -> Result<()> {
    let mut unparsed = Vec::new();
    for pack in metadata {
        for shard in recovery.read_metadata_pack(pack)? {
            unparsed.extend_from_slice(&shard);
            let mut rest = &unparsed[..];
            // An entry that cannot be parsed may go on in the next shard.
            LogEntry::parse_all(&mut rest).try_for_each(|entry| apply(recovery, entry, target))?;
            unparsed.drain(..unparsed.len() - rest.len());
        }
    }
    if unparsed.is_empty() { Ok(()) } else { Err(Error::BadRecord) }
}

fn replay_journal(recovery: &mut Recovery, target: &mut impl ReplayTarget) -> Result<()> {
    let entries = recovery.read_journal()?;
    let mut rest = entries.get(recovery.covered_len()..).unwrap_or_default();
    while let stored @ [_, ..] = rest {
        let entry = LogEntry::parse_next(&mut rest).map_err(|_| Error::BadRecord)?;
        // File data goes into a data pack, and all else into a metadata pack.
        if !matches!(entry, LogEntry::Data { .. }) {
            recovery.add_to_change_log(&stored[..stored.len() - rest.len()]);
        }
        apply(recovery, entry, target)?;
    }
    Ok(())
}

fn apply(recovery: &mut Recovery, entry: LogEntry, target: &mut impl ReplayTarget) -> Result<()> {
    recovery.note_replayed(&entry);
    let encryption = recovery.encryption();
    let decrypt = |stored| encryption.decrypt_entry(stored).ok_or(Error::BadRecord);
    match entry {
        _ if !recovery.is_valid(&entry) => return Err(Error::BadRecord),
        _ if entry.payload_len() > 0 && encryption.is_locked() => {}
        LogEntry::Changes(stored) => {
            target.apply_changes(&decrypt(stored)?).map_err(|_| Error::BadRecord)?
        }
        LogEntry::Batches(stored) | LogEntry::Manifest(stored) => {
            let payload = decrypt(stored)?;
            let bytes = without_checksum(&payload).ok_or(Error::BadRecord)?;
            let taken = match entry {
                LogEntry::Manifest(_) => target.load_manifest(bytes),
                _ => {
                    let batches = batches::decode(bytes).ok_or(Error::BadRecord)?;
                    recovery.note_batches(&batches);
                    target.apply_batches(&batches)
                }
            };
            taken.map_err(|_| Error::BadRecord)?
        }
        LogEntry::Piece { piece, record } => recovery.add_piece(piece, record),
        LogEntry::Table { piece, last } => recovery.add_table_piece(piece, last)?,
        LogEntry::Sealed(record) => recovery.add_pack_record(record),
        LogEntry::Covers { nonce, len } => {
            if recovery.journal_nonce() == Some(nonce) {
                recovery.set_covered_len(len);
            }
        }
        LogEntry::Data { pack, offset, bytes } => {
            if recovery.journaled_len(pack) != offset as usize {
                return Err(Error::BadRecord);
            }
            let content = decrypt(bytes)?;
            recovery.append_journaled(pack, &content);
        }
    }
    Ok(())
}
