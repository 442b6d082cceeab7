//! `epsfs convert`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::output::say;
use super::target::Target;
use super::{Outcome, units};
use crate::code::CodeKind;
use crate::control::Request;
use crate::store::Access;
use crate::text;

/// Rewrite a volume's data in another code, while it is in use.
///
/// It is safe to stop at any point. A mounted volume goes on converting by itself, and running the
/// command again takes up where it left off.
#[derive(clap::Args)]
pub(super) struct Convert {
    /// The volume, or its mount point
    target: PathBuf,
    /// The new code
    #[arg(long, value_parser = units::code(), ignore_case = true)]
    code: CodeKind,
}

impl Convert {
    pub fn run(self) -> Outcome {
        let target = Target::reach(&self.target, Access::Write)?;
        let bytes: u64 = target.work(Request::Convert(self.code))?;
        target.finish()?;
        say!("Rewrote {}. All data is in the {} code.", text::size(bytes), self.code);
        Ok(ExitCode::SUCCESS)
    }
}
