//! `epsfs convert`.

use std::path::PathBuf;
use std::process::ExitCode;

use super::key::KeySource;
use super::output::{self, say};
use super::target::Target;
use super::{Outcome, units};
use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cluster::settings::Access;
use crate::code::CodeKind;
use crate::text;

/// Rewrite a volume's data in another code or with another parity, while it is in use.
///
/// It is safe to stop at any point. A mounted volume goes on converting by itself, and running the
/// command again takes up where it left off.
#[derive(clap::Args)]
pub(super) struct Convert {
    /// The volume, or its mount point
    target: PathBuf,
    /// The new code
    #[arg(long, value_parser = units::code(), ignore_case = true, required_unless_present = "parity")]
    code: Option<CodeKind>,
    /// How many nodes may be lost from now on
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl Convert {
    pub fn run(self) -> Outcome {
        let target = Target::reach(&self.target, Access::Write, &self.key)?;
        let bytes: u64 = target.work(match self.parity {
            Some(parity) => AdminRequest::SetParity { parity, code: self.code },
            None => AdminRequest::Convert(self.code.unwrap_or_default()),
        })?;
        let VolumeStatus { code, parity_nodes, .. } = target.call(AdminRequest::Status)?;
        target.finish()?;
        if self.json {
            output::json(
                &serde_json::json!({ "rewritten_bytes": bytes, "code": code, "parity_nodes": parity_nodes }),
            );
        } else {
            let parity = self.parity.map(|parity| format!(", with parity {parity}"));
            say!(
                "Rewrote {}. All data is in the {code} code{}.",
                text::size(bytes),
                parity.unwrap_or_default()
            );
        }
        Ok(ExitCode::SUCCESS)
    }
}
