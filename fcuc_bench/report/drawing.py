"""Draw many days' figures, on every core. Each helper is a process of its own, since Matplotlib holds the GIL."""

import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import matplotlib as mpl

from fcuc_bench import plots
from fcuc_bench.report.day_figure import WorstEvent, day_figure, worst_event_of
from fcuc_bench.report.small_font import font_families, has_own_font
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats
from fcuc_bench.support.processes import Helper, HelperDied, serve, usable_cores

_DPI = 100
# A helper takes as long to start as this many figures take to draw.
_FIGURES_A_HELPER = 12
_MOST_HELPERS = 7


class Sitting(NamedTuple):
    scenario: Scenario
    schedule_mw: Floats
    title: str


class Drawing(NamedTuple):
    png: bytes
    pdf: bytes
    worst: WorstEvent | None


def draw(sitting: Sitting) -> Drawing:
    worst = worst_event_of(sitting.scenario, sitting.schedule_mw)
    families = font_families("".join([sitting.title, *sitting.scenario.system.column_names]))
    with plots.style(), mpl.rc_context({"font.family": families}):
        figure = day_figure(*sitting, worst)
        return Drawing(plots.encode(figure, "png", _DPI), plots.encode(figure, "pdf"), worst)


@contextmanager
def begun(sittings: Sequence[Sitting]) -> Iterator[Callable[[Callable[[int], None]], list[Drawing]]]:
    """Helpers begin at once. Call the result to join in and get all the drawings; it reports how many are done."""
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for k in range(len(sittings)):
        waiting.put(k)
    done: dict[int, Drawing] = {}
    count = min(usable_cores() - 1, len(sittings) // _FIGURES_A_HELPER, _MOST_HELPERS)
    # A helper would not have the fonts that were chosen in this process.
    count *= not has_own_font()
    helpers = [Helper(__name__) for _ in range(count)]

    def turns() -> Iterator[int]:
        with suppress(queue.Empty):
            while True:
                yield waiting.get_nowait()

    def help_out(helper: Helper) -> None:
        with suppress(HelperDied, OSError):
            for k in turns():
                done[k] = helper.ask(sittings[k])

    def finish(report: Callable[[int], None]) -> list[Drawing]:
        for k in turns():
            done[k] = draw(sittings[k])
            report(len(done))
        for thread in threads:
            thread.join()
        # What a helper died of is drawn here, where its error can be seen.
        drawings = [done.get(k) or draw(sitting) for k, sitting in enumerate(sittings)]
        report(len(drawings))
        return drawings

    threads = [threading.Thread(target=help_out, args=(helper,), daemon=True) for helper in helpers]
    for thread in threads:
        thread.start()
    try:
        yield finish
    finally:
        list(turns())
        for helper, thread in zip(helpers, threads, strict=True):
            helper.kill()
            thread.join()
            helper.close()


if __name__ == "__main__":
    # By its name, so that what it returns pickles as a class of this module and not of `__main__`.
    from fcuc_bench.report import drawing

    serve(drawing.draw, quiet=True)
