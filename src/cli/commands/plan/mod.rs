//! `epsfs plan`: compares codes and sets of disks, without touching any volume.
//!
//! [`measure`] runs the codes' repairs, [`formulas`] evaluates the paper's formulas, and [`render`]
//! prints both. [`disks`] forecasts the capacity of disks of mixed sizes, and [`rebuilds`] the time
//! to rebuild one of them.

mod disks;
mod formulas;
mod magnitude;
mod measure;
mod rebuilds;
mod render;

use std::process::ExitCode;

use clap::value_parser;
use serde::Serialize;

use super::init::default_parity;
use crate::cli::args::units;
use crate::cli::failure::Outcome;
use crate::cli::terminal::output;
use crate::code::{self, CodeKind, Geometry, MAX_NODES};
use crate::config::cli::DEFAULT_DISK_SPEED;
use formulas::{Formulas, OuterCode};
use measure::CodeComparison;
use rebuilds::Speeds;

/// Compare codes, parities and sets of disks before creating a volume.
///
/// By default, the command shows for each erasure code how much space it needs, and how much it
/// reads and moves to repair one or two lost nodes. The figures come from running the repair on
/// every such loss. They are counted in shards: one shard is what one node holds, so "Read 11"
/// means that a repair reads 11 times the content of one node.
///
/// With --disks, it shows how much a set of disks would hold, and how many hours it would take to
/// rebuild one of them with each code and width. With --q, --outer-length and --outer-distance, it
/// also evaluates the formulas of the paper behind the emscr code, at any size.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Compare the codes for six disks, of which any two may fail:
    epsfs plan --nodes 6 --parity 2

  See how much disks of mixed sizes would hold:
    epsfs plan --disks 4TB,4TB,8TB,8TB,8TB --parity 2

  See how long a rebuild takes with eight disks in a USB enclosure:
    epsfs plan --disks 8x16TB --parity 2 --speed 180MB/s --link 400MB/s")]
pub(super) struct PlanArgs {
    /// How many nodes, from 3 to 16, or with --q as many as the outer code allows [default: the
    /// most that is allowed]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// How many nodes the volume can lose [default: a third of the nodes, and at most 5]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The size of each disk, as in 4TB,4TB,8TB,12TB or 24x16TB
    #[arg(long, value_name = "SIZES", value_delimiter = ',', value_parser = disks::size)]
    #[arg(conflicts_with_all = ["nodes", "q"])]
    disks: Vec<disks::DiskSize>,
    /// The most disks in a stripe, with its parity [default: compare several widths]
    #[arg(long, value_name = "W", requires = "disks")]
    width: Option<usize>,
    /// How fast one disk reads and writes long files
    #[arg(long, value_name = "RATE", value_parser = rebuilds::rate, requires = "disks")]
    #[arg(default_value = DEFAULT_DISK_SPEED)]
    speed: u64,
    /// The speed of a link that all disks share, such as 400MB/s for a USB enclosure
    #[arg(long, value_name = "RATE", value_parser = rebuilds::rate, requires = "disks")]
    link: Option<u64>,
    /// Show only this code
    #[arg(long, value_parser = units::code(), ignore_case = true)]
    code: Option<CodeKind>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    /// The size of the outer code's alphabet, which is the inner code's length; emscr has 4
    #[arg(long, value_parser = value_parser!(u32).range(2..))]
    #[arg(requires_all = ["outer_length", "outer_distance"], help_heading = FORMULAS)]
    q: Option<u32>,
    /// The length of the outer code; emscr has 5
    #[arg(long, value_name = "LENGTH", value_parser = value_parser!(u32).range(1..))]
    #[arg(requires = "q", help_heading = FORMULAS)]
    outer_length: Option<u32>,
    /// The minimum distance of the outer code; emscr has 4
    #[arg(long, value_name = "DISTANCE", value_parser = value_parser!(u32).range(1..))]
    #[arg(requires = "q", help_heading = FORMULAS)]
    outer_distance: Option<u32>,
}

const FORMULAS: &str = "The paper's formulas";

/// Why the given numbers cannot be planned.
#[derive(Debug, thiserror::Error)]
enum PlanError {
    #[error(transparent)]
    Geometry(#[from] code::Error),
    #[error(
        "data is spread over at most {MAX_NODES} nodes at a time, not {0}. To see what more disks \
         would hold, use --disks; for the paper's formulas at that size, add --q, --outer-length \
         and --outer-distance"
    )]
    TooLargeToStore(usize),
    #[error(transparent)]
    Formulas(#[from] formulas::FormulaError),
}

/// The output of `--json`. The field names are JSON keys, and must not change.
#[derive(Serialize)]
struct PlanReport {
    /// The measured figures, unless there are more nodes than a stripe can have.
    measured: Option<CodeComparison>,
    /// The paper's figures, if an outer code was given.
    formulas: Option<Formulas>,
}

impl PlanArgs {
    pub fn run(self) -> Outcome {
        if !self.disks.is_empty() {
            let count: usize = self.disks.iter().map(|size| size.count).sum();
            let stripe_len = count.min(self.width.unwrap_or(MAX_NODES));
            let parity = self.parity.unwrap_or(default_parity(stripe_len).max(1));
            let speeds =
                Speeds { disk_bytes_per_second: self.speed, link_bytes_per_second: self.link };
            let forecast = disks::DiskSetForecast::new(
                &self.disks,
                (parity, self.width),
                &self.codes(),
                speeds,
            )?;
            if self.json {
                output::json(&forecast)
            } else {
                forecast.print()
            }
            return Ok(ExitCode::SUCCESS);
        }
        match self.report() {
            Ok(report) if self.json => output::json(&report),
            Ok(report) => render::print(report.measured.as_ref(), report.formulas.as_ref()),
            Err(error) => {
                output::print_error(&error);
                return Ok(ExitCode::FAILURE);
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    /// The code that the user has named, or else all that a new volume can have.
    fn codes(&self) -> Vec<CodeKind> {
        self.code
            .map_or_else(|| CodeKind::families().map(CodeKind::latest).collect(), |code| vec![code])
    }

    fn report(&self) -> Result<PlanReport, PlanError> {
        let outer = match (self.q, self.outer_length, self.outer_distance) {
            (Some(q), Some(length), Some(distance)) => Some(OuterCode::new(q, length, distance)?),
            _ => None,
        };
        let nodes = match (self.nodes, outer) {
            (Some(nodes), None) if nodes > MAX_NODES => {
                return Err(PlanError::TooLargeToStore(nodes));
            }
            (None, Some(outer)) => outer.max_nodes().0.saturated(),
            (nodes, _) => nodes.unwrap_or(MAX_NODES),
        };
        let parity = self.parity.unwrap_or(default_parity(nodes.min(MAX_NODES)));
        let formulas = outer.map(|outer| Formulas::new(outer, self.nodes, parity)).transpose()?;
        let geometry = (nodes <= MAX_NODES).then(|| Geometry::new(nodes, parity)).transpose()?;
        let measured =
            geometry.map(|geometry| CodeComparison::new(geometry, self.code)).transpose()?;
        Ok(PlanReport { measured, formulas })
    }
}
