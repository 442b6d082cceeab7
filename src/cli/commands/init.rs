//! `epsfs init`: creates a volume.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use crate::admin::Admin;
use crate::cli::args::bucket_size::BucketSize;
use crate::cli::args::units;
use crate::cli::failure::{CommandError, Outcome};
use crate::cli::key::KeySource;
use crate::cli::report::{disks, idle_space};
use crate::cli::terminal::output::{self, say};
use crate::cli::{mounted_disks, surroundings};
use crate::code::{CodeKind, MAX_NODES};
use crate::error::{Error, Result};
use crate::maintenance::repair::RepairPolicy;
use crate::node::host::mounts;
use crate::runtime::parallel_map;
use crate::store::{VolumeSpec, check_roster, check_width};
use crate::text;
use crate::volume::{Volume, resolve};

/// Create a volume.
///
/// Give one --node for each disk: an empty or new directory on that disk's file system. Or give a
/// POOL, a directory in which the nodes are created as node-00, node-01 and so on. A pool on a
/// single disk is good for trying epsfs, but does not survive the failure of that disk. If you
/// mount disks on a pool's node directories, every node must have one.
///
/// `epsfs plan` shows beforehand what a choice of disks, parity and code would hold and cost.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  Use four disks, of which any one may fail:
    epsfs init --parity 1 --node /disk1/node --node /disk2/node \\
        --node /disk3/node --node /disk4/node

  Try epsfs in one directory:
    epsfs init /tmp/pool --nodes 6 --parity 2")]
pub(super) struct InitArgs {
    /// An empty or new directory, or an s3://BUCKET/PREFIX, in which to create all the nodes
    #[arg(required_unless_present = "node", conflicts_with = "node")]
    pool: Option<PathBuf>,
    /// An empty or new directory, or an s3://BUCKET/PREFIX, for one node. Repeat this for each disk
    /// or server
    #[arg(long, value_name = "DIR")]
    node: Vec<PathBuf>,
    /// How many nodes to create in the pool, from 3 to 16. With --node or `epsfs add`, a volume can
    /// have up to 255
    #[arg(long, default_value_t = 16, conflicts_with = "node")]
    nodes: usize,
    /// How many nodes the volume can lose [default: a third of the nodes in a stripe]
    #[arg(long, value_name = "R")]
    parity: Option<usize>,
    /// The most nodes in a stripe, with its parity, from 3 to 16. With more nodes than that, a lost
    /// node is rebuilt into the free space of all the others at once
    #[arg(long, value_name = "W", default_value_t = MAX_NODES)]
    width: usize,
    /// The erasure code. It decides how much a repair reads; `epsfs plan` compares the codes
    #[arg(long, default_value_t, value_parser = units::code(), ignore_case = true)]
    code: CodeKind,
    /// Encrypt the volume with a passphrase. If the passphrase is lost, so are all files
    #[arg(long)]
    encrypt: bool,
    /// Read the passphrase from this file [default: ask on the terminal]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    key_file: Option<PathBuf>,
    #[command(flatten)]
    size: BucketSize,
}

/// Returns the parity for a volume of this many nodes, if the user gives none.
pub(super) fn default_parity(nodes: usize) -> usize {
    nodes.min(MAX_NODES) / 3
}

