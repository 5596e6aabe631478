"""The files of `noisecloud doublets`: a table, a record section and a figure for each pair."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from noisecloud.cube.flags import Flag
from noisecloud.doublets.events import EventRecord
from noisecloud.doublets.measure import Doublets

TABLE, SECTION, PAIR = "cwi.results.txt", "cwi.recordsection.png", "cwi.outfig.{:03d}.png"
#: A record section of more events than this is an image, with one row for each.
MOST_WIGGLES = 60
BLUE, ORANGE, GREY = "#1f5fa8", "#e07b00", "#9a9a9a"


def write_outputs(doublets: Doublets, folder: Path, most_figures: int) -> None:
    """Write the table, the record section and the figures of the first `most_figures` rows."""
    folder.mkdir(parents=True, exist_ok=True)
    # The figures of an earlier run would no longer match the rows of the table.
    for old in folder.iterdir():
        if re.fullmatch(r"cwi\.outfig\.\d{3,}\.png", old.name):
            old.unlink()
    write_table(doublets, folder / TABLE)
    record_section(doublets).savefig(folder / SECTION)
    figure = PairFigure(doublets)
    for row in range(min(len(doublets.table), most_figures)):
        figure.show(row).savefig(folder / PAIR.format(row + 1), pil_kwargs={"compress_level": 1})


def _names(events: Sequence[EventRecord]) -> list[str]:
    """Return each file's name, or its path where two files share a name."""
    count = Counter(event.path.name for event in events)
    names = [
        event.path.name if count[event.path.name] == 1 else str(event.path) for event in events
    ]
    return [name.encode(errors="replace").decode() for name in names]


