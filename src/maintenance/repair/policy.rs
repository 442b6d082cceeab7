//! The mount options that control background repairs and scrubs, and that a volume does not store.

/// What a mount repairs and scrubs by itself.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RepairPolicy {
    /// Whether nodes are recreated, packs rebuilt and scrubs started without a user's command.
    pub automatic: bool,
    /// Whether a scheduled scrub reads the buckets too, which may cost money.
    pub scrubs_buckets: bool,
}

impl Default for RepairPolicy {
    fn default() -> Self {
        Self { automatic: true, scrubs_buckets: false }
    }
}
