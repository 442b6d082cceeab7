//! `epsfs passphrase`: changes, adds, removes or lists an encrypted volume's passphrases.

use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use crate::admin::control::AdminRequest;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::crypto::{KeyInput, NewKey};
use crate::format::key_slots::{KeyKind, MAX_KEY_SLOTS};
use crate::format::nodes::Nodes;
use crate::store::{KeyChange, KeyChangeReport, KeySlotList};
use crate::text;

/// Change, add, remove or list an encrypted volume's passphrases.
///
/// A volume has up to eight passphrases or key files, each in a numbered slot, and any of them
/// opens it. Without --add, --remove or --list, this changes the one that you give.
///
/// The volume may be mounted or not. A change is quick, because no data is rewritten. For the same
/// reason, an old passphrase still opens copies of the nodes that were made before.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Type the old and the new passphrase on the terminal:
    epsfs passphrase /data

  Read both from files:
    epsfs passphrase /data --key-file old.key --new-key-file new.key

  Add a recovery key:
    epsfs passphrase /data --add --new-key-file /media/usb/recovery.key

  List the slots, and see which of them a key file opens:
    epsfs passphrase /data --list --key-file /media/usb/recovery.key

  Remove slot 1, and type the passphrase of another slot:
    epsfs passphrase /data --remove 1")]
pub(super) struct PassphraseArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// Add a passphrase, and keep the others
    #[arg(long, group = "action")]
    add: bool,
    /// Remove the passphrase in this slot. You must give one that remains
    #[arg(long, value_name = "SLOT", group = "action", conflicts_with = "new_key_file")]
    #[arg(value_parser = clap::value_parser!(u8).range(0..=i64::from(MAX_KEY_SLOTS - 1)))]
    remove: Option<u8>,
    /// List the slots. This needs no passphrase; with --key-file, it marks that file's slot
    #[arg(long, group = "action", conflicts_with = "new_key_file")]
    list: bool,
    /// Read a current passphrase from this file [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Read the new passphrase from this file, which must be outside the volume and its nodes
    /// [default: ask on the terminal]
    #[arg(long, value_name = "FILE")]
    new_key_file: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

impl PassphraseArgs {
    pub fn run(self) -> Outcome {
        let known = KeySource::new(self.key_file.clone());
        let (known, access) = match self.remove {
            Some(_) => (known.with_prompt("A passphrase that remains: "), Access::Write),
            None if self.list => (known.optional(), Access::Read),
            None => (known, Access::Write),
        };
        let target = Target::connect(&self.target, access, &known)?;
        let done = target.call::<KeySlotList>(AdminRequest::KeySlots).and_then(|slots| match self
            .remove
        {
            Some(slot) => self.remove_slot(&target, &known, &slots, slot),
            None if self.list => self.list_slots(&target, &known, &slots),
            None if self.add => self.add_slot(&target, &known, &slots),
            None => self.replace(&target, &known),
        });
        done.and(target.close())?;
        Ok(ExitCode::SUCCESS)
    }

    /// Gets the known passphrase and then a new one, and makes the change that `kind` builds.
    fn set_new(
        &self,
        target: &Target,
        known: &KeySource,
        kind: fn(NewKey) -> KeyChange,
    ) -> Result<KeyChangeReport, CommandError> {
        let new = KeySource::new(self.new_key_file.clone());
        new.check_outside_volume(target.mount_device(), &[])?;
        let (known, change) = (known.get()?.clone(), kind(new.get_new("--new-key-file")?));
        target.call(AdminRequest::ChangeKeys { known, change })
    }

    fn replace(&self, target: &Target, known: &KeySource) -> Result<(), CommandError> {
        let report = self.set_new(target, known, KeyChange::Replace)?;
        let nodes = numbers(report.nodes_with_old_slots);
        if self.json {
            output::json(&json!({ "slot": report.slot, "nodes_with_old_passphrase": nodes }));
            return Ok(());
        }
        say!("Changed the passphrase in slot {}.", report.slot);
        if !nodes.is_empty() {
            say!(
                "The old passphrase still unlocks the key on some nodes ({}). Bring them online, \
                 allow objects to be deleted in buckets, and run `epsfs passphrase` again.",
                text::nodes(&nodes)
            );
        }
        Ok(())
    }

