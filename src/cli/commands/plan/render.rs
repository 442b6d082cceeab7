//! Prints a plan as text, within 80 columns.

use std::fmt::Display;

use super::formulas::{Formulas, MIN_THEOREM_PARITY, OuterCode};
use super::measure::{CodeComparison, CodeFigures, RepairCost};
use crate::cli::terminal::output::say;
use crate::code::{CodeKind, MAX_NODES};

const COLUMNS: usize = 80;

/// The heading for a number of lost nodes, and a function that picks its figures.
type LossCase = (&'static str, fn(&CodeFigures) -> Option<&RepairCost>);

const LOSSES: [LossCase; 2] =
    [("One node", |code| code.one_loss.as_ref()), ("Two nodes", |code| code.two_losses.as_ref())];

/// Prints the measured figures, and then the paper's.
pub(super) fn print(measured: Option<&CodeComparison>, from_paper: Option<&Formulas>) {
    match measured {
        Some(comparison) => {
            table(comparison);
            print_savings(comparison);
        }
        None => say!("A stripe has at most {MAX_NODES} nodes, so only the formulas are shown."),
    }
    if let Some(figures) = from_paper {
        formulas(figures);
        caveats(figures);
    }
}

/// Prints `text`, wrapped between words.
fn wrapped(text: &str) {
    let mut line = String::new();
    for word in text.split(' ') {
        if line.chars().count() + word.chars().count() > COLUMNS {
            say!("{}", line.trim_end());
            line.clear();
        }
        line.extend([word, " "]);
    }
    say!("{}", line.trim_end());
}

fn row(label: &str, cells: impl IntoIterator<Item = impl Display>) {
    let cells: String = cells.into_iter().map(|cell| format!("{cell:>12}")).collect();
    say!("{label:<32}{cells}");
}

fn table(CodeComparison { nodes, data, parity, codes }: &CodeComparison) {
    say!("{nodes} nodes: {data} data and {parity} parity.\n");
    row("", codes.iter().map(|code| code.code));
    row("Storage overhead", codes.iter().map(|code| format!("{:.3}x", code.storage_overhead)));
    row("Losses survived", codes.iter().map(|code| code.losses_survived));
    row("Sub-packetization, per block", codes.iter().map(|code| code.sub_packetization));
    row("Blocks", codes.iter().map(|code| code.blocks));
    for (name, repair) in LOSSES {
        let Some(repairs) = codes.iter().map(repair).collect::<Option<Vec<_>>>() else {
            say!("\n{name} lost: not survived with parity {parity}.");
            continue;
        };
        let shards = |label, figure: fn(&RepairCost) -> f64| {
            row(label, repairs.iter().map(|repair| format!("{:.3}", figure(repair))));
        };
        say!("\n{name} lost, in shards");
        shards("  Read, mean", |repair| repair.read.mean);
        shards("  Read, worst", |repair| repair.read.worst);
        shards("  Moved, mean", |repair| repair.moved.mean);
        shards("  Moved, worst", |repair| repair.moved.worst);
        shards("  Cut-set bound", |repair| repair.cut_set_bound);
        shards("  Epsilon", |repair| repair.epsilon);
    }
    wrapped(
        "\nA shard is what one node holds. Mean and worst are over all sets of lost nodes and all \
         blocks. Moved is what the surviving nodes send plus what the rebuilt nodes exchange. No \
         code can move less than the cut-set bound, and the mean is 1 + epsilon times that.",
    );
}

/// Prints how each code compares with Reed-Solomon.
fn print_savings(comparison: &CodeComparison) {
    let others = Vec::from_iter(comparison.codes.iter().filter(|code| code.code != CodeKind::Rs));
    if !others.is_empty() {
        say!("\nAgainst Reed-Solomon (rs), which decodes once and forwards:");
    }
    let less = |saving: f64| match saving * 100.0 {
        0.0 => "as much".to_owned(),
        percent if percent < 0.0 => format!("{:.1}% more", -percent),
        percent => format!("{percent:.1}% less"),
    };
    for (name, repair) in LOSSES {
        for (code, repair) in others.iter().filter_map(|code| Some((code.code, repair(code)?))) {
            let (read, moved) = (repair.read_saving, repair.moved_saving);
            if read > 0.0 || moved > 0.0 {
                say!("  {name} lost: {code} reads {} and moves {}.", less(read), less(moved));
            } else {
                say!("  {name} lost: {code} saves nothing at this geometry.");
            }
        }
    }
}

fn formulas(formulas: &Formulas) {
    let Formulas { nodes, parity, epsilon_bound, epsilon_limit, .. } = formulas;
    let OuterCode { q, length, distance } = formulas.outer_code;
    let line = |label: &str, value: &dyn Display| say!("  {label:<40}{value}");
    say!("\nThe paper's formulas for q = {q}, N = {length}, D = {distance}");
    line("Nodes, M", nodes);
    line("Parity, r", parity);
    line("Sub-packetization, N * 3^C(q,2)", &formulas.sub_packetization);
    line("Field size, at least 2qM + 1", &formulas.field_size);
    line("Epsilon with M - 2 helpers, at most", &format!("{epsilon_bound:.3}"));
    line("Moved over the cut-set bound, at most", &format!("{:.3}", 1.0 + epsilon_bound));
    wrapped(&format!(
        "\nWith many nodes and D/N close to 1, the bound on 1 + epsilon tends to r/3, here {:.3}. \
         For r = 5 that is the corollary's 5/3.",
        1.0 + epsilon_limit
    ));
}

fn caveats(formulas: &Formulas) {
    if let Some(limit) = formulas.nodes_from {
        wrapped(&format!(
            "M is the most words that {limit} allows the outer code; a code with that many may not \
             exist. Choose fewer with --nodes."
        ));
    }
    if !formulas.conditions_hold {
        wrapped(&format!(
            "The paper's conditions, q > r >= {MIN_THEOREM_PARITY}, do not hold for q = {} and r = \
             {}, so its theorem does not guarantee these figures.",
            formulas.outer_code.q, formulas.parity
        ));
    }
}
