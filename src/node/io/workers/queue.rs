//! Decides the order in which a node's jobs run.
//!
//! A hard disk streams only while it gets one long transfer after another, and users must not wait
//! behind repairs. So short jobs start at once, transfers take turns, and background work rests
//! while users are active. The queue is used only under its pool's lock.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::config::node::{
    BACKGROUND_REST_FACTOR, MAX_BACKGROUND_REST, TRANSFER_TURN, USER_ACTIVITY_WINDOW,
};
use crate::runtime::{Instant, PauseGuard, exclude_pauses};

/// Returns how long background work leaves the disks to their users after it has run for `work`.
pub(crate) fn rest_after(work: Duration) -> Duration {
    (work * BACKGROUND_REST_FACTOR).min(MAX_BACKGROUND_REST)
}

/// When a job may run. The first two priorities start at once. Jobs of the other four are *serial*:
/// they run one at a time, and in order within each priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum IoPriority {
    /// A short job that does not count as user activity.
    Immediate,
    /// A short job for which a user waits.
    #[default]
    Interactive,
    /// Part of a commit. It goes ahead of the other serial jobs, but not beside them, because a
    /// sync during a transfer would make the disk seek back and forth.
    Commit,
    /// A long read for a user.
    ReadAhead,
    /// A long write for a user.
    Write,
    /// Maintenance, which rests while users are active.
    Background,
}

impl IoPriority {
    fn is_serial(self) -> bool {
        !matches!(self, Self::Immediate | Self::Interactive)
    }

    fn is_for_user(self) -> bool {
        !matches!(self, Self::Immediate | Self::Background)
    }
}

#[derive(Default)]
struct PrioritySet(u8);

impl PrioritySet {
    /// Adds a priority, and returns whether it was absent.
    fn insert(&mut self, priority: IoPriority) -> bool {
        let before = self.0;
        self.0 |= 1 << priority as u8;
        self.0 != before
    }
}

/// What a job shares with the caller that waits for it.
pub(super) struct JobState {
    priority: IoPriority,
    /// Whether the job was queued as background work, and somebody now waits for it.
    pub is_promoted: AtomicBool,
    /// When the job began, or last reported progress.
    pub progress_at: Mutex<Instant>,
    /// When the job last gave a sign of life that does not renew its turn, such as a heartbeat.
    pub bytes_moved_at: Mutex<Instant>,
    /// False once the job's handle has been dropped.
    pub is_wanted: AtomicBool,
}

impl JobState {
    pub fn new(priority: IoPriority) -> Arc<Self> {
        let (now, is_wanted) = (Instant::now(), true.into());
        Arc::new(Self {
            priority,
            is_promoted: false.into(),
            progress_at: now.into(),
            bytes_moved_at: now.into(),
            is_wanted,
        })
    }

    pub fn priority(&self) -> IoPriority {
        if self.is_promoted.load(Relaxed) { IoPriority::ReadAhead } else { self.priority }
    }
}

/// The jobs that are running on one node.
#[derive(Default)]
pub(super) struct RunningJobs(Mutex<Vec<RunningJob>>);

struct RunningJob {
    state: Arc<JobState>,
    /// Keeps a pause of this process from counting as silence of the node.
    _pauses: PauseGuard,
}

