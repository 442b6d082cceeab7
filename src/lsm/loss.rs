//! Keys of a run that cannot be read.

use super::engine::Options;
use super::fetcher::Fetcher;
use super::filter::{Filter, Probe};
use super::keys::KeyRange;
use super::piece::Piece;
use crate::error::Result;

/// The keys of one block, or of a piece whose index is lost.
#[derive(Clone)]
pub(super) struct Loss {
    pub keys: KeyRange,
    /// The piece's filter, unless that is lost too.
    filter: Option<Filter>,
    options: Options,
}

impl Loss {
    pub fn new(piece: &Piece, keys: KeyRange, fetcher: &Fetcher) -> Result<Self> {
        Ok(Self { keys, filter: fetcher.filter(piece)?, options: *piece.engine().options() })
    }

    pub fn rules_out(&self, probe: Probe) -> Result<bool> {
        self.filter.as_ref().map_or(Ok(false), |it| it.rules_out(probe))
    }

    /// Whether a record with this key may be among those that are lost. The key's group is asked
    /// for too, since a search of that group would skip the piece.
    pub fn may_have(&self, key: &[u8]) -> Result<bool> {
        Ok(self.keys.contains(key)
            && !self.rules_out(Probe::key(key))?
            && !self.options.group(key).map_or(Ok(false), |it| self.rules_out(Probe::group(it)))?)
    }
}
