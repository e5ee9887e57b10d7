"""Importing the paper's days from a clone of the authors' repository, or by download."""

import hashlib
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from fcuc_bench.cli.data import import_command
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.imports import paper_days
from fcuc_bench.scenarios.imports.archive import imported_names, load_import
from fcuc_bench.scenarios.imports.paper_days import SEASONS, import_paper


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    """Unless a test starts a server, a download goes to a loopback port on which nothing listens."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("FCUC_PAPER_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield


def made_up_mw(season, day, hour):
    return SEASONS.index(season) + day / 10 + hour / 7000


@pytest.fixture
def clone(tmp_path):
    """Made-up numbers in the layout of the authors' tables."""
    folder = tmp_path / "clone" / "Inc_files"
    folder.mkdir(parents=True)
    times = [(day, hour) for day in range(1, 8) for hour in range(1, 25)]
    order = SEASONS[::-1]
    rows = [f"t{h} . d{d} " + " ".join(str(20 + made_up_mw(s, d, h)) for s in order) for d, h in times]
    (folder / "d_seasons.inc").write_text("\n".join(["* A comment", "   " + " ".join(order), *rows]), encoding="utf-8")
    for name, scale in (("aux_wind_seasons.inc", 1), ("solar_seasons.inc", 0.5)):
        rows = [f"t{h}  .  d{d}  .  {s} {scale * made_up_mw(s, d, h)} " for s in SEASONS for d, h in times]
        (folder / name).write_text("\n".join(["* A comment", "   column1", *rows, "* ---"]), encoding="utf-8")
    return folder.parent


class QuietHandler(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@pytest.fixture
def serve():
    servers = []

    def start(folder):
        server = HTTPServer(("127.0.0.1", 0), partial(QuietHandler, directory=folder))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        return f"http://127.0.0.1:{server.server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


@pytest.mark.parametrize("folder", [".", "Inc_files"])
def test_days_come_in_season_order_at_full_precision_and_start_cold(clone, folder):
    import_paper(clone / folder)
    days = load_import("paper")
    assert list(days)[::7] == ["winter-d1", "spring-d1", "summer-d1", "autumn-d1"]
    day = days["summer-d4"]
    value_mw = made_up_mw("summer", 4, 3)
    assert day.series_mw[2].tolist() == [20 + value_mw, value_mw, value_mw / 2]
    assert (day.name, day.system.name, day.origin) == ("paper/summer-d4", "la-palma", "published")
    assert not day.curtailment
    assert (day.initial_hours == -24).all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("", "hour 1 of winter-d1 is missing"),
        ("t2 . d1 . winter 1", "line 4: hour 2 of winter-d1 is unknown or given twice"),
        ("t25 . d1 . winter 1", "line 3: hour 25"),
        ("t1 . d1 . winter nan", "line 3: 'nan' is not a power"),
        ("<html>", "line 3: not a row"),
    ],
)
def test_a_damaged_table_is_refused(clone, row, message):
    path = clone / "Inc_files" / "solar_seasons.inc"
    lines = path.read_text(encoding="utf-8").split("\n")
    path.write_text("\n".join([*lines[:2], row, *lines[3:]]), encoding="utf-8")
    with pytest.raises(InputError, match=f"solar_seasons.inc.*{message}"):
        import_paper(clone)
    assert imported_names() == []


def test_a_wrong_folder_is_refused(tmp_path):
    with pytest.raises(InputError, match="not a folder with the authors' tables"):
        import_paper(tmp_path)


def test_the_download_gives_the_same_days(clone, serve, monkeypatch):
    local = import_paper(clone).scenarios
    for name in paper_days.SHA256:
        monkeypatch.setitem(
            paper_days.SHA256, name, hashlib.sha256((clone / "Inc_files" / name).read_bytes()).hexdigest()
        )
    monkeypatch.setenv("FCUC_PAPER_URL", serve(clone))
    report = import_paper()
    assert report.replaced
    assert report.scenarios == local


def test_a_download_that_differs_or_is_absent_is_refused(clone, serve):
    url = serve(clone)
    with pytest.raises(InputError, match="SHA-256 differs"):
        import_paper(base_url=url)
    with pytest.raises(InputError, match="answered 404"):
        import_paper(base_url=f"{url}/elsewhere")
    assert imported_names() == []


def test_offline_it_says_what_to_do_instead():
    with pytest.raises(InputError, match=r"(?s)offline.*git clone.*fcuc import paper --profiles DIR"):
        import_paper()
    with pytest.raises(InputError, match="Run: fcuc import paper"):
        load_import("paper")


def test_the_command_takes_only_a_folder(clone):
    app = typer.Typer()
    app.command()(import_command)
    arguments = ["paper", "--profiles", str(clone)]
    assert "Imported 28 days on la-palma" in CliRunner().invoke(app, arguments).output
    assert "takes only --profiles" in str(CliRunner().invoke(app, [*arguments, "--unit", "kW"]).exception)


def test_the_authors_tables_pass_the_checksums_and_match_the_profiles(shared, serve):
    days = import_paper(base_url=serve(shared / "la-palma" / "authors")).scenarios
    profiles = pd.read_csv(shared / "la-palma" / "profiles.csv")
    assert set(days) == set(profiles["day"])
    for label, rows in profiles.groupby("day"):
        np.testing.assert_allclose(days[label].series_mw, rows.iloc[:, 2:], atol=1e-6, rtol=0)
