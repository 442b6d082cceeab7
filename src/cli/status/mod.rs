//! `epsfs status`.

mod advice;
mod page;

use std::path::PathBuf;
use std::process::ExitCode;

use super::target::Target;
use super::{Failure, Outcome, output};
use crate::control::Request;
use crate::repair;
use crate::store::Access;

pub(super) use advice::advice;

/// Show a volume's health, what is wrong and how to mend it.
#[derive(clap::Args)]
pub(super) struct Status {
    /// The volume, or its mount point
    target: PathBuf,
    /// Print JSON
    #[arg(long, group = "format")]
    json: bool,
}

impl Status {
    pub fn run(self) -> Outcome {
        // The page says all that the log would.
        log::set_max_level(log::LevelFilter::Off);
        let status = self.fetch()?;
        if self.json {
            output::json(&status);
        } else {
            output::line(page::render(&status, &self.target));
        }
        Ok(ExitCode::SUCCESS)
    }

    fn fetch(&self) -> Result<repair::Status, Failure> {
        Target::reach(&self.target, Access::Salvage)?.call(Request::Status)
    }
}