    fn add_slot(
        &self,
        target: &Target,
        known: &KeySource,
        slots: &KeySlotList,
    ) -> Result<(), CommandError> {
        // The user should not type a new passphrase for which there is no slot.
        slots.free_slot()?;
        let report = self.set_new(target, known, KeyChange::Add)?;
        let nodes = numbers(report.absent_nodes);
        if self.json {
            output::json(&json!({ "slot": report.slot, "nodes_without_new_passphrase": nodes }));
            return Ok(());
        }
        let kind = if self.new_key_file.is_some() { "key file" } else { "passphrase" };
        say!("Added the {kind} in slot {}.", report.slot);
        if !nodes.is_empty() {
            say!(
                "It opens the volume now. Some nodes are away ({}), and get it when they return.",
                text::nodes(&nodes)
            );
        }
        Ok(())
    }

    fn remove_slot(
        &self,
        target: &Target,
        known: &KeySource,
        slots: &KeySlotList,
        slot: u8,
    ) -> Result<(), CommandError> {
        slots.check_removable(slot)?;
        // A key file that can be read only while the volume is open is no proof of a way in.
        known.check_outside_volume(target.mount_device(), &[])?;
        let (known, change) = (known.get()?.clone(), KeyChange::Remove(slot));
        let report: KeyChangeReport = target.call(AdminRequest::ChangeKeys { known, change })?;
        let nodes = numbers(report.nodes_with_old_slots);
        if self.json {
            output::json(&json!({ "slot": slot, "nodes_with_old_passphrase": nodes }));
            return Ok(());
        }
        say!("Removed slot {slot}. If fstab or a script gives its passphrase, give another there.");
        if !nodes.is_empty() {
            say!(
                "The removed passphrase still unlocks the key on some nodes ({}). Bring them \
                 online, allow objects to be deleted in buckets, and run `epsfs passphrase` with \
                 a remaining passphrase as both the old and the new one.",
                text::nodes(&nodes)
            );
        }
        say!(
            "The data's key is unchanged. Whoever has the removed passphrase and an earlier copy \
             of a node can still get that key."
        );
        Ok(())
    }

    fn list_slots(
        &self,
        target: &Target,
        known: &KeySource,
        slots: &KeySlotList,
    ) -> Result<(), CommandError> {
        let opened: Option<u8> = match known.without_asking()? {
            KeyInput::Given(it) => Some(target.call(AdminRequest::KeySlotOf(it.clone()))?),
            KeyInput::None | KeyInput::Withheld => None,
        };
        if self.json {
            let slots = Vec::from_iter(slots.iter().map(|(slot, origin)| {
                let (kind, time) = origin.map(|it| (it.kind, it.created_at)).unzip();
                json!({ "slot": slot, "kind": kind, "created_at": time })
            }));
            output::json(&json!({ "slots": slots, "opened_slot": opened }));
            return Ok(());
        }
        say!("SLOT  {:<20}  KIND", "SET");
        for (slot, origin) in slots.iter() {
            let time = origin.and_then(|it| text::times_from(it.created_at).next());
            let kind = match origin.map(|it| it.kind) {
                Some(KeyKind::Passphrase) => "passphrase",
                Some(KeyKind::KeyFile) => "key file",
                None => "unknown",
            };
            let mark = if opened == Some(slot) { " (the one that you gave)" } else { "" };
            say!("{slot:>4}  {:<20}  {kind}{mark}", time.as_deref().unwrap_or("before 0.3"));
        }
        Ok(())
    }
}

fn numbers(nodes: Nodes) -> Vec<u8> {
    nodes.iter().map(|node| node.0).collect()
}
