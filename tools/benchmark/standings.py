"""What the readings of one suite come to, as a table and as a chart."""

import statistics
from dataclasses import dataclass
from html import escape

from .meter import BASELINE, Reading

Results = dict[str, list[Reading]]


@dataclass(frozen=True)
class Standing:
    """Rates are in Mpps. The middle 80% of turns lie from `low` to `high`."""

    name: str
    rate: float
    low: float
    high: float
    ratio: float
    start_seconds: float
    peak_mib: float
    forwarded: float
    hit_rate: float | None
    to_baseline: float | None  # The ratio to the baseline build in the same row.


def median_ratio(rates: list[float], others: list[float]) -> float:
    """Divides the two rates of each round, and takes the median."""
    return statistics.median(rate / other for rate, other in zip(rates, others) if other)


class Standings:
    def __init__(self, results: Results) -> None:
        rates = {name: [turn for run in runs for turn in run.mpps] for name, runs in results.items()}
        rivals = [name for name in results if name.startswith(("l3fwd", "Open vSwitch"))] or list(results)[:1]
        base = max(rivals, key=lambda name: statistics.median(rates[name]))
        self.note = f"Medians of all turns, with their middle 80%. Ratios are to {base}, round by round."
        self.rows = []
        for name, runs in results.items():
            if name.endswith(BASELINE):
                continue
            ordered = sorted(rates[name])
            low, high = ordered[len(ordered) // 10], ordered[-1 - len(ordered) // 10]
            ratio = median_ratio(rates[name], rates[base])
            twin = rates.get(name + BASELINE)
            to_baseline = median_ratio(rates[name], twin) if twin else None
            start = statistics.median(run.start_seconds for run in runs)
            peak = max(run.peak_mib for run in runs)
            forwarded = min(run.forwarded for run in runs)
            rate = statistics.median(ordered)
            hit_rate = min((run.hit_rate for run in runs if run.hit_rate is not None), default=None)
            self.rows.append(
                Standing(name, rate, low, high, ratio, start, peak, forwarded, hit_rate, to_baseline)
            )

    def ratio_of(self, name: str) -> float | None:
        return next((row.ratio for row in self.rows if row.name == name), None)

    def table(self, title: str) -> str:
        lines = [f"{title:34}   Mpps        spread  ratio  start s  peak MiB  forwarded   hits"]
        if any(row.to_baseline is not None for row in self.rows):
            lines[0] += "  to baseline"
        for row in self.rows:
            spread = f"{row.low:.1f} to {row.high:.1f}"
            speed = f"{row.rate:6.2f} {spread:>13} {row.ratio:6.2f}"
            others = f"{row.start_seconds:8.1f} {row.peak_mib:9.0f} {row.forwarded:10.0%}"
            hits = "" if row.hit_rate is None else f" {row.hit_rate:6.1%}"
            baseline = "" if row.to_baseline is None else f" {row.to_baseline:12.2f}"
            lines.append(f"{row.name:34} {speed} {others}{hits:7}{baseline}".rstrip())
        return "\n".join([*lines, self.note, ""])


def against_baseline(suites: dict[str, Standings]) -> str:
    """Sums up the ratios to the baseline, and names each row that is over 5% slower."""
    ratios = {
        f"{title}: {row.name}": row.to_baseline
        for title, standings in suites.items()
        for row in standings.rows
        if row.to_baseline is not None
    }
    slower = [f"  {ratio:.2f}  {name}" for name, ratio in ratios.items() if ratio < 0.95]
    median = statistics.median(ratios.values())
    summary = f"{median:.2f} in the median, and {len(slower)} of {len(ratios)} rows are over 5% slower"
    return "\n".join([f"against the baseline: {summary}", *slower])


def chart(suites: dict[str, Standings]) -> str:
    """SVG, with a bar for each contender and one scale for all."""
    left, longest, step = 250, 370, 24
    scale = longest / max(row.high for standings in suites.values() for row in standings.rows)
    shapes, y = [], 0
    for title, standings in suites.items():
        y += step + 6
        shapes.append(f'<text x="12" y="{y}" dy="4" font-weight="bold">{escape(title)}</text>')
        for row in standings.rows:
            y += step
            colour = "#0072b2" if row.name == "Sluice" else "#aab2bd"
            low, high = left + row.low * scale, left + row.high * scale
            shapes += [
                f'<text x="{left - 8}" y="{y}" dy="4" text-anchor="end">{escape(row.name)}</text>',
                f'<path d="M{left} {y}h{row.rate * scale:.0f}" stroke="{colour}" stroke-width="16"/>',
                f'<path d="M{low:.0f} {y}H{high:.0f}" stroke="black"/>',
                f'<text x="{high + 8:.0f}" y="{y}" dy="4">{row.rate:.1f} Mpps, {row.ratio:.2f}×</text>',
            ]
        y += step
        shapes.append(f'<text x="12" y="{y}" dy="4" font-size="11">{escape(standings.note)}</text>')
    size = f'width="760" height="{y + step}"'
    head = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">'
    return "\n".join([head, f'<rect {size} fill="white"/>', *shapes, "</svg>\n"])
