"""The figures, colours and charts that the viewer, the reports and the studies share.

The colours are safe for colour-blind readers. A `schedule_mw` has a row for each hour, and a column for each unit and
then for each battery, whose output is negative while it charges.
"""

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
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, YELLOW, BLACK = PALETTE
_LIGHT_GREY = "#EEEEEE"
# Paul Tol's muted palette, for the many units of a stack.
_UNIT_COLOURS = ("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#CC6677", "#882255", "#AA4499")
_UNIT_HATCHES = (None, "////", "....", "xxxx")
_BATTERY_COLOURS = (ORANGE, YELLOW, VERMILION)
_MARKERS = "osD^vP<>X*h"
_LEGEND_ROWS = 13
_TRACE_S = 20
_CELL_CORNERS = np.array([(-0.5, -0.5), (0.5, -0.5), (0.5, 0.5), (-0.5, 0.5)])


def style() -> AbstractContextManager[None]:
    """Return the context in which to draw. It sets the fonts, and keeps a `$` in a name from being read as maths."""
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
    """Return a figure as an RGB image, (height, width, 3)."""
    canvas: Any = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def encode(figure: Figure, kind: Literal["png", "pdf"], dpi: int = 150) -> bytes:
    """Return the content of a figure's PNG or PDF file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()


def save(figure: Figure, stem: Path, dpi: int = 150) -> bytes:
    """Write a figure as STEM.pdf and STEM.png, and return the PNG."""
    pdf = encode(figure, "pdf")
    png = encode(figure, "png", dpi)
    write_png_and_pdf(stem, png, pdf)
    return png


def write_png_and_pdf(stem: Path, png: bytes, pdf: bytes) -> None:
    """Write STEM.pdf and STEM.png with these contents."""
    write_atomically(stem.with_name(f"{stem.name}.pdf"), pdf)
    write_atomically(stem.with_name(f"{stem.name}.png"), png)


def method_style(method: str, index: int) -> dict[str, Any]:
    """Return Matplotlib's keywords for the marker and colour of a plot's method, by its index. The oracle is black."""
    if method == "oracle":
        return {"marker": "o", "color": BLACK, "markersize": 7}
    colours = [colour for colour in PALETTE if colour not in (YELLOW, BLACK)]
    return {"marker": _MARKERS[index % len(_MARKERS)], "color": colours[index % len(colours)], "markersize": 7}


def unit_colours(system: System) -> list[str]:
    return [_UNIT_COLOURS[i % len(_UNIT_COLOURS)] for i in range(len(system.units))]


def draw_dispatch_stack(axes: Axes, scenario: Scenario, schedule_mw: Floats) -> None:
    """Stack the output of the units, the batteries and any plants under the day's demand. Charging is below zero.

    The schedule may cover only the first hours of the day.
    """
    system = scenario.system
    hours = len(schedule_mw)
    legend = []
    top_mw = np.zeros(hours)
    for i, colour in enumerate(unit_colours(system)):
        if schedule_mw[:, i].any():
            # Colours repeat in a large fleet, so each round of them has its own hatching.
            hatch = _UNIT_HATCHES[i // len(_UNIT_COLOURS) % len(_UNIT_HATCHES)]
            look: dict[str, Any] = {"facecolor": colour, "edgecolor": "white", "linewidth": 0.3, "hatch": hatch}
            legend.append((_add_steps(axes, top_mw + schedule_mw[:, i], top_mw, **look), system.unit_names[i]))
            top_mw = top_mw + schedule_mw[:, i]

    bottom_mw = np.zeros(hours)
    for k, output_mw in enumerate(schedule_mw.T[system.battery_columns] if hours else ()):
        look = {"facecolor": _BATTERY_COLOURS[k % len(_BATTERY_COLOURS)], "edgecolor": BLACK, "linewidth": 0}
        charge_mw = -output_mw.clip(max=0)
        discharge_mw = output_mw.clip(min=0)
        _add_steps(axes, bottom_mw - charge_mw, bottom_mw, **look)
        legend.append((_add_steps(axes, top_mw + discharge_mw, top_mw, **look), system.batteries[k].name))
        bottom_mw = bottom_mw - charge_mw
        top_mw = top_mw + discharge_mw

    if system.plants and hours:
        look = {"facecolor": GREEN, "edgecolor": "white", "linewidth": 0}
        wind_and_solar_mw = scenario.series_mw[:hours, 1:].sum(axis=1)
        available_top_mw = np.maximum(top_mw + wind_and_solar_mw, top_mw)
        used_top_mw = np.clip(scenario.demand_mw[:hours] - bottom_mw, top_mw, available_top_mw)
        legend.append((_add_steps(axes, used_top_mw, top_mw, alpha=0.45, **look), "Wind and sun"))
        legend.append((_add_steps(axes, available_top_mw, used_top_mw, alpha=0.15, **look), "Curtailed"))

    legend.append((_add_steps(axes, scenario.net_demand_mw, None, edgecolor=BLACK, linestyle="--"), "Net demand"))
    legend.append((_add_steps(axes, scenario.demand_mw, None, edgecolor=BLACK, linestyle="-"), "Demand"))
    axes.autoscale_view()
    axes.set(xlabel="Hour", ylabel="MW", xlim=(0.5, scenario.hours + 0.5), ylim=(1.1 * bottom_mw.min(initial=0), None))
    patches, labels = zip(*reversed(legend), strict=True)
    columns = 1 + (len(legend) - 1) // _LEGEND_ROWS
    axes.legend(patches, labels, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns, fontsize=7)


def _add_steps(axes: Axes, values_mw: Floats, baseline_mw: Floats | None, **look: Any) -> StepPatch:
    """Draw a step for each hour, filled down to the baseline if there is one, and return the patch."""
    edges = _hour_edges(len(values_mw))
    look |= {"baseline": baseline_mw, "fill": baseline_mw is not None}
    # `Axes.stairs` would take longer to find the limits of each step than to draw it.
    patch = StepPatch(values_mw, edges, **look)
    axes.add_artist(patch)
    axes.update_datalim([(edges[0], 0.0), (edges[-1], values_mw.max(initial=0.0))])
    return patch


def _hour_edges(hours: int) -> Floats:
    """Return where the hours begin and end on an axis that has the first hour's middle at 1."""
    return np.arange(hours + 1, dtype=np.float64) + 0.5


