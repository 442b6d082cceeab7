"""Turns the samples into tables and a chart."""

import statistics
from collections.abc import Iterator
from html import escape
from typing import NamedTuple

from . import workloads as w
from .codes import ENCODE
from .common import Results


class Target(NamedTuple):
    title: str
    work: str
    ours: str
    theirs: str
    at_least: float
    #: What the other side's figure is multiplied by first.
    scale: float = 1.0


TARGETS = [
    Target("Encode, emscr / ISA-L", ENCODE, "emscr", "ISA-L", 0.5),
    Target("Encode, coupled / ISA-L", ENCODE, "coupled", "ISA-L", 0.5),
    Target("Encode, rs / ISA-L", ENCODE, "rs", "ISA-L", 0.9),
    Target("Write / the disk's limit (ext4 × 11/16)", w.WRITE, "epsfs", "ext4", 0.85, 11 / 16),
    Target("Write / Gluster", w.WRITE, "epsfs", "Gluster", 5),
    Target("Read / mergerfs", w.READ, "epsfs", "mergerfs", 1.2),
    Target("Read, two nodes gone / healthy", w.READ, w.TWO_GONE, "epsfs", 0.5),
    Target("Read while repairing / two nodes gone", w.READ, w.REPAIRING, w.TWO_GONE, 0.5),
    Target("Random read / mergerfs", w.RANDOM_READ, "epsfs", "mergerfs", 0.7),
    Target("Random read, one node gone / Gluster", w.RANDOM_READ, w.ONE_GONE, "Gluster", 1),
    Target("Random read, two nodes gone / Gluster", w.RANDOM_READ, w.TWO_GONE, "Gluster", 1),
    Target("Random write / mergerfs", w.RANDOM_WRITE, "epsfs", "mergerfs", 1.5),
    Target("Untar / mergerfs", w.UNTAR, "epsfs", "mergerfs", 1.5),
    Target("Append with fsync / Gluster", w.APPEND, "epsfs", "Gluster", 4),
    Target("SQLite / Gluster", w.SQLITE, "epsfs", "Gluster", 4),
    Target("Rebuild / Gluster", w.REBUILD, "epsfs", "Gluster", 2),
    Target("Rebuild of small files / Gluster's large one", w.REBUILD, w.SMALL_FILES, "Gluster", 2),
]


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def tables(results: Results) -> Iterator[str]:
    yield from ("| Ratio of medians | Measured | Target | |", "|---|--:|--:|---|")
    for target in TARGETS:
        ours, theirs = (
            results.median(target.work, target.ours),
            results.median(target.work, target.theirs),
        )
        if ours and theirs:
            ratio = ours / (theirs * target.scale)
            verdict = "holds" if ratio >= target.at_least else "**falls short**"
            yield f"| {target.title} | {ratio:.2f} | {target.at_least:g} | {verdict} |"
    yield from ("", "| Work | | Median | Least to most |", "|---|---|--:|--:|")
    for work, samples in results.samples.items():
        for row, (who, values) in enumerate(samples.items()):
            spread = (
                f"{figure(min(values))} to {figure(max(values))}" if len(values) > 1 else "one run"
            )
            median = figure(statistics.median(values))
            yield f"| {'' if row else work} | {who} | {median} | {spread} |"


def chart(results: Results) -> str:
    """A panel of bars for each kind of work, in two columns. A line marks each bar's spread."""
    works = [
        work for work in dict.fromkeys(target.work for target in TARGETS) if work in results.samples
    ]
    parts, bottoms = [], [0, 0]
    for work in works:
        column = bottoms.index(min(bottoms))
        left, y = 15 + 450 * column, bottoms[column] + 28
        parts.append(f'<text x="{left}" y="{y}" font-weight="bold">{escape(work)}</text>')
        scale = 215 / max(max(values) for values in results.samples[work].values())
        for who, values in results.samples[work].items():
            y += 19
            median, start = statistics.median(values), left + 150
            colour = "#b4bac2" if who in ("ext4", "mergerfs", "Gluster", "ISA-L") else "#3b82c4"
            low, high = start + min(values) * scale, start + max(values) * scale
            parts += [
                f'<text x="{start - 6}" y="{y}" text-anchor="end">{escape(who)}</text>',
                f'<rect x="{start}" y="{y - 11}" width="{median * scale:.1f}" height="14"'
                f' fill="{colour}"/>',
                f'<path d="M{low:.1f} {y - 4}H{high:.1f}" stroke="#222"/>',
                f'<text x="{high + 5:.1f}" y="{y}">{figure(median)}</text>',
            ]
        bottoms[column] = y + 6
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 {max(bottoms) + 12}"'
        ' font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>\n"])
