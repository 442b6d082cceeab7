//! Decides which policy goes first.
//!
//! Cleaning comes before all that only rearranges data, since it makes the space for that. Then
//! comes what a user has ordered: removing nodes, and converting. Widening and levelling come last.

use std::sync::Arc;

use super::cleaner::Cleaner;
use super::conversion::ConversionPolicy;
use super::defragmenter::Defragmenter;
use super::job::{Goal, MoveJob};
use super::limits::MoveLimits;
use super::rebalancer::Rebalancer;
use crate::error::{Error, Result};
use crate::lsm::is_loss;
use crate::maintenance::activity::UserActivity;
use crate::meta::Metadata;
use crate::store::Store;

/// A lost block of the metadata keeps no other policy from its work.
fn skip_loss(error: Error) -> Result<Option<MoveJob>> {
    if is_loss(&error) { Ok(None) } else { Err(error) }
}

/// Asks the policies in turn for the mover's next job.
pub(super) struct MovePlanner {
    activity: Arc<UserActivity>,
    limits: MoveLimits,
    cleaner: Cleaner,
    defragmenter: Defragmenter,
    conversion: ConversionPolicy,
    rebalancer: Rebalancer,
}

impl MovePlanner {
    pub fn new(
        store: &Arc<Store>,
        metadata: &Arc<Metadata>,
        activity: &Arc<UserActivity>,
        limits: &MoveLimits,
        conversion: &ConversionPolicy,
    ) -> Self {
        Self {
            activity: activity.clone(),
            limits: limits.clone(),
            cleaner: Cleaner::new(store.journal(), limits),
            defragmenter: Defragmenter::new(metadata, store.space(), limits),
            conversion: conversion.clone(),
            rebalancer: Rebalancer::new(store, limits),
        }
    }

    pub fn rebalancer(&mut self) -> &mut Rebalancer {
        &mut self.rebalancer
    }

    /// The most urgent job that is worth doing for `goal`.
    pub fn choose(&mut self, goal: Goal) -> Result<Option<MoveJob>> {
        // Defragmenting goes first, because it empties the packs that cleaning would copy.
        if goal == Goal::Idle
            && self.activity.time_until_rest().is_none()
            && let Some(job) = self.defragmenter.choose().or_else(skip_loss)?
        {
            return Ok(Some(job));
        }
        if (goal != Goal::Protect || self.limits.is_reserve_short())
            && let Some(job) = self.cleaner.choose(goal)
        {
            return Ok(Some(job));
        }
        match goal {
            Goal::Help | Goal::Merge => Ok(None),
            Goal::Space => self.rearrange_for_space(),
            Goal::KeepUp | Goal::Tidy | Goal::Idle | Goal::Rebalance | Goal::Protect => {
                self.rearrange(goal)
            }
        }
    }

    fn rearrange(&mut self, goal: Goal) -> Result<Option<MoveJob>> {
        let ordered = (self.rebalancer.retire())
            .or_else(|| self.conversion.metadata())
            .or_else(|| self.rebalancer.drain(goal))
            .or_else(|| match goal {
                Goal::Protect => self.conversion.pack_with_too_little_parity(),
                _ => self.conversion.data_pack(),
            });
        match ordered {
            Some(job) if self.limits.has_space_for(&job) => Ok(Some(job)),
            Some(_) => self.choose(Goal::Space),
            None if matches!(goal, Goal::Idle | Goal::Rebalance) => {
                match self.rebalancer.widen().filter(|job| self.limits.has_space_for(job)) {
                    None => self.rebalancer.level(goal),
                    job => Ok(job),
                }
            }
            None => Ok(None),
        }
    }

    /// A writer is waiting, so only jobs that can give it space are chosen.
    fn rearrange_for_space(&mut self) -> Result<Option<MoveJob>> {
        if !self.rebalancer.can_free_space() {
            return Ok(None);
        }
        let fits = |job: &MoveJob| self.limits.has_space_for(job);
        let job = (self.rebalancer.widen().filter(fits))
            .or_else(|| self.conversion.pack_with_extra_parity().filter(fits))
            .or_else(|| self.rebalancer.drain(Goal::Space).filter(fits));
        match job {
            None => self.rebalancer.level(Goal::Space),
            job => Ok(job),
        }
    }
}
