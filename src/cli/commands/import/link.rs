//! The command's end of an import session, whether the volume is mounted or not.

use std::cell::RefCell;

use serde::de::DeserializeOwned;

use super::report::Trouble;
use crate::admin::control::ImportChannel;
use crate::admin::import::{ImportRequest, ImportSession, VolumeName};
use crate::format::codec;
use crate::volume::{InodeDescription, InodeStamp};

/// Takes the requests of one import.
pub(super) enum VolumeLink<'a> {
    Mounted(RefCell<ImportChannel>),
    Opened(RefCell<ImportSession<'a>>),
}

impl VolumeLink<'_> {
    /// Carries out a request. `T` must be the type of its answer.
    pub fn call<T: DeserializeOwned>(&self, request: ImportRequest) -> Result<T, Trouble> {
        let answer = match self {
            Self::Mounted(channel) => channel.borrow_mut().call(&request)?,
            Self::Opened(session) => session.borrow_mut().answer(request)?,
        };
        codec::decode(&mut &answer[..]).map_err(|_| {
            Trouble::Stop("the daemon runs another version of epsfs; mount the volume again".into())
        })
    }

    /// Carries out a request that has no answer.
    pub fn run(&self, request: ImportRequest) -> Result<(), Trouble> {
        self.call(request)
    }

    /// What the volume has under a name.
    pub fn find(
        &self,
        name: VolumeName,
    ) -> Result<Option<(InodeStamp, InodeDescription)>, Trouble> {
        self.call(ImportRequest::Find(name))
    }
}
