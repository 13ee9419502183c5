import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxdescent as jd
from jaxdescent import plot, problems

HIMMELBLAU = problems.get("himmelblau")
STARTS = np.array([[4.0, 4.0], [-4.0, 4.0], [-4.0, -4.0]])


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def run():
    return jd.minimize(HIMMELBLAU.fun, jnp.array([4.0, 4.0]), "msdm", history=True)


@pytest.fixture(scope="module")
def batch():
    return jd.minimize_batch(HIMMELBLAU.fun, jnp.asarray(STARTS), "msdm", history=True)


@pytest.fixture(scope="module")
def survey():
    return jd.multistart(HIMMELBLAU.fun, HIMMELBLAU.box, n_starts=64, key=jax.random.key(0))


def drawn(ax, gid):
    (artist,) = (c for c in ax.collections if c.get_gid() == gid)
    return artist


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize(("quantity", "scale"), [("fun", "log"), ("step", "log"), ("s", "linear")])
def test_convergence_draws_the_used_rows(run, ax, quantity, scale):
    history = run.history
    values = history.diagnostics["s"] if quantity == "s" else getattr(history, quantity)
    assert plot.convergence(run, quantity, ax=ax) is ax
    (line,) = ax.lines
    assert_array_equal(line.get_xdata(), np.arange(int(run.nit) + 1))
    assert_array_equal(line.get_ydata(), np.asarray(values)[: int(run.nit) + 1])
    assert ax.get_yscale() == scale


def test_convergence_subtracts_f_min(run, ax):
    (line,) = plot.convergence(run, f_min=-2, ax=ax).lines
    assert_allclose(line.get_ydata()[[0, -1]], [252, 2])


def test_convergence_keeps_earlier_negative_values_visible(run, ax):
    ax.plot([0, 1], [1, -1])
    assert plot.convergence(run, ax=ax).get_yscale() == "linear"


def test_a_batch_has_one_colour_and_one_legend_entry(run, batch, ax):
    plot.convergence(batch, "grad_norm", label="batch", ax=ax)
    plot.convergence(run, "grad_norm", label="one", ax=ax)
    assert [line.get_xdata()[-1] for line in ax.lines[:3]] == batch.nit.tolist()
    colors = [line.get_color() for line in ax.lines]
    assert colors[0] == colors[1] == colors[2] != colors[3]
    assert legend(ax) == ["batch", "one"]


def test_paths_run_from_start_to_minimum_over_one_set_of_contours(run, batch, ax):
    plot.paths(HIMMELBLAU.fun, batch, [(-5, 5), (-6, 6)], ax=ax)
    assert_allclose([line.get_xydata()[0] for line in ax.lines], STARTS)
    assert_allclose([line.get_xydata()[-1] for line in ax.lines], batch.x)
    assert_allclose(drawn(ax, "converged").get_offsets(), batch.x)
    assert (ax.get_xlim(), ax.get_ylim()) == ((-5, 5), (-6, 6))

    plot.paths(HIMMELBLAU.fun, run, scipy.optimize.Bounds(-4, 4), ax=ax)
    assert len(ax.lines) == 4
    assert ax.get_xlim() == ax.get_ylim() == (-4, 4)
    assert 0 <= drawn(ax, "contours").levels[0] < 0.1


def test_paths_with_a_pytree_and_args(ax):
    def bowl(p, floor):
        return (p["a"] - 1) ** 2 + 3 * p["b"] ** 2 + floor

    result = jd.minimize(bowl, {"a": -1.0, "b": 2.0}, "msdm", args=(7.0,), history=True)
    plot.paths(bowl, result, jd.Bounds(-3.0, 3.0), (7.0,), ax=ax)
    assert_allclose(ax.lines[0].get_xydata()[[0, -1]], [[-1, 2], [1, 0]], atol=1e-3)
    assert drawn(ax, "contours").levels[0] == pytest.approx(7, abs=1e-2)


