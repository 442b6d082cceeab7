//! `epsfs convert`: changes a volume's code, parity or width.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::admin::control::AdminRequest;
use crate::admin::status::VolumeStatus;
use crate::cli::args::units;
use crate::cli::failure::Outcome;
use crate::cli::key::KeySource;
use crate::cli::target::Target;
use crate::cli::terminal::output::{self, say};
use crate::cluster::Access;
use crate::code::CodeKind;
use crate::text;

/// Change a volume's erasure code, parity or width.
///
/// All data is rewritten, and the volume can be used meanwhile. It is safe to stop the command at
/// any point: a mounted volume continues by itself, and running the command again resumes the work.
/// `epsfs plan` compares the codes.
///
/// With the volume's own code, it rewrites only the packs that would now be laid out for a faster
/// repair.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Make the volume survive the loss of any three nodes:
    epsfs convert /data --parity 3

  Spread the data in stripes of eight nodes, so that all disks share a rebuild:
    epsfs convert /data --width 8

  Change to the Reed-Solomon code:
    epsfs convert /data --code rs")]
pub(super) struct ConvertArgs {
    /// The volume's mount point, its pool directory, or any of its nodes
    target: PathBuf,
    /// The new erasure code
    #[arg(long, value_parser = units::code(), ignore_case = true)]
    #[arg(required_unless_present_any = ["parity", "width"])]
    code: Option<CodeKind>,
    /// The new parity: how many nodes the volume can lose
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The new width: the most nodes in a stripe, with its parity, from 3 to 16
    #[arg(long, value_name = "W")]
    width: Option<usize>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    key: KeySource,
}

impl ConvertArgs {
    pub fn run(self) -> Outcome {
        let target = Target::connect(&self.target, Access::Write, &self.key)?;
        let bytes: u64 = target.call_with_progress(AdminRequest::SetCoding {
            code: self.code,
            parity: self.parity,
            width: self.width,
        })?;
        let VolumeStatus { code, parity_nodes, width, .. } = target.call(AdminRequest::Status)?;
        target.close()?;
        if self.json {
            output::json(&serde_json::json!({
                "rewritten_bytes": bytes,
                "code": code,
                "parity_nodes": parity_nodes,
                "width": width,
            }));
        } else {
            let parity = self.parity.map(|parity| format!(", with parity {parity}"));
            let width = self.width.map(|width| format!(", in stripes of at most {width} nodes"));
            let coding = [Some(format!("the {code} code")), parity, width].into_iter().flatten();
            let coding = String::from_iter(coding);
            if bytes > 0 {
                say!("Rewrote {}. All data is in {coding}.", text::size(bytes));
            } else {
                say!("Nothing had to be rewritten. All data is in {coding}.");
            }
            if bytes == 0 && self.code.is_some() {
                say!(
                    "With these nodes, this much data and this memory budget, a new layout would \
                     not make repairs cheaper."
                );
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}
