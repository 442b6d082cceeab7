//! Takes a directory that is to become a node.

pub(crate) mod disk_margin;

use std::path::Path;

use super::Admin;
use crate::error::{Error, Result};
use crate::node::discovery::probe;
use crate::node::discovery::probe::{FoundNode, ProbeResult};
use crate::node::io::workers::IoPriority;
use crate::node::member::Node;
use crate::node::storage::SpaceInfo;
use crate::store::check_vacant;

impl Admin {
    /// Fails unless `path` is vacant, or holds a node of this volume that `may_be_used`.
    /// Returns that node.
    pub(crate) fn inspect(
        &self,
        newcomer: &Node,
        path: &Path,
        may_be_used: impl FnOnce(&FoundNode) -> bool,
    ) -> Result<Option<Box<FoundNode>>> {
        let members = self.store().members();
        members.disk().allow(path);
        let (disk, place) = (members.disk().clone(), path.to_owned());
        match newcomer
            .call(move || probe::probe(&*disk, &place))
            .wait()
            .map_err(Error::io("read", path))?
        {
            ProbeResult::Node(found) if found.volume != members.volume() => {
                Err(Error::OtherVolume { path: path.into() })
            }
            ProbeResult::Node(found) if !members.is_ahead(&found) && may_be_used(&found) => {
                Ok(Some(found))
            }
            other => check_vacant(path, other).map(|()| None),
        }
    }

    /// Makes, tries out, locks and prepares the directory. Says what it has free, and how many packs it holds.
    pub(crate) fn occupy(&self, newcomer: &Node, path: &Path) -> Result<(SpaceInfo, u64)> {
        let members = self.store().members();
        let vault = members.create_location(newcomer, path).map_err(Error::io("create", path))?;
        let tried = vault.clone();
        newcomer
            .call(move || tried.check_compatibility())
            .wait()
            .map_err(Error::io("use", path))?;
        let Some(seized) =
            members.acquire_on(newcomer, &vault, true).map_err(Error::io("lock", path))?
        else {
            let is_ours =
                members.readable().iter().any(|id| members.node(id).is_attached_to(&*vault));
            let path = path.into();
            return Err(if is_ours { Error::SecondName { path } } else { Error::InUse { path } });
        };
        if let Some((rival, _)) = seized.other_owners.first() {
            return Err(Error::Held { holder: rival.to_string() });
        }
        seized.registered.map_err(Error::io("write to", path))?;
        let survey = newcomer.run_in(IoPriority::Immediate, |vault, pulse| {
            vault.prepare(pulse)?;
            Ok((vault.space()?, vault.count_packs(pulse)?))
        });
        survey.wait().map_err(Error::io("write to", path))
    }
}