def test_basins_colour_each_start_like_its_minimum(survey, ax):
    plot.basins(survey, (1, 0), ax=ax)
    labels = np.asarray(survey.labels)
    starts, minima = drawn(ax, "starts"), drawn(ax, "minima")
    assert_allclose(minima.get_offsets(), np.asarray(survey.minima.x)[:, ::-1])
    assert_allclose(starts.get_offsets(), np.asarray(survey.starts)[labels >= 0, ::-1])
    assert len(np.unique(minima.get_facecolors(), axis=0)) == 4
    assert_array_equal(starts.get_facecolors(), minima.get_facecolors()[labels[labels >= 0]])


def test_basins_are_grey_where_no_minimum_was_reached(ax):
    starts = {"a": STARTS[:, 0], "b": STARTS[:, 1]}
    minima = SimpleNamespace(x={"a": np.zeros(0), "b": np.zeros(0)})
    plot.basins(SimpleNamespace(starts=starts, labels=np.array([-1, -2, -1]), minima=minima), ax=ax)
    assert_allclose(drawn(ax, "failed").get_offsets(), STARTS)
    assert np.ptp(drawn(ax, "failed").get_facecolors()[0, :3]) == 0
    assert legend(ax) == ["no minimum reached (3)"]


def test_waterfall_of_a_survey(survey, ax):
    plot.waterfall(survey, ax=ax)
    converged = np.asarray(survey.runs.fun)[np.asarray(survey.runs.success)]
    assert_array_equal(ax.lines[0].get_ydata(), np.sort(converged))
    assert sum(len(line.get_xdata()) for line in ax.lines) == 64


def test_waterfall_tells_failures_apart(ax):
    values = np.array([3, np.nan, 1, 2, -np.inf, 1e20])
    plot.waterfall(SimpleNamespace(fun=values, success=np.isin(values, [1, 3])), ax=ax)
    converged, failed, lost = ax.lines
    assert converged.get_xydata().tolist() == [[1, 1], [3, 3]]
    assert failed.get_xydata().tolist() == [[2, 2], [4, 1e20]]
    assert lost.get_xdata().tolist() == [5, 6]
    assert legend(ax) == ["converged (2)", "failed (2)", "not finite (2)"]
    assert ax.get_yscale() == "symlog"


def test_performance_profile_with_ties_zeros_and_failures(ax):
    costs = {"a": [0, 0, 1, 2, np.nan], "b": [0, 5, 3, 1, np.inf], "c": [np.inf] * 5}
    a, b, c = plot.performance_profile(costs, max_ratio=4, ax=ax).lines
    assert_allclose(a.get_xydata(), [[1, 0.6], [2, 0.8], [4, 0.8]])
    assert_allclose(b.get_xydata(), [[1, 0.4], [3, 0.6], [4, 0.6]])
    assert_allclose(c.get_xydata(), [[1, 0], [4, 0]])
    assert ax.xaxis.get_transform().base == 2
    assert legend(ax) == ["a", "b", "c"]


@pytest.mark.parametrize("costs", [{}, {"a": []}, {"a": [1], "b": [1, 2]}, {"a": [-1]}])
def test_performance_profile_refuses_bad_costs(costs, ax):
    with pytest.raises(ValueError, match=r"one cost for each|negative"):
        plot.performance_profile(costs, ax=ax)


def test_mistakes_are_explained(run, survey, ax):
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(survey.runs, ax=ax)
    with pytest.raises(ValueError, match="history=True"):
        plot.paths(HIMMELBLAU.fun, survey.runs, HIMMELBLAU.box, ax=ax)
    with pytest.raises(ValueError, match="quantity must be one of"):
        plot.convergence(run, "loss", ax=ax)
    with pytest.raises(ValueError, match="finite low < high"):
        plot.paths(HIMMELBLAU.fun, run, [(0, None), (0, 1)], ax=ax)
    with pytest.raises(ValueError, match="two of the 2 variables"):
        plot.basins(survey, (0, 2), ax=ax)


def test_without_matplotlib_the_import_works_and_plotting_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from jaxdescent import plot\n"
        "plot.performance_profile({'a': [1]})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: Plotting needs matplotlib, which the `plot` extra" in done.stderr
