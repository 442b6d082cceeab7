//! The order in which a node's jobs run. A hard disk streams only while it gets one long transfer
//! after another, and users must not wait behind repairs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::runtime::Instant;

/// A transfer that has taken this long no longer holds up the other lanes.
const TURN: Duration = Duration::from_millis(250);

/// For this long after a user's job, more are expected.
const USERS_LINGER: Duration = Duration::from_millis(100);

/// Beside users, background work rests this many times as long as it has run.
const REST_FACTOR: u32 = 3;

const LONGEST_REST: Duration = Duration::from_secs(2);

/// How long to leave the disks to their users, after `work` in the background.
pub(crate) fn rest_after(work: Duration) -> Duration {
    (work * REST_FACTOR).min(LONGEST_REST)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum IoPriority {
    /// A short job that starts at once.
    Immediate,
    /// The same, for which a user waits.
    #[default]
    Interactive,
    // The jobs of the remaining lanes run one at a time, and in order.
    /// Goes before the others. A sync beside a transfer would make the disk seek to and fro.
    Commit,
    ReadAhead,
    Write,
    /// Yields to the users' lanes.
    Background,
}

impl IoPriority {
    fn is_serial(self) -> bool {
        !matches!(self, Self::Immediate | Self::Interactive)
    }

    fn is_a_users(self) -> bool {
        !matches!(self, Self::Immediate | Self::Background)
    }
}

#[derive(Default)]
struct Lanes(u8);

impl Lanes {
    /// Whether it is new.
    fn insert(&mut self, lane: IoPriority) -> bool {
        let before = self.0;
        self.0 |= 1 << lane as u8;
        self.0 != before
    }
}

/// What a job shares with whoever waits for it.
pub(super) struct JobState {
    lane: IoPriority,
    /// Whether it was begun in the background, and somebody needs it now.
    pub is_due: AtomicBool,
    /// When it began, or last showed that its node answers.
    pub stirred_at: Mutex<Instant>,
    /// When bytes of it last moved, if it tells.
    pub heard_at: Mutex<Instant>,
    pub is_wanted: AtomicBool,
}

impl JobState {
    pub fn new(lane: IoPriority) -> Arc<Self> {
        let (now, is_wanted) = (Instant::now(), true.into());
        Arc::new(Self {
            lane,
            is_due: false.into(),
            stirred_at: now.into(),
            heard_at: now.into(),
            is_wanted,
        })
    }

    pub fn lane(&self) -> IoPriority {
        if self.is_due.load(Relaxed) { IoPriority::ReadAhead } else { self.lane }
    }
}

/// The jobs that are running on one node.
#[derive(Default)]
pub(super) struct RunningJobs(Mutex<Vec<Arc<JobState>>>);

impl RunningJobs {
    /// The longest that any has gone without an answer.
    pub fn stuck_for(&self) -> Duration {
        let silence =
            |job: &Arc<JobState>| job.stirred_at.lock().max(*job.heard_at.lock()).elapsed();
        self.0.lock().iter().map(silence).max().unwrap_or_default()
    }

    pub fn running(&self) -> usize {
        self.0.lock().len()
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

pub(super) struct JobQueue<Job> {
    waiting: VecDeque<(Arc<JobState>, Job)>,
    clock: Arc<RunningJobs>,
    /// When a user's job last ended.
    used_at: Option<Instant>,
    rests_until: Option<Instant>,
}

impl<Job> JobQueue<Job> {
    pub fn new(clock: Arc<RunningJobs>) -> Self {
        Self { waiting: VecDeque::new(), clock, used_at: None, rests_until: None }
    }

    pub fn push(&mut self, ticket: Arc<JobState>, job: Job) {
        let is_later = |(other, _): &(Arc<JobState>, Job)| other.lane() != IoPriority::Commit;
        let first =
            (ticket.lane() == IoPriority::Commit).then(|| self.waiting.iter().position(is_later));
        self.waiting.insert(first.flatten().unwrap_or(self.waiting.len()), (ticket, job));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn take_all(&mut self) -> Vec<Job> {
        self.waiting.drain(..).map(|(_, job)| job).collect()
    }

    /// How many threads could be of use.
    pub fn demand(&self) -> usize {
        let (running, mut seen) = (self.clock.0.lock(), Lanes::default());
        let lanes = running.iter().chain(self.waiting.iter().map(|it| &it.0)).map(|it| it.lane());
        lanes.filter(|&lane| !lane.is_serial() || seen.insert(lane)).count()
    }

    pub fn has_users(&self) -> bool {
        self.used_at.is_some_and(|time| time.elapsed() < USERS_LINGER)
            || self.clock.0.lock().iter().any(|job| job.lane().is_a_users())
            || self.waiting.iter().any(|(job, _)| job.lane().is_a_users())
    }

    /// How long until a job of this lane may start. `MAX` if it waits for one of its own.
    fn delay(&self, lane: IoPriority) -> Duration {
        if !lane.is_serial() {
            return Duration::ZERO;
        }
        let rest = match self.rests_until {
            Some(time) if lane == IoPriority::Background && self.has_users() => {
                time.saturating_duration_since(Instant::now()).min(USERS_LINGER)
            }
            _ => Duration::ZERO,
        };
        let turn = |job: &Arc<JobState>| match job.lane() == lane {
            true => Duration::MAX,
            false => TURN.saturating_sub(job.stirred_at.lock().elapsed()),
        };
        let running = self.clock.0.lock();
        running.iter().filter(|job| job.lane().is_serial()).map(turn).fold(rest, Duration::max)
    }

    /// The oldest job that may run now, or else how long until one might.
    pub fn start(&mut self) -> Result<(Arc<JobState>, Job), Duration> {
        let (mut soonest, mut asked) = (Duration::MAX, Lanes::default());
        let next = self.waiting.iter().position(|(ticket, _)| {
            // One that nobody wants any more only has to be dropped.
            if !ticket.is_wanted.load(Relaxed) {
                return true;
            }
            if asked.insert(ticket.lane()) {
                soonest = soonest.min(self.delay(ticket.lane()));
            }
            soonest.is_zero()
        });
        let (ticket, job) = next.and_then(|place| self.waiting.remove(place)).ok_or(soonest)?;
        self.begin(&ticket);
        Ok((ticket, job))
    }

    pub fn begin(&mut self, ticket: &Arc<JobState>) {
        *ticket.stirred_at.lock() = Instant::now();
        self.clock.0.lock().push(ticket.clone());
    }

    pub fn end(&mut self, ticket: &Arc<JobState>, took: Duration) {
        self.clock.0.lock().retain(|other| !Arc::ptr_eq(other, ticket));
        if ticket.lane().is_a_users() {
            self.used_at = Some(Instant::now());
        } else if ticket.lane() == IoPriority::Background {
            self.rests_until = Some(Instant::now() + rest_after(took));
        }
    }
}
