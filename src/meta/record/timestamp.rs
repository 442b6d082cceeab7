//! Times as they are stored, and the clock that gives them.

use std::sync::OnceLock;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::stored::ValueBytes;
use super::varint;
use crate::runtime;

/// Signed seconds since 1970, and nanoseconds after that second, both little-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Timestamp([u8; 8], [u8; 4]);

type ClockFn = Box<dyn Fn() -> Option<SystemTime> + Send + Sync>;

static CLOCK: OnceLock<ClockFn> = OnceLock::new();

impl Timestamp {
    pub fn now() -> Self {
        CLOCK.get().and_then(|clock| clock()).unwrap_or_else(runtime::system_time).into()
    }

    /// Makes `now` ask `clock` first, and the system's clock only if that gives no time. Only the
    /// first call in a process has any effect.
    pub fn set_clock(clock: impl Fn() -> Option<SystemTime> + Send + Sync + 'static) {
        let _ = CLOCK.set(Box::new(clock));
    }

    pub fn seconds(self) -> i64 {
        i64::from_le_bytes(self.0)
    }

    pub fn nanoseconds(self) -> u32 {
        u32::from_le_bytes(self.1).min(999_999_999)
    }

    /// Whether the stored nanoseconds are less than a second, as those from a clock always are.
    pub(in crate::meta) fn is_normalized(self) -> bool {
        u32::from_le_bytes(self.1) == self.nanoseconds()
    }

    /// Appends the time to a record's value.
    pub(in crate::meta) fn put(self, bytes: &mut ValueBytes) {
        varint::put(bytes, u64::from_le_bytes(self.0));
        bytes.extend_from_slice(&self.1);
    }

    /// Takes a time off the front of a record's value.
    pub(in crate::meta) fn take(bytes: &mut &[u8]) -> Option<Self> {
        let seconds = varint::take::<u64>(bytes)?;
        Some(Self(seconds.to_le_bytes(), bytes.split_off(..4)?.try_into().ok()?))
    }

    /// The time as one word of a checksum's input.
    pub(in crate::meta) fn word(self) -> u64 {
        u64::from_le_bytes(self.0) ^ u64::from(u32::from_le_bytes(self.1)) << 32
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let (seconds, nanos) = (nanos.div_euclid(1_000_000_000), nanos.rem_euclid(1_000_000_000));
        Self((seconds as i64).to_le_bytes(), (nanos as u32).to_le_bytes())
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds().unsigned_abs());
        let second = if time.seconds() < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanoseconds().into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_survive_at_both_ends_of_the_range() {
        for (seconds, nanos) in
            [(i64::MIN, 0), (-2, 800_000_000), (0, 0), (i64::MAX, 999_999_999u32)]
        {
            let time = Timestamp(seconds.to_le_bytes(), nanos.to_le_bytes());
            assert_eq!(Timestamp::from(SystemTime::from(time)), time);
        }
        let before = Timestamp::from(UNIX_EPOCH - Duration::from_millis(1200));
        assert_eq!((before.seconds(), before.nanoseconds()), (-2, 800_000_000));
    }
}