def write_table(doublets: Doublets, path: Path) -> None:
    """Write ind1 ind2 name1 name2 tstart1 tstart2 deltaV errdeltaV, in percent, for each pair.

    The columns have no place for a flag, so a flagged pair has nan for both numbers.
    """
    # A name stays one column, and neither starts a comment nor a spreadsheet's formula.
    names = [
        re.sub(r"""[\s%#"']|^[-=+@]""", lambda found: quote(found[0]).replace("-", "%2D"), name)
        for name in _names(doublets.events)
    ]
    starts = [str(np.datetime64((event.start + 500) // 1000, "us")) for event in doublets.events]
    table = doublets.table
    percent = 100 * table[["dvv", "dvv_error"]].where(table["flag"] == 0).to_numpy()
    with path.open("w", encoding="utf-8") as file:
        for a, b, (dvv, error) in zip(table["event_a"], table["event_b"], percent, strict=True):
            file.write(f"{a + 1} {b + 1} {names[a]} {names[b]} {starts[a]} {starts[b]} ")
            file.write(f"{dvv:.6f} {error:.6f}\n")


def record_section(doublets: Doublets) -> Figure:
    """Draw every filtered record, in the order of the list, each scaled to its own peak."""
    records, count = doublets.records, len(doublets.events)
    figure = Figure(figsize=(11, min(2.5 + 0.3 * count, 12)), dpi=100, layout="constrained")
    axes = figure.subplots()
    length = records.samples.shape[1]
    if count <= MOST_WIGGLES:
        paired = {*doublets.table["event_a"], *doublets.table["event_b"]}
        for row, samples in enumerate(records.samples):
            trace = samples[: round(records.duration[row] * records.rate)]
            height = row + 1 - 0.55 * trace / (np.abs(trace).max() or 1)
            colour = BLUE if row in paired else GREY
            axes.plot(np.arange(trace.size) / records.rate, height, color=colour, linewidth=0.6)
        labels = [f"{name[-40:]}  {n}" for n, name in enumerate(_names(doublets.events), 1)]
        axes.set_yticks(range(1, count + 1), labels, fontsize=8, parse_math=False)
        note = "blue: in a pair"
    else:
        edges = np.arange(0, length, max(length // 1000, 1))
        peaks = np.array([np.maximum.reduceat(np.abs(row), edges) for row in records.samples])
        level = np.sqrt(peaks / (peaks.max(axis=1, keepdims=True) + 1e-30))
        extent = (0, length / records.rate, count + 0.5, 0.5)
        axes.imshow(level, aspect="auto", cmap="Greys", extent=extent)
        axes.set_ylabel("event")
        note = "darker: larger amplitude"
    axes.set(xlim=(0, length / records.rate), ylim=(count + 0.7, 0.3))
    axes.set_xlabel("time after the start of the record (s)")
    low, high = records.band
    title = f"{count} events at {doublets.events[0].channel}, {low:g} to {high:g} Hz ({note})"
    axes.set_title(title, parse_math=False)
    return figure


class PairFigure:
    """The aligned records, the delays with their line, and the coherence, of one pair at a time.

    Making axes costs more than drawing them, so all pairs share one figure.
    """

    def __init__(self, doublets: Doublets) -> None:
        self.doublets, self.names = doublets, _names(doublets.events)
        self.figure = Figure(figsize=(9, 7.5), dpi=100)
        self.axes = top, middle, bottom = self.figure.subplots(3, 1)
        self.figure.subplots_adjust(0.1, 0.07, 0.97, 0.93, hspace=0.3)
        self.title = self.figure.text(0.535, 0.955, "", ha="center", fontsize=12)
        self.coda = Rectangle(
            (0, -1.1), 1, 2.2, facecolor="#eeeeee", edgecolor="#555555", linestyle="--", zorder=0
        )
        top.add_patch(self.coda)
        self.traces = [top.plot([], color=colour, linewidth=0.6)[0] for colour in (BLUE, ORANGE)]
        self.labels = [
            top.text(0.99, y, "", color=colour, ha="right", size=9, transform=top.transAxes)
            for y, colour in ((0.9, BLUE), (0.81, ORANGE))
        ]
        self.fit = LineCollection([], colors=ORANGE, linestyles=["-", "--", "--"])
        middle.add_collection(self.fit)
        self.points = [
            [axes.plot([], "o", color=colour, markersize=4)[0] for colour in (BLUE, GREY)]
            for axes in (middle, bottom)
        ]
        bottom.axhline(doublets.search.min_coherence, color=GREY, linestyle=":")
        top.set(ylim=(-1.1, 1.1), yticks=[-1, 0, 1], ylabel="amplitude")
        middle.set(ylabel="delay of the second (ms)")
        bottom.set(ylim=(0, 1.05), yticks=[0, 0.5, 1], ylabel="correlation")
        bottom.set_xlabel("lapse time after the largest amplitude (s); grey windows are not used")

    def show(self, row: int) -> Figure:
        """Return the figure with the pair in `row` of the table."""
        records, pair = self.doublets.records, self.doublets.table.iloc[row]
        top, middle, bottom = self.axes
        zero = records.peak[pair["event_a"]]
        for side, shift in enumerate((0.0, pair["shift"])):
            event = pair["event_b" if side else "event_a"]
            trace = records.samples[event, : round(records.duration[event] * records.rate)]
            time = np.arange(trace.size) / records.rate - zero - shift
            self.traces[side].set_data(time, trace / (np.abs(trace).max() or 1))
            self.labels[side].set(text=f"{event + 1}: {self.names[event][-60:]}", parse_math=False)
        duration = records.duration[pair["event_a"]]
        top.set_xlim(-zero, duration - zero)

        codas, search = self.doublets.codas(row), self.doublets.search
        time, used, delay = codas.time[0], codas.used[0], 1000 * codas.delay[0]
        length = search.length or max(duration - zero - search.start, search.window)
        self.coda.set(x=search.start, width=length)
        for (kept, left), values in zip(self.points, (delay, codas.coherence[0]), strict=True):
            kept.set_data(time[used], values[used])
            left.set_data(time[~used], values[~used])
        pivot, level, level_error, slope, slope_error = (value[0] for value in codas.line)
        along = np.linspace(search.start, time[used].max(initial=search.start), 30)
        line = 1000 * (level + slope * (along - pivot))
        bound = 1000 * np.hypot(level_error, slope_error * (along - pivot))
        self.fit.set_segments([np.column_stack([along, line + k * bound]) for k in (0, -1, 1)])

        shown = np.concatenate([delay[used], line - bound, line + bound, [0.0]])
        low, high = np.nanmin(shown), np.nanmax(shown)
        margin = 0.15 * (high - low) + 1 / records.rate
        middle.set_ylim(low - margin, high + margin)
        for axes in (middle, bottom):
            axes.set_xlim(search.start, search.start + length)
        reasons = ", ".join(f.name.lower().replace("_", " ") for f in Flag if f & int(pair["flag"]))
        change = f"dv/v = {100 * pair['dvv']:+.4f} ± {100 * pair['dvv_error']:.4f} %"
        verdict = f"not to be trusted: {reasons}" if reasons else change
        self.title.set_text(f"Pair {row + 1}, correlation {pair['correlation']:.3f}, {verdict}")
        return self.figure