/// Returns the paths of a new pool's nodes. The nodes' directories may exist already, as mount
/// points or as links to disks. Fails if the pool holds anything else, or if only some of the nodes
/// have disks.
pub(super) fn pool_nodes(pool: &Path, count: usize) -> Result<Vec<PathBuf>, CommandError> {
    let nodes: Vec<_> = (0..count).map(|index| pool.join(format!("node-{index:02}"))).collect();
    let entries = match pool.read_dir() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(nodes),
        entries => entries.map_err(Error::io("use as a pool", pool))?,
    };
    let entries = entries.collect::<Result<Vec<_>, _>>().map_err(Error::io("read", pool))?;
    let mut dirs = std::iter::once(pool).chain(nodes.iter().map(PathBuf::as_path));
    if let Some(node) = dirs.find(|dir| surroundings::volume_at(dir).is_some()) {
        return Err(Error::AlreadyNode { path: node.into() }.into());
    }
    mounted_disks::check_all_or_none(pool, &nodes)?;
    for entry in entries {
        let (path, name) = (entry.path(), entry.file_name());
        if !((nodes.contains(&path) || name == "lost+found") && path.is_dir()) {
            return Err(Error::Occupied { path: pool.into(), entry: name.into() }.into());
        }
        // The pool may be another user's, who could have placed a link to any directory.
        mounts::resolve_checking_links(&path).map_err(Error::io("use", &path))?;
    }
    Ok(nodes)
}

impl InitArgs {
    pub fn run(self) -> Outcome {
        let count = if self.pool.is_some() { self.nodes } else { self.node.len() };
        if self.pool.is_some() && count > MAX_NODES {
            return Err(CommandError::LargePool(count));
        }
        let (width, stripe_len) = (self.width, count.min(self.width));
        let roster = check_roster(count, self.parity.unwrap_or(default_parity(stripe_len).max(1)))?;
        check_width(width, roster.parity())?;
        let named = Vec::from_iter(self.pool.iter().chain(&self.node));
        parallel_map(&named, |dir| mounted_disks::check_is_directory(dir))
            .into_iter()
            .collect::<Result<(), _>>()?;
        let pool = self.pool.as_deref().map(resolve).transpose()?;
        let nodes = match &pool {
            Some(pool) => pool_nodes(pool, count)?,
            None => self.node,
        };
        let bucket_bytes = self.size.for_nodes(&nodes)?;
        let resolve_new_node = |node: &PathBuf| {
            let path = resolve(node)?;
            surroundings::check_outside_other_nodes(&path, None).map(|()| path)
        };
        let paths =
            parallel_map(&nodes, resolve_new_node).into_iter().collect::<Result<Vec<_>, _>>()?;
        let warnings = mounted_disks::warnings(pool.as_deref(), &paths);
        let key = KeySource::new(self.key_file);
        key.check_outside_volume(None, &paths)?;
        let passphrase = self.encrypt.then(|| key.get_new("--key-file")).transpose()?;
        let passphrase = passphrase.as_ref();
        let design = VolumeSpec {
            parity: roster.parity(),
            width,
            code: self.code,
            passphrase,
            bucket_bytes,
        };
        let status = Volume::create_local(&paths, &design, |volume| {
            let admin = Admin::new(Arc::new(volume), RepairPolicy::default());
            let status = admin.status();
            admin.volume.shut_down().map(|()| status)
        })?;

        let (data, parity) = (stripe_len - roster.parity(), roster.parity());
        say!(
            "Made a volume of {count} nodes: {data} data and {parity} parity, in the {} code.",
            self.code.family()
        );
        say!(
            "It survives the loss of any {}, and files take {:.2} times their size.",
            text::count(parity, "node"),
            stripe_len as f64 / data as f64
        );
        if count > stripe_len {
            say!(
                "Each stripe spans {stripe_len} of the nodes, so a lost one can be rebuilt on the others."
            );
        }
        say!("It can hold {} of files.", text::size(status.available_bytes));
        if self.encrypt {
            say!(
                "It is encrypted. Keep the passphrase safe: without it, no file can be read again."
            );
        }
        idle_space::idle(&status).into_iter().for_each(output::line);
        disks::describe(
            &Vec::from_iter((0..=u8::MAX).zip(paths.iter().map(PathBuf::as_path))),
            parity,
        );
        warnings.iter().for_each(|warning| log::warn!("warning: {warning}"));
        let name = self.pool.as_ref().unwrap_or(&nodes[0]);
        say!("Mount it with: epsfs mount {} MOUNTPOINT", text::shell_word(name));
        Ok(ExitCode::SUCCESS)
    }
}
