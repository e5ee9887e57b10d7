import dataclasses
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fcuc_bench as fb
from fcuc_bench.scenarios import import_paper
from fcuc_bench.studies.paper import study
from fcuc_bench.studies.paper.document import write_study
from fcuc_bench.studies.paper.study import SweepPoint, sweep


@given(st.lists(st.tuples(st.integers(0, 5000), st.integers(0, 100)), min_size=1, max_size=8))
def test_the_sweep_equals_a_solve_at_every_price_with_far_fewer(options):
    points = [SweepPoint(cost, risk, 0, 0) for cost, risk in options]
    prices = list(range(101))

    def solve_at(price):
        return min(points, key=lambda point: point.objective_eur(price))

    found, solves = sweep(prices, solve_at)
    assert [p.objective_eur(c) for p, c in zip(found, prices, strict=True)] == [
        solve_at(c).objective_eur(c) for c in prices
    ]
    assert solves <= 3 * len(points) + 2


@pytest.mark.slow
def test_the_study_writes_every_table_and_figure(shared, tmp_path):
    import_paper(shared / "la-palma/authors")
    days = [fb.load_scenario(f"paper/{name}") for name in ("winter-d1", "summer-d4")]
    with (
        mock.patch.object(fb, "load_suite", lambda _: days),
        mock.patch.object(study, "PRICES_EUR_PER_MW", np.arange(101) * 10),
    ):
        sections = {section.name: section for section in write_study(tmp_path)}
    theirs, ours = zip(*(cell.replace(",", "").split(" / ") for cell in sections["table-3"].rows[2][1:4]), strict=True)
    assert theirs == ("69778.30", "738.60", "32.35")
    assert list(map(float, ours)) == pytest.approx([69_778.47, 738.91, 32.36], abs=0.02)
    verdicts = {claim: verdict for claim, verdict, _ in sections["claims"].rows}
    assert verdicts["The estimate is on the safe side at every point"] == "no"
    assert verdicts["Case II costs less to operate than Case I on every day"] == "yes"
    assert float(sections["figure-2"].rows[0][2]) == pytest.approx(1.66, abs=0.1)
    assert all((tmp_path / f"figure-{n}.{kind}").is_file() for n in range(1, 8) for kind in ("png", "pdf", "csv"))
    readings = {rule: list(map(float, figures)) for rule, *figures in sections["sensitivity"].rows[1:]}
    # A prototype, whose solver broke ties in its own way, found 107 and 30 MW.
    assert (np.array(readings["Never below 48 Hz"][:2]) < [107, 30]).all()
    assert (np.array(readings["Never below 48 Hz, at those corners"][:2]) > [107, 30]).all()
    assert min(overshoot_mw for *_, overshoot_mw in readings.values()) > 0.1


@pytest.mark.slow
def test_the_study_runs_on_a_variant_and_says_so(shared, tmp_path):
    import_paper(shared / "la-palma/authors")
    day = fb.load_scenario("paper/summer-d4")
    limits = dataclasses.replace(day.system.limits, lowest_hz=48)
    variant = dataclasses.replace(day.system, name="hard-floor", limits=limits, published_tobit=None)
    with (
        mock.patch.object(fb, "load_suite", lambda _: [day]),
        mock.patch.object(study, "PRICES_EUR_PER_MW", np.arange(101) * 10),
    ):
        table = write_study(tmp_path, variant=variant)[0]
    assert float(table.rows[2][4].split(" / ")[1]) == pytest.approx(25.2, abs=0.1)
    assert "for the system 'hard-floor'" in (tmp_path / "paper.md").read_text(encoding="utf-8")
