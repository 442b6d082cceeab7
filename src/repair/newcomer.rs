//! Takes a directory that is to become a node.

use std::path::Path;

use super::Repairer;
use crate::error::{Error, Result, sift};
use crate::format::nodes::NodeId;
use crate::node::disk::Space;
use crate::node::member::Node;
use crate::node::sighting::{self, Found, Sighting};
use crate::node::vault::Vault;
use crate::node::workers::Lane;
use crate::store::check_vacant;

impl Repairer {
    /// Fails unless `path` is vacant, or holds a node of this volume that `may_be_used`.
    pub(super) fn inspect(
        &self,
        newcomer: &Node,
        path: &Path,
        may_be_used: impl FnOnce(&Found) -> bool,
    ) -> Result<()> {
        let members = self.store().members();
        members.disk().allow(path);
        let (disk, place) = (members.disk().clone(), path.to_owned());
        match newcomer
            .call(move || sighting::look(&*disk, &place))
            .wait()
            .map_err(Error::io("read", path))?
        {
            Sighting::Node(found) if found.volume != members.volume() => {
                Err(Error::OtherVolume { path: path.into() })
            }
            Sighting::Node(found) if !members.is_ahead(&found) && may_be_used(&found) => Ok(()),
            other => check_vacant(path, other),
        }
    }

    /// Makes, locks and prepares the directory. Says what it has free, and how many packs it holds.
    pub(super) fn occupy(&self, newcomer: &Node, path: &Path) -> Result<(Space, u64)> {
        let members = self.store().members();
        let vault = members.make_home(newcomer, path).map_err(Error::io("create", path))?;
        let Some(seized) =
            members.seize(newcomer, &vault, true).map_err(Error::io("lock", path))?
        else {
            let is_ours =
                members.readable().iter().any(|id| members.node(id).is_attached_to(&*vault));
            let path = path.into();
            return Err(if is_ours { Error::SecondName { path } } else { Error::InUse { path } });
        };
        if seized.root.is_some() && members.readable().contains(newcomer.id) {
            self.check_is_a_copy(newcomer.id, &*vault, path)?;
        }
        if let Some((rival, _)) = seized.rivals.first() {
            return Err(Error::Held { holder: rival.to_string() });
        }
        seized.marked.map_err(Error::io("write to", path))?;
        let survey = newcomer.run_in(Lane::Free, |vault, pulse| {
            vault.prepare(pulse)?;
            Ok((vault.space()?, vault.count_packs(pulse)?))
        });
        survey.wait().map_err(Error::io("write to", path))
    }

    /// Fails unless `vault`, which holds the same as a node, is seen to be another place.
    fn check_is_a_copy(&self, id: NodeId, vault: &dyn Vault, path: &Path) -> Result<()> {
        let members = self.store().members();
        let error = match sift(members.is_also_reached_by(id, vault)) {
            Ok(Ok(false)) => return Ok(()),
            Ok(Ok(true)) => Error::SecondName { path: path.into() },
            Ok(Err(_)) => Error::SourceLost { node: id.0 },
            Err(shortage) => Error::Short(shortage),
        };
        // Seizing it has deleted the name that this process had left by the other way.
        members.mark_again(id);
        Err(error)
    }
}
