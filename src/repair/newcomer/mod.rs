//! Takes a directory that is to become a node.

pub(super) mod disk_margin;

use std::path::Path;

use super::Repairer;
use crate::error::{Error, Result};
use crate::node::disk::Space;
use crate::node::member::Node;
use crate::node::sighting::{self, Found, Sighting};
use crate::node::workers::Lane;
use crate::store::check_vacant;

impl Repairer {
    /// Fails unless `path` is vacant, or holds a node of this volume that `may_be_used`.
    /// Returns that node.
    pub(super) fn inspect(
        &self,
        newcomer: &Node,
        path: &Path,
        may_be_used: impl FnOnce(&Found) -> bool,
    ) -> Result<Option<Box<Found>>> {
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
            Sighting::Node(found) if !members.is_ahead(&found) && may_be_used(&found) => {
                Ok(Some(found))
            }
            other => check_vacant(path, other).map(|()| None),
        }
    }

    /// Makes, tries out, locks and prepares the directory. Says what it has free, and how many packs it holds.
    pub(super) fn occupy(&self, newcomer: &Node, path: &Path) -> Result<(Space, u64)> {
        let members = self.store().members();
        let vault = members.make_home(newcomer, path).map_err(Error::io("create", path))?;
        let tried = vault.clone();
        newcomer.call(move || tried.try_out()).wait().map_err(Error::io("use", path))?;
        let Some(seized) =
            members.seize(newcomer, &vault, true).map_err(Error::io("lock", path))?
        else {
            let is_ours =
                members.readable().iter().any(|id| members.node(id).is_attached_to(&*vault));
            let path = path.into();
            return Err(if is_ours { Error::SecondName { path } } else { Error::InUse { path } });
        };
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
}
