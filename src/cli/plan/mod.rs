//! `epsfs plan`.

mod disks;
mod formulas;
mod magnitude;
mod measure;
mod render;

use std::process::ExitCode;

use clap::value_parser;
use serde::Serialize;

use super::init::default_parity;
use super::{Outcome, output};
use crate::code::{self, CodeKind, Geometry, MAX_NODES};
use formulas::{Formulas, OuterCode};
use measure::Comparison;

/// Compare codes, parities and sets of disks before creating a volume.
///
/// By default, the command shows for each erasure code how much space it needs, and how much it
/// reads and moves to repair one or two lost nodes. The figures come from running the repair on
/// every such loss. They are counted in shards: one shard is what one node holds, so "Read 11"
/// means that a repair reads 11 times the content of one node.
///
/// With --disks, it shows how much a set of disks would hold. With --q, --outer-length and
/// --outer-distance, it also evaluates the formulas of the paper behind the emscr code, at any
/// size.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Compare the codes for six disks, of which any two may fail:
    epsfs plan --nodes 6 --parity 2

  See how much disks of mixed sizes would hold:
    epsfs plan --disks 4TB,4TB,8TB,8TB,8TB --parity 2")]
pub(super) struct Plan {
    /// How many nodes, from 3 to 16, or with --q as many as the outer code allows [default: the
    /// most that is allowed]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// How many nodes the volume can lose [default: a third of the nodes, and at most 5]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The size of each disk, as in 4TB,4TB,8TB,12TB
    #[arg(long, value_name = "SIZES", value_delimiter = ',', value_parser = disks::size)]
    #[arg(conflicts_with_all = ["nodes", "code", "q"])]
    disks: Vec<u64>,
    /// Show only this code
    #[arg(long, value_parser = super::units::code(), ignore_case = true)]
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

/// Why there is nothing to plan.
#[derive(Debug, thiserror::Error)]
enum Impossible {
    #[error(transparent)]
    Geometry(#[from] code::Error),
    #[error(
        "data is spread over at most {MAX_NODES} nodes at a time, not {0}. To see what more disks \
         would hold, use --disks; for the paper's formulas at that size, add --q, --outer-length \
         and --outer-distance"
    )]
    TooLargeToStore(usize),
    #[error(transparent)]
    Formulas(#[from] formulas::Impossible),
}

#[derive(Serialize)]
struct Report {
    /// `None` with more nodes than a stripe can have.
    measured: Option<Comparison>,
    /// `None` unless an outer code is given.
    formulas: Option<Formulas>,
}

impl Plan {
    pub fn run(self) -> Outcome {
        if !self.disks.is_empty() {
            let parity = self.parity.unwrap_or(default_parity(self.disks.len()));
            let forecast = disks::Forecast::new(&self.disks, parity)?;
            if self.json {
                output::json(&forecast)
            } else {
                forecast.print()
            }
            return Ok(ExitCode::SUCCESS);
        }
        match self.report() {
            Ok(report) if self.json => output::json(&report),
            Ok(report) => render::report(&report),
            Err(impossible) => {
                output::complain(&impossible);
                return Ok(ExitCode::FAILURE);
            }
        }
        Ok(ExitCode::SUCCESS)
    }

    fn report(&self) -> Result<Report, Impossible> {
        let outer = match (self.q, self.outer_length, self.outer_distance) {
            (Some(q), Some(length), Some(distance)) => Some(OuterCode::new(q, length, distance)?),
            _ => None,
        };
        let nodes = match (self.nodes, outer) {
            (Some(nodes), None) if nodes > MAX_NODES => {
                return Err(Impossible::TooLargeToStore(nodes));
            }
            (None, Some(outer)) => outer.most_nodes().0.saturated(),
            (nodes, _) => nodes.unwrap_or(MAX_NODES),
        };
        let parity = self.parity.unwrap_or(default_parity(nodes.min(MAX_NODES)));
        let formulas = outer.map(|outer| Formulas::new(outer, self.nodes, parity)).transpose()?;
        let geometry = (nodes <= MAX_NODES).then(|| Geometry::new(nodes, parity)).transpose()?;
        let measured = geometry.map(|geometry| Comparison::new(geometry, self.code)).transpose()?;
        Ok(Report { measured, formulas })
    }
}
