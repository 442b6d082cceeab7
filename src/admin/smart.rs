//! Decides when the nodes' drives are asked about their health, and records their answers.
//!
//! A drive is asked when it is first seen. After that it is asked only while something else is using
//! it, which the kernel's counters show. Many drives restart their standby timer at any command, so
//! asking by the clock alone could keep them from ever falling asleep.
//!
//! # Invariants
//!
//! - Nothing here waits for a `smartctl`, except [`SmartMonitor::ask_once`] for a fixed time.
//! - A drive that may be asleep is asked only in a way that leaves it so.
//!
//! The monitor has one owner, and so no lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::control::prepare_socket_directory;
use crate::cluster::{Cluster, DriveRegistry, Membership};
use crate::config::drives::{
    DRIVE_AWAKE_TIME, DRIVE_CHECK_INTERVAL, MAX_SMARTCTL_QUERIES, SMART_INTERVAL,
    SMART_RETRY_INTERVAL, SMARTCTL_POLL_INTERVAL, SMARTCTL_TIMEOUT, SMARTCTL_WAIT,
};
use crate::error::Result;
use crate::format::drives::{DriveIdentity, SmartReading};
use crate::maintenance::Next;
use crate::maintenance::repair::unix_seconds;
use crate::node::host::drive::Drive;
use crate::node::host::smartctl::{Query, SmartAnswer, Smartctl};
use crate::volume::Volume;

const NO_ANSWER_YET: &str = "smartctl has not answered";

/// When one drive is next asked.
#[derive(Default)]
struct Schedule {
    /// When the drive was last asked, and how many errors its nodes had had by then.
    asked: Option<(Instant, u64)>,
    /// How long to wait after that.
    pause: Duration,
    /// The last look at the drive's counter of sectors.
    sample: Option<(Instant, u64)>,
}

impl Schedule {
    /// Takes in the drive's counter, and returns whether the drive has just been used.
    fn observe(&mut self, now: Instant, sectors: Option<u64>) -> bool {
        let last = std::mem::replace(&mut self.sample, sectors.map(|it| (now, it)));
        let pair = last.zip(sectors);
        pair.is_some_and(|((then, old), new)| old != new && now - then <= DRIVE_AWAKE_TIME)
    }

    fn is_due(&self, now: Instant, errors: u64, is_in_use: bool) -> bool {
        self.asked.is_none_or(|(then, known_errors)| {
            let limit = if errors == known_errors { Duration::MAX } else { SMART_RETRY_INTERVAL };
            is_in_use && now - then >= self.pause.min(limit)
        })
    }
}

/// What the monitor keeps for one drive.
#[derive(Default)]
struct Watched {
    identity: DriveIdentity,
    /// The errors of the nodes on the drive, together.
    errors: u64,
    /// The nodes that were on the drive, with their sessions.
    sessions: Vec<(u8, u64)>,
    schedule: Schedule,
    query: Option<(Instant, Query)>,
}

/// Asks the drives of one volume. Dropping it kills the programs that still run.
pub(crate) struct SmartMonitor {
    members: Arc<Membership>,
    registry: Arc<DriveRegistry>,
    watched: BTreeMap<Drive, Watched>,
}

impl SmartMonitor {
    fn new(cluster: &Cluster) -> Self {
        let (members, registry) = (cluster.members().clone(), cluster.drives().clone());
        Self { members, registry, watched: BTreeMap::new() }
    }

    /// Watches the drives of a mounted volume, until it is closed.
    pub fn start(volume: &Volume) -> Result<()> {
        let mut monitor = Self::new(volume.store().cluster());
        let step = move || {
            let expects_answer = monitor.step();
            Ok(Next::After(if expects_answer {
                SMARTCTL_POLL_INTERVAL
            } else {
                DRIVE_CHECK_INTERVAL
            }))
        };
        volume.maintenance().scheduler().spawn("smart", &[], step).map(drop)
    }

    /// Asks all drives of an unmounted volume, and waits briefly for their answers.
    pub fn ask_once(volume: &Volume) {
        let mut monitor = Self::new(volume.store().cluster());
        while monitor.step() {
            std::thread::sleep(SMARTCTL_POLL_INTERVAL);
        }
    }

    /// Collects answers, and asks the drives that are due. Returns whether an answer is expected at
    /// any moment.
    fn step(&mut self) -> bool {
        self.follow_nodes();
        let now = Instant::now();
        let mut expected = self.watched.values().filter(|it| it.expects_answer(now)).count();
        let mut has_deferred = false;
        for (drive, watched) in &mut self.watched {
            if watched.query.is_none() && expected >= MAX_SMARTCTL_QUERIES {
                has_deferred = true;
                continue;
            }
            expected -= usize::from(watched.expects_answer(now));
            let answer = watched.advance(drive, now);
            expected += usize::from(watched.expects_answer(now));
            if let Some(answer) = answer {
                let outcome = match &answer {
                    SmartAnswer::Read(it) => Ok(SmartReading { read_at: unix_seconds(), ..**it }),
                    SmartAnswer::Asleep => Err("the drive was asleep"),
                    SmartAnswer::MayBeAsleep => Err("the drive may be asleep"),
                    SmartAnswer::Busy => Err(NO_ANSWER_YET),
                    SmartAnswer::Unavailable(why) => Err(&**why),
                };
                self.registry.note_smart(drive, outcome);
            }
        }
        expected > 0 || has_deferred
    }

