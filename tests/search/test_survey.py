import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import jaxdescent as jd

NAME = "<b>"


def ripples(p):
    """A minimum near each whole number, higher to the right, and NaN left of zero."""
    x = p[NAME]
    return jnp.sqrt(x) - 1e3 * jnp.cos(2 * jnp.pi * x)


def survey_from(starts):
    starts = {NAME: np.resize(starts, 16)}
    return jd.multistart(ripples, jd.Bounds(-2, 20), starts=starts, gtol=1.0)


@pytest.fixture(scope="module")
def survey():
    near = np.array([-1, 9, 8, 7, 6, 5, 4, 3, 3, 2, 2, 2, 1, 1, 1, 1])
    return survey_from(near + 1e-5)


def test_minima_come_best_first_with_their_counts_and_runs(survey):
    assert np.round(survey.minima.x[NAME]).tolist() == list(range(1, 10))
    assert survey.minima.count.tolist() == [4, 3, 2, 1, 1, 1, 1, 1, 1]
    assert survey.labels.tolist() == [-1, 8, 7, 6, 5, 4, 3, 2, 2, 1, 1, 1, 0, 0, 0, 0]
    assert_array_equal(survey.runs.fun[survey.minima.run], survey.minima.fun)
    assert survey.fun == survey.runs.fun[survey.best] == survey.minima.fun[0]
    assert survey.success


def test_unseen_is_the_share_of_runs_alone_in_their_minimum(survey):
    assert survey.unseen == 6 / 16
    assert "37.5% of further starts" in repr(survey)


def test_the_summary_is_short_and_escaped(survey):
    text, html = repr(survey), survey._repr_html_()
    assert len(text.splitlines()) <= 14
    assert "15 reached a minimum, 1 failed" in text
    assert "4 more" in text
    assert NAME not in html
    assert "&lt;b&gt;" in html


def test_data_frames(survey):
    runs, minima = pd.DataFrame(survey.to_dict()), pd.DataFrame(survey.minima.to_dict())
    assert runs[f"start['{NAME}']"][0] == pytest.approx(-1, abs=1e-4)
    assert runs.status[0] == "NONFINITE"
    assert runs[runs.minimum >= 0].groupby("minimum").size().tolist() == minima["count"].tolist()


def test_pickle(survey):
    copy = pickle.loads(pickle.dumps(survey))
    assert repr(copy) == repr(survey)
    pd.testing.assert_frame_equal(pd.DataFrame(copy.to_dict()), pd.DataFrame(survey.to_dict()))


def test_grouping_by_value_with_a_tolerance(survey):
    grouped = survey.group_by_value(0.8)
    assert grouped.minima.count.tolist() == [9, 4, 2]
    assert grouped.labels[:4].tolist() == [-1, 2, 2, 1]
    with pytest.raises(ValueError, match="tolerance must be zero or more"):
        survey.group_by_value(-1)


def test_a_survey_with_no_finite_run():
    survey = survey_from([-1.0])
    assert not survey.success
    assert jax.tree.map(np.shape, survey.minima.x) == {NAME: (0,)}
    assert np.isnan(survey.unseen)
    assert "NaN or infinite" in repr(survey)
    assert len(pd.DataFrame(survey.group_by_value().minima.to_dict())) == 0
