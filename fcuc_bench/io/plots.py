"""Plots that the viewer, the report and the paper's study share, in colour-blind-safe colours."""

import io
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch, StepPatch
from matplotlib.path import Path as Outline
from matplotlib.textpath import text_to_path
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import write_atomically
from fcuc_bench.model import Scenario, System

# Okabe and Ito's palette.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, BLACK = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#F0E442",
    "#000000",
)
# Paul Tol's muted palette, for the many units of a stack.
_UNIT_COLOURS = ("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#CC6677", "#882255", "#AA4499")
_MARKERS = "osD^vP<>X*h"
_TRACE_S = 20
_CELL = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def style() -> AbstractContextManager[None]:
    """Draw inside this. Among other things, it keeps a `$` in a user's name from being read as maths."""
    return mpl.rc_context(
        {
            "text.parse_math": False,
            "text.usetex": False,
            "font.size": 9,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
            "pdf.fonttype": 42,
            "svg.fonttype": "none",
        }
    )


def new_figure(width_in: float, height_in: float) -> Figure:
    return Figure((width_in, height_in), dpi=100, layout="constrained")


def text_width_in(texts: Iterable[str], size_pt: float) -> float:
    """Return the width of the widest text in inches, so that a figure can make room for users' names."""
    font = FontProperties(size=size_pt)
    lines = (line for text in texts for line in text.splitlines())
    widths_pt = [text_to_path.get_text_width_height_descent(line, font, ismath=False)[0] for line in lines]
    return max(widths_pt, default=0.0) / 72


