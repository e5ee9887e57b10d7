"""The `fcuc` command. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings

import typer

from fcuc_bench._util.processes import kill_helpers
from fcuc_bench.cli import benchmarking, estimating, learning, listing, solving
from fcuc_bench.cli import benchmarking as comparing
from fcuc_bench.cli import data as exporting
from fcuc_bench.cli import data as importing
from fcuc_bench.cli import relays as tuning
from fcuc_bench.cli.console import say, warn
from fcuc_bench.errors import InputError

__all__ = ["main"]

_INTERRUPTED = 130
_SHOW_CURSOR = b"\x1b[?25h\n"

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command("list")(listing.list_command)
app.command("solve")(solving.solve_command)
app.command("score")(solving.score_command)
app.command("bench")(benchmarking.bench_command)
app.command("report")(benchmarking.report_command)
app.command("rescore")(benchmarking.rescore_command)
app.command("compare")(comparing.compare_command)
app.command("table")(comparing.table_command)
app.command("relays")(tuning.relays_command)
app.command("import")(importing.import_command)
app.command("export")(exporting.export_command)
app.command("fit")(estimating.fit_command)
app.command("outages")(estimating.outages_command)
app.command("estimators")(estimating.estimators_command)
app.command("paper")(benchmarking.paper_command)
app.command("train")(learning.train_command)
app.command("dataset")(learning.dataset_command)


def _show_version(wanted: bool) -> None:
    """Print the version and exit, if `--version` was given."""
    if wanted:
        from fcuc_bench import __version__

        say(f"fcuc-bench {__version__}")
        raise typer.Exit


@app.callback()
def _fcuc(
    version: bool = typer.Option(False, "--version", help="Show the version.", callback=_show_version, is_eager=True),
) -> None:
    """Benchmark frequency-constrained unit commitment on islands.

    Exit status: 0 done; 1 no schedule found, or a schedule has violations; 2 bad input.

    Example: fcuc solve la-palma/day-200 --method tobit
    """


def _stop_at_once(*_: object) -> None:
    """End the process on Ctrl-C, with its helpers. Nothing is lost, since files are written atomically.

    Numba can swallow a KeyboardInterrupt, and a running solver would crash an orderly shutdown.
    """
    kill_helpers()
    os.write(2, (_SHOW_CURSOR if os.isatty(2) else b"") + b"Interrupted.\n")
    os._exit(_INTERRUPTED)


def main() -> None:
    """Run the command. Bad input ends with a message and the exit status 2, and no traceback."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop_at_once)
    # A legacy code page, as in a pipe on Windows, cannot show every name.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_: warn(f"Warning: {message}")
    try:
        app(prog_name="fcuc")
    except InputError as error:
        warn(f"Error: {error}")
        sys.exit(2)
    except OSError as error:
        if error.filename is None:
            raise
        warn(f"Error: {error.filename}: {error.strerror}.")
        sys.exit(2)
    finally:
        # After compiling, Python's last search for garbage would take a second.
        atexit.register(gc.freeze)