def draw_commitment_chart(axes: Axes, system: System, schedule_mw: Floats, level_mwh: Floats | None = None) -> None:
    """Draw a row for each unit, which is blue in the hours when it is online.

    With `level_mwh`, (hours, batteries), each battery gets a row too, shaded by how full it is as each hour ends.
    """
    edges = _hour_edges(len(schedule_mw))
    row_count = len(system.units)
    online = schedule_mw[:, system.unit_columns] > 0
    for cells, colour in ((~online, _LIGHT_GREY), (online, BLUE)):
        # One path draws far sooner than a mesh of its cells.
        centres = np.argwhere(cells) + np.array([1, 0])
        outline = Outline.make_compound_path_from_polys(centres[:, None] + _CELL_CORNERS)
        axes.add_artist(PathPatch(outline, facecolor=colour, edgecolor="white", linewidth=0.3))
    colour_key = "blue: online"
    if level_mwh is not None and system.batteries:
        share_full = (level_mwh / system.battery_column("energy_mwh").clip(1e-12)).T
        row_edges = np.arange(row_count, row_count + len(share_full) + 1) - 0.5
        shades = LinearSegmentedColormap.from_list("", [_LIGHT_GREY, ORANGE])
        axes.pcolormesh(edges, row_edges, share_full, cmap=shades, vmin=0, vmax=1, edgecolors="white", linewidth=0.3)
        row_count += len(share_full)
        colour_key += "; orange: full at its end"
    axes.set_yticks(range(row_count), system.column_names[:row_count], fontsize=8 if row_count < 16 else 6)
    axes.set(xlabel=f"Hour ({colour_key})", xlim=(edges[0], edges[-1]), ylim=(row_count - 0.5, -0.5))


def draw_frequency_traces(
    axes: Axes, system: System, time_s: Floats, frequency_hz: Floats, worst: int | None = None
) -> None:
    """Draw the first seconds of each row of `frequency_hz`, and the system's limits. The row `worst` is in black."""
    is_early = time_s <= _TRACE_S
    lines = [np.column_stack([time_s[is_early], trace_hz[is_early]]) for trace_hz in frequency_hz]
    are_few = len(lines) < 5
    axes.add_collection(
        LineCollection(lines, color=BLUE, linewidth=1.5 if are_few else 0.6, alpha=1 if are_few else 0.4)
    )
    axes.plot([], [], color=BLUE, linewidth=1, label="Frequency after an outage")
    limits = system.limits
    sustained_label = f"Limit: {limits.sustained_hz:g} Hz for {limits.sustained_s:g} s"
    axes.axhline(limits.sustained_hz, color=VERMILION, linestyle="--", linewidth=1, label=sustained_label)
    lowest_label = f"Limit: never below {limits.lowest_hz:g} Hz"
    axes.axhline(limits.lowest_hz, color=VERMILION, linestyle=":", linewidth=1, label=lowest_label)
    if worst is not None:
        has_line = np.isfinite(frequency_hz[worst]).sum() > 1
        worst_label = "The worst event" if has_line else "The worst event: a blackout at once"
        axes.plot(*lines[worst].T, color=BLACK, linewidth=1.6 if has_line else 0, label=worst_label)
    # The legend's white ground keeps the lines of the limits out of its words.
    axes.legend(loc="lower right", fontsize=7, frameon=True, edgecolor="white", framealpha=0.8)
    low_hz = np.nanmin(frequency_hz[:, is_early], initial=limits.lowest_hz)
    high_hz = np.nanmax(frequency_hz[:, is_early], initial=system.nominal_hz)
    axes.set(xlabel="Seconds after the outage", ylabel="Hz", xlim=(0, _TRACE_S), ylim=(low_hz - 0.1, high_hz + 0.2))