    /// Watches exactly the drives of the attached nodes, and any whose program has yet to end.
    fn follow_nodes(&mut self) {
        let mut current = BTreeMap::<Drive, Watched>::new();
        for (id, drives) in self.registry.by_node() {
            let condition = self.members.node(id).condition();
            for known in drives {
                let Some(drive) = known.drive else { continue };
                let watched = current.entry(drive).or_default();
                watched.identity = known.record.identity;
                watched.errors =
                    [condition.errors.write, condition.errors.checksum, condition.failures]
                        .into_iter()
                        .fold(watched.errors, u64::wrapping_add);
                watched.sessions.push((id.0, condition.session));
            }
        }
        for (drive, mut old) in std::mem::take(&mut self.watched) {
            match current.get_mut(&drive).filter(|new| new.identity == old.identity) {
                Some(new) => {
                    // A node that has come back or is new may lack the drive's figures.
                    if new.sessions != old.sessions {
                        old.schedule.pause = old.schedule.pause.min(SMART_RETRY_INTERVAL);
                    }
                    (new.schedule, new.query) = (old.schedule, old.query);
                }
                None => {
                    // The program is kept until it can be reaped, but its answer is dropped.
                    let Some((_, query)) = &mut old.query else { continue };
                    query.kill();
                    if query.poll().is_none() {
                        current.insert(drive, old);
                    }
                }
            }
        }
        self.watched = current;
    }
}

impl Watched {
    fn expects_answer(&self, now: Instant) -> bool {
        self.query.as_ref().is_some_and(|(started, _)| now - *started < SMARTCTL_WAIT)
    }

    /// Takes the drive's next step, and returns what has been learnt by it.
    fn advance(&mut self, drive: &Drive, now: Instant) -> Option<SmartAnswer> {
        let is_in_use = self.schedule.observe(now, drive.sectors_moved());
        let answer = if let Some((started, query)) = &mut self.query {
            if now - *started >= SMARTCTL_TIMEOUT {
                query.kill();
            }
            let Some(answer) = query.poll() else {
                return (now - *started >= SMARTCTL_WAIT).then_some(SmartAnswer::Busy);
            };
            self.query = None;
            answer
        } else if self.schedule.is_due(now, self.errors, is_in_use) {
            self.schedule.asked = Some((now, self.errors));
            match self.ask(drive, is_in_use) {
                Ok(query) => {
                    self.query = Some((now, query));
                    return None;
                }
                Err(answer) => answer,
            }
        } else {
            return None;
        };
        self.schedule.pause = match answer {
            SmartAnswer::Read(_) | SmartAnswer::Unavailable(_) => SMART_INTERVAL,
            SmartAnswer::Asleep | SmartAnswer::Busy => SMART_RETRY_INTERVAL,
            SmartAnswer::MayBeAsleep => Duration::ZERO,
        };
        Some(answer)
    }

    fn ask(&self, drive: &Drive, is_in_use: bool) -> Result<Query, SmartAnswer> {
        let program = Smartctl::find().map_err(SmartAnswer::Unavailable)?;
        if !drive.is_connected() || drive.identity() != self.identity {
            return Err(SmartAnswer::Unavailable("the drive is gone".into()));
        }
        if drive.is_suspended() {
            return Err(SmartAnswer::Asleep);
        }
        let lock_dir = prepare_socket_directory();
        let lock_dir = lock_dir.map_err(|error| SmartAnswer::Unavailable(error.to_string()))?;
        program.ask(drive, is_in_use || !drive.may_spin(), &lock_dir)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Looks at a drive for a day as a mount does, and returns the seconds at which it is asked.
    /// `drive` gives the counts of sectors and of errors at each second.
    fn times_asked(drive: impl Fn(u64) -> (u64, u64)) -> Vec<u64> {
        let (start, mut schedule) = (Instant::now(), Schedule::default());
        let is_asked = |second: &u64| {
            let (now, (sectors, errors)) = (start + Duration::from_secs(*second), drive(*second));
            let is_in_use = schedule.observe(now, Some(sectors));
            let is_due = schedule.is_due(now, errors, is_in_use);
            if is_due {
                (schedule.asked, schedule.pause) = (Some((now, errors)), SMART_INTERVAL);
            }
            is_due
        };
        (0..86_400).step_by(DRIVE_CHECK_INTERVAL.as_secs() as usize).filter(is_asked).collect()
    }

    #[test]
    fn a_drive_is_asked_again_only_while_it_is_in_use() {
        assert_eq!(times_asked(|_| (7, 0)), [0]);
        assert_eq!(times_asked(|second| (second.min(1000), 0)), [0]);
        assert_eq!(times_asked(|second| (second.min(4000), 0)), [0, 1800, 3600]);
        assert_eq!(times_asked(|second| (second.clamp(50_000, 50_001), 0)), [0, 50_004]);
        assert_eq!(times_asked(|second| (second.min(1000), second.min(100))), [0, 60, 120]);
    }

    #[test]
    fn use_at_some_time_during_a_long_pause_does_not_show_that_a_drive_is_awake() {
        let (start, mut schedule) = (Instant::now(), Schedule::default());
        schedule.observe(start, Some(1));
        assert!(!schedule.observe(start + Duration::from_secs(600), Some(2)));
    }
}
