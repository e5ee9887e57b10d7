"""Import the 28 days of the paper's case study from its authors' GAMS tables.

There is a table each for La Palma's demand, wind and solar, in MW, with seven days of 24 hours for each season. They
are read from a clone of the authors' repository, or downloaded from one commit of it.
"""

import logging
import os
import re
import tempfile
from pathlib import Path

import numpy as np

from fcuc_bench._util.arrays import Floats
from fcuc_bench.errors import InputError
from fcuc_bench.io.numbers import parse_number
from fcuc_bench.io.text import read_text
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.imports.archive import PAPER, ImportReport, save_import
from fcuc_bench.scenarios.systems import load_system

REPOSITORY = "Miadsrv/FrequencyConstrainedUC"
COMMIT = "ceded0019a3f1badbc288a56570ca676ae1e1de5"
BASE_URL = f"https://raw.githubusercontent.com/{REPOSITORY}/{COMMIT}/"
FOLDER = "Inc_files"
# Demand, wind and solar, in that order.
SHA256 = {
    "d_seasons.inc": "ef0e2df5e10b523b58fe79ebd90caa9f57fe6f1ea7d109e677a2400f466f25dc",
    "aux_wind_seasons.inc": "054afe0a93223c25ae662e3d8227683a2c02c384a8dabcab4cfc6aeea661970c",
    "solar_seasons.inc": "326600be6db0159cd82c568a6e8ecc1cedeb0858a53767a198f6d9b8ee8c32ac",
}
SEASONS = ("winter", "spring", "summer", "autumn")
LABELS = tuple(f"{season}-d{day}" for season in SEASONS for day in range(1, 8))
# `t1 . d1` and a value for each season, or `t1 . d1 . winter` and one value.
_GAMS_ROW = re.compile(r"t(?P<hour>\d\d?)\s*\.\s*(?P<day>d\d)(?:\s*\.\s*(?P<season>[a-z]+))?\s+(?P<values>.*)")
_TIMEOUT_S = 20
_MAX_BYTES = 1_000_000
_OFFLINE_ADVICE = (
    f"On a machine that is online, run 'git clone https://github.com/{REPOSITORY}' and check out "
    f"{COMMIT[:7]}. Copy the folder here, and run 'fcuc import paper --profiles DIR'."
)


def import_paper(profiles: str | os.PathLike[str] | None = None, *, base_url: str | None = None) -> ImportReport:
    """Store the paper's 28 days as the suite `paper`.

    Args:
        profiles: A clone of the authors' repository, or its `Inc_files`. Without it, the tables are downloaded.
        base_url: A mirror of that repository's root. The environment variable `FCUC_PAPER_URL` does the same.

    Returns:
        A report, whose `scenarios` are the days by their labels.
    """
    if profiles is not None:
        folder = _find_tables(Path(profiles).expanduser())
        series_mw = [_read_gams_table(folder / name) for name in SHA256]
        note = f"Read {', '.join(SHA256)} from {folder}."
    else:
        root_url = base_url or os.environ.get("FCUC_PAPER_URL") or BASE_URL
        url = f"{root_url.rstrip('/')}/{FOLDER}/"
        with tempfile.TemporaryDirectory() as scratch:
            series_mw = [_read_gams_table(_download(url, name, scratch)) for name in SHA256]
        note = f"Downloaded {', '.join(SHA256)} from {url} and checked their SHA-256."
    system = load_system("la-palma")
    scenarios = {
        label: Scenario(f"{PAPER}/{label}", system, demand_mw, wind_mw, solar_mw, curtailment=False, origin="published")
        for label, demand_mw, wind_mw, solar_mw in zip(LABELS, *series_mw, strict=True)
    }
    credit = f"The series are from github.com/{REPOSITORY} (IIT, Comillas; GPL-3.0-or-later)."
    return save_import(PAPER, scenarios, [note, credit])


def _find_tables(root: Path) -> Path:
    """Return the folder that holds the tables, given that folder or the root of a clone."""
    for folder in (root / FOLDER, root):
        if any(os.path.isfile(folder / name) for name in SHA256):  # noqa: PTH113 - never raises
            return folder
    raise InputError(
        f"{root}: not a folder with the authors' tables ({', '.join(SHA256)}). "
        f"Give a clone of github.com/{REPOSITORY}, or its {FOLDER}."
    )


def _download(url: str, name: str, folder: str) -> Path:
    """Download one table into a folder, check its SHA-256, and return its path."""
    import pooch

    logger = pooch.get_logger()
    previous_level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S)
        return Path(pooch.retrieve(url + name, f"sha256:{SHA256[name]}", name, folder, downloader=downloader))
    except OSError as error:  # The errors of `requests` are OSErrors.
        status = getattr(getattr(error, "response", None), "status_code", None)
        cause = f"the server answered {status}" if status else f"{type(error).__name__}; are you offline?"
        raise InputError(f"Cannot download {url}{name} ({cause}).\n{_OFFLINE_ADVICE}") from None
    except ValueError:
        raise InputError(f"{url}{name} is not the published file: its SHA-256 differs.\n{_OFFLINE_ADVICE}") from None
    finally:
        logger.setLevel(previous_level)


def _read_gams_table(path: Path) -> Floats:
    """Return a table's MW, (28 days, 24 hours). Each hour of each day must be given exactly once."""
    table_mw = np.full((len(LABELS), 24), np.nan)
    header: list[str] = []
    for line, text in enumerate(read_text(path, max_bytes=_MAX_BYTES).lower().split("\n"), 1):
        if not text.strip() or text.startswith("*"):  # A GAMS comment.
            continue
        if not header:
            header = text.split()
            continue
        row = _GAMS_ROW.fullmatch(text.strip())
        seasons = [row["season"]] if row and row["season"] else header
        if not row or len(row["values"].split()) != len(seasons):
            raise InputError(f"{path}, line {line}: not a row of the authors' table: {text.strip()[:60]!r}.")
        hour = int(row["hour"])
        for season, cell in zip(seasons, row["values"].split(), strict=True):
            label = f"{season}-{row['day']}"
            value_mw = parse_number(cell, ".")
            if value_mw is None or value_mw < 0:
                raise InputError(f"{path}, line {line}: {cell[:60]!r} is not a power in MW.")
            if label not in LABELS or not 1 <= hour <= 24 or not np.isnan(table_mw[LABELS.index(label), hour - 1]):
                raise InputError(f"{path}, line {line}: hour {hour} of {label} is unknown or given twice.")
            table_mw[LABELS.index(label), hour - 1] = value_mw
    for day_index, hour_index in np.argwhere(np.isnan(table_mw)):
        raise InputError(f"{path}: hour {hour_index + 1} of {LABELS[day_index]} is missing.")
    return table_mw