impl RunningJobs {
    /// Returns the longest that any of the jobs has gone without an answer.
    pub fn stuck_for(&self) -> Duration {
        let silence = |RunningJob { state, .. }: &RunningJob| {
            state.progress_at.lock().max(*state.bytes_moved_at.lock()).elapsed()
        };
        self.0.lock().iter().map(silence).max().unwrap_or_default()
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

/// The jobs that wait for one node.
pub(super) struct JobQueue<Job> {
    waiting: VecDeque<(Arc<JobState>, Job)>,
    running: Arc<RunningJobs>,
    /// When a user's job last ended.
    used_at: Option<Instant>,
    /// Until when background work rests, if users are active.
    rests_until: Option<Instant>,
}

impl<Job> JobQueue<Job> {
    pub fn new(running: Arc<RunningJobs>) -> Self {
        Self { waiting: VecDeque::new(), running, used_at: None, rests_until: None }
    }

    /// Queues a job at the back, or a commit's job behind the other commits only.
    pub fn push(&mut self, job_state: Arc<JobState>, job: Job) {
        let is_later = |(other, _): &(Arc<JobState>, Job)| other.priority() != IoPriority::Commit;
        let first = (job_state.priority() == IoPriority::Commit)
            .then(|| self.waiting.iter().position(is_later));
        self.waiting.insert(first.flatten().unwrap_or(self.waiting.len()), (job_state, job));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn take_all(&mut self) -> Vec<Job> {
        self.waiting.drain(..).map(|(_, job)| job).collect()
    }

    /// Returns how many threads the running and waiting jobs could keep busy.
    pub fn demand(&self) -> usize {
        let (running, mut seen) = (self.running.0.lock(), PrioritySet::default());
        let priorities = running
            .iter()
            .map(|it| &it.state)
            .chain(self.waiting.iter().map(|it| &it.0))
            .map(|it| it.priority());
        priorities.filter(|&priority| !priority.is_serial() || seen.insert(priority)).count()
    }

    /// Whether a user's job is waiting, is running, or has just ended.
    pub fn has_users(&self) -> bool {
        self.used_at.is_some_and(|time| time.elapsed() < USER_ACTIVITY_WINDOW)
            || self.running.0.lock().iter().any(|job| job.state.priority().is_for_user())
            || self.waiting.iter().any(|(job, _)| job.priority().is_for_user())
    }

    /// Returns how long a job of this priority must wait. The result is `Duration::MAX` while
    /// another job of the same serial priority runs.
    fn delay(&self, priority: IoPriority) -> Duration {
        if !priority.is_serial() {
            return Duration::ZERO;
        }
        let rest = match self.rests_until {
            Some(time) if priority == IoPriority::Background && self.has_users() => {
                time.saturating_duration_since(Instant::now()).min(USER_ACTIVITY_WINDOW)
            }
            _ => Duration::ZERO,
        };
        let turn = |job: &Arc<JobState>| match job.priority() == priority {
            true => Duration::MAX,
            false => TRANSFER_TURN.saturating_sub(job.progress_at.lock().elapsed()),
        };
        let running = self.running.0.lock();
        running
            .iter()
            .map(|job| &job.state)
            .filter(|job| job.priority().is_serial())
            .map(turn)
            .fold(rest, Duration::max)
    }

    /// Takes the first job that may run now, or else returns how long it is until one might.
    pub fn start(&mut self) -> Result<(Arc<JobState>, Job), Duration> {
        let (mut soonest, mut asked) = (Duration::MAX, PrioritySet::default());
        let next = self.waiting.iter().position(|(job_state, _)| {
            // A cancelled job need not wait for its turn, since it is only dropped.
            if !job_state.is_wanted.load(Relaxed) {
                return true;
            }
            if asked.insert(job_state.priority()) {
                soonest = soonest.min(self.delay(job_state.priority()));
            }
            soonest.is_zero()
        });
        let (job_state, job) = next.and_then(|place| self.waiting.remove(place)).ok_or(soonest)?;
        self.begin(&job_state);
        Ok((job_state, job))
    }

    /// Counts a job as running from now on.
    pub fn begin(&mut self, job_state: &Arc<JobState>) {
        // The guard must exist before the start time is read.
        let running = RunningJob { state: job_state.clone(), _pauses: exclude_pauses() };
        *job_state.progress_at.lock() = Instant::now();
        self.running.0.lock().push(running);
    }

    /// Counts a job as ended, after it has run for `took`.
    pub fn end(&mut self, job_state: &Arc<JobState>, took: Duration) {
        self.running.0.lock().retain(|other| !Arc::ptr_eq(&other.state, job_state));
        if job_state.priority().is_for_user() {
            self.used_at = Some(Instant::now());
        } else if job_state.priority() == IoPriority::Background {
            self.rests_until = Some(Instant::now() + rest_after(took));
        }
    }
}
