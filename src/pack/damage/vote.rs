//! Works out the right version of an inconsistent segment without a key. Nothing here does I/O.
//!
//! Each of the segment's positions has a vote. A shard that was read votes with its bytes, and an
//! absent shard with the digest that the headers record for it. A version is believed only if at
//! most r / 2 positions vote against it, since no other version can then do as well.

use crate::code::NodeSet;
use crate::config::pack::MAX_DIAGNOSIS_TRIALS;
use crate::format::shard::{ShardHeader, ShardId};
use crate::pack::codeword::{Codeword, subsets};

/// The `positions` at which `codeword` does not have the digests that `headers` record. There is
/// one header for each segment of the span.
pub(super) fn digest_mismatches(
    codeword: &Codeword,
    positions: NodeSet,
    headers: &[ShardHeader],
) -> NodeSet {
    let mut mismatches = NodeSet::EMPTY;
    for header in headers {
        let shards = codeword.of_segment(&header.id.segment);
        let has_digest = |position| {
            let id = ShardId { position, ..header.id };
            shards.get(&position).and_then(|shard| header.for_sibling(id, shard)).is_some()
        };
        mismatches |= positions.iter().filter(|position| !has_digest(*position)).collect();
    }
    mismatches
}

/// Returns the wrong positions if they would win the vote even with all `absent` digests against
/// them. That takes no shard's bytes but those of a [fold](crate::pack::fold).
pub(super) fn vote_without_digests(folded: &Codeword, absent: NodeSet) -> Option<NodeSet> {
    let most_against = (folded.spare_checks()? + absent.len()) / 2;
    folded.locate_wrong().filter(|it| absent.is_empty() || it.len() + absent.len() <= most_against)
}

/// Returns the complete codeword for which the `stored` shards and the digests of the `absent`
/// shards vote, or `None` if no single version wins.
pub(super) fn vote_on_codeword(
    stored: &Codeword,
    absent: NodeSet,
    headers: &[ShardHeader],
) -> Option<Codeword> {
    let (spare, all) = (stored.spare_checks()?, headers[0].id.segment.geometry.all());
    let most_against = (spare + absent.len()) / 2;
    // Returns the version in which these shards are wrong, after the number of digests against it.
    let version_without = |wrong: NodeSet| {
        let complete = stored.without(wrong).with_decoded(all)?;
        Some((digest_mismatches(&complete, absent, headers).len(), complete))
    };
    if let Some(wrong) = stored.locate_wrong()
        && let Some((against, complete)) = version_without(wrong)
        && (against == 0 || wrong.len() + against <= most_against)
    {
        return Some(complete);
    }
    let mut versions = subsets(stored.positions(), 1..=spare.min(most_against))
        .take(MAX_DIAGNOSIS_TRIALS)
        .filter(|wrong| !absent.is_empty() && stored.without(*wrong).is_consistent())
        .filter_map(|wrong| {
            let (against, complete) = version_without(wrong)?;
            (wrong.len() + against <= most_against).then_some(complete)
        });
    // An error that keeps every checksum also keeps the digests, and then several versions pass.
    let first = versions.next()?;
    versions.all(|other| other.differences(&first).is_empty()).then_some(first)
}