def pixels(figure: Figure) -> NDArray[np.uint8]:
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def encode(figure: Figure, kind: Literal["png", "pdf"], dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def save(figure: Figure, stem: Path, dpi: int = 150) -> bytes:
    """Write STEM.pdf and STEM.png, and return the PNG."""
    pdf, png = encode(figure, "pdf"), encode(figure, "png", dpi)
    write_both(stem, png, pdf)
    return png


def write_both(stem: Path, png: bytes, pdf: bytes) -> None:
    write_atomically(stem.with_name(f"{stem.name}.pdf"), pdf)
    write_atomically(stem.with_name(f"{stem.name}.png"), png)


def method_look(method: str, k: int) -> dict[str, Any]:
    """The marker and colour of a plot's k-th method."""
    if method == "oracle":
        return {"marker": "o", "color": BLACK, "markersize": 7}
    colours = [colour for colour in PALETTE if colour not in (YELLOW, BLACK)]
    return {"marker": _MARKERS[k % len(_MARKERS)], "color": colours[k % len(colours)], "markersize": 7}


def unit_colours(system: System) -> list[str]:
    return [_UNIT_COLOURS[i % len(_UNIT_COLOURS)] for i in range(len(system.units))]


def dispatch_stack(axes: Axes, scenario: Scenario, schedule_mw: Floats) -> None:
    """Each unit's output, in as many hours as the schedule has, under the day's demand. Charging is below zero."""
    edges = np.arange(scenario.hours + 1) + 0.5
    top_mw, shown = np.zeros(len(schedule_mw)), []
    for i, colour in enumerate(unit_colours(scenario.system)):
        if schedule_mw[:, i].any():
            # Colours repeat in a large fleet, so each round of them has its own hatching.
            hatch = (None, "////", "....", "xxxx")[i // len(_UNIT_COLOURS) % 4]
            bottom_mw, top_mw = top_mw, top_mw + schedule_mw[:, i]
            look: dict[str, Any] = {"facecolor": colour, "edgecolor": "white", "linewidth": 0.3, "hatch": hatch}
            patch = _stairs(axes, top_mw, edges[: len(top_mw) + 1], baseline=bottom_mw, fill=True, **look)
            shown.append((patch, scenario.system.unit_names[i]))
    bottom_mw = np.zeros(len(schedule_mw))
    for k, output_mw in enumerate(schedule_mw.T[scenario.system.battery_columns] if len(schedule_mw) else ()):
        look = {"facecolor": (ORANGE, YELLOW, VERMILION)[k % 3], "edgecolor": BLACK, "linewidth": 0, "fill": True}
        _stairs(axes, bottom_mw + output_mw.clip(max=0), edges[: len(top_mw) + 1], baseline=bottom_mw, **look)
        patch = _stairs(axes, top_mw + output_mw.clip(0), edges[: len(top_mw) + 1], baseline=top_mw, **look)
        bottom_mw, top_mw = bottom_mw + output_mw.clip(max=0), top_mw + output_mw.clip(0)
        shown.append((patch, scenario.system.batteries[k].name))
    if scenario.system.plants and len(schedule_mw):
        hours, look = len(schedule_mw), {"facecolor": GREEN, "edgecolor": "white", "linewidth": 0, "fill": True}
        load_mw = scenario.demand_mw[:hours] - bottom_mw
        most_mw = np.maximum(top_mw + scenario.series_mw[:hours, 1:].sum(axis=1), top_mw)
        used_mw = np.clip(load_mw, top_mw, most_mw)
        shown.append((_stairs(axes, used_mw, edges[: hours + 1], baseline=top_mw, alpha=0.45, **look), "Wind and sun"))
        shown.append((_stairs(axes, most_mw, edges[: hours + 1], baseline=used_mw, alpha=0.15, **look), "Curtailed"))
    for series_mw, line, label in ((scenario.net_demand_mw, "--", "Net demand"), (scenario.demand_mw, "-", "Demand")):
        look = {"baseline": None, "fill": False, "edgecolor": BLACK, "linestyle": line}
        shown.append((_stairs(axes, series_mw, edges, **look), label))
    axes.autoscale_view()
    axes.set(xlabel="Hour", ylabel="MW", xlim=(edges[0], edges[-1]), ylim=(1.1 * bottom_mw.min(initial=0), None))
    patches, labels = zip(*reversed(shown), strict=True)
    columns = 1 + (len(shown) - 1) // 13
    axes.legend(patches, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=7)


def _stairs(axes: Axes, values: Floats, edges: NDArray[Any], **look: Any) -> StepPatch:
    """`Axes.stairs` would take longer to find the limits of each step than to draw it."""
    axes.add_artist(patch := StepPatch(values, edges, **look))
    axes.update_datalim([(edges[0], 0.0), (edges[-1], values.max(initial=0.0))])
    return patch


def commitment_chart(axes: Axes, system: System, schedule_mw: Floats, level_mwh: Floats | None = None) -> None:
    """A row for each unit, and then one for each battery, shaded by how full it is."""
    hours, count = len(schedule_mw), len(system.units)
    edges = np.arange(hours + 1) + 0.5
    online = schedule_mw[:, system.unit_columns] > 0
    for cells, colour in ((~online, "#EEEEEE"), (online, BLUE)):
        # One path draws far sooner than a mesh of its cells.
        outlines = np.argwhere(cells)[:, None] + _CELL + (1, 0)
        axes.add_artist(PathPatch(Outline.make_compound_path_from_polys(outlines), fc=colour, ec="white", lw=0.3))
    key = "blue: online"
    if level_mwh is not None and system.batteries:
        full = (level_mwh / system.battery_column("energy_mwh").clip(1e-12)).T
        rows, shades = (
            np.arange(count, count + len(full) + 1) - 0.5,
            LinearSegmentedColormap.from_list("", ["#EEEEEE", ORANGE]),
        )
        axes.pcolormesh(edges, rows, full, cmap=shades, vmin=0, vmax=1, edgecolors="white", linewidth=0.3)
        count, key = count + len(full), f"{key}; orange: full at its end"
    axes.set_yticks(range(count), system.column_names[:count], fontsize=8 if count < 16 else 6)
    axes.set(xlabel=f"Hour ({key})", xlim=(edges[0], edges[-1]), ylim=(count - 0.5, -0.5))


def frequency_traces(
    axes: Axes, system: System, time_s: Floats, frequency_hz: Floats, worst: int | None = None
) -> None:
    """One line for each row of `frequency_hz`, over the first seconds. The row `worst` stands out."""
    early = time_s <= _TRACE_S
    lines = [np.column_stack([time_s[early], trace_hz[early]]) for trace_hz in frequency_hz]
    few = len(lines) < 5
    axes.add_collection(LineCollection(lines, color=BLUE, linewidth=1.5 if few else 0.6, alpha=1 if few else 0.4))
    axes.plot([], [], color=BLUE, linewidth=1, label="Frequency after an outage")
    limit = f"Limit: {system.limits.sustained_hz:g} Hz for {system.limits.sustained_s:g} s"
    axes.axhline(system.limits.sustained_hz, color=VERMILION, linestyle="--", linewidth=1, label=limit)
    lowest = f"Limit: never below {system.limits.lowest_hz:g} Hz"
    axes.axhline(system.limits.lowest_hz, color=VERMILION, linestyle=":", linewidth=1, label=lowest)
    if worst is not None:
        has_line = np.isfinite(frequency_hz[worst]).sum() > 1
        label = "The worst event" if has_line else "The worst event: a blackout at once"
        axes.plot(*lines[worst].T, color=BLACK, linewidth=1.6 * has_line, label=label)
    # Its white ground keeps the lines of the limits out of the words.
    axes.legend(loc="lower right", fontsize=7, frameon=True, edgecolor="white", framealpha=0.8)
    low_hz = np.nanmin(frequency_hz[:, early], initial=system.limits.lowest_hz)
    high_hz = np.nanmax(frequency_hz[:, early], initial=system.nominal_hz)
    axes.set(xlabel="Seconds after the outage", ylabel="Hz", xlim=(0, _TRACE_S), ylim=(low_hz - 0.1, high_hz + 0.2))
