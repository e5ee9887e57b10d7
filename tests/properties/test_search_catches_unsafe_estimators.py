"""The search for overshoots catches estimators that are only slightly or rarely too high."""

import dataclasses

import numpy as np
import pytest

import fcuc_bench as fb
from fcuc_bench import testing

LA_PALMA = fb.load_system("la-palma")


def test_the_check_finds_a_rare_corner_and_shrinks_it():
    def estimate(mw):
        return np.eye(11)[0] * 0.5 * (mw[0] > 3.5 and mw[10] > 0 and np.count_nonzero(mw) == 7 and mw[4] > 6.5)

    with pytest.raises(testing.Overshoot) as caught:
        testing.check_estimator(LA_PALMA, estimate, max_examples=400)
    assert (caught.value.outage.dispatch_mw > LA_PALMA.p_min_mw).sum() == 2


def test_the_check_catches_a_slightly_loosened_certificate_and_a_nan():
    model = fb.load_estimator(LA_PALMA, "certified")
    loosened = dataclasses.replace(model, credit_mw=tuple(0.97 * credit for credit in model.credit_mw))
    for wrong in (loosened, lambda mw: mw * np.nan):
        with pytest.raises(testing.Overshoot):
            testing.check_estimator(LA_PALMA, wrong)
    assert testing.check_estimator(LA_PALMA, lambda mw: 0 * mw, max_examples=20).positive_share == 0


@pytest.mark.parametrize(("credits", "factor"), [("free_mw", 0.97), ("pinned_mw", 0.7)])
def test_the_check_catches_a_loosened_headroom_certificate(credits, factor):
    model = fb.load_estimator(LA_PALMA, "headroom")
    loosened = dataclasses.replace(model, **{credits: tuple(map(tuple, np.array(getattr(model, credits)) * factor))})
    with pytest.raises(testing.Overshoot):
        testing.check_estimator(LA_PALMA, loosened)
