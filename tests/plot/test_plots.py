"""Pictures hold the right curves, and neither they nor a comparison change anything."""

import subprocess
import sys
from dataclasses import dataclass

import cvxpy as cp
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import dcmodel as dc

PICTURES = [getattr(dc.plot, name) for name in dc.plot.__all__ if name != "animate"]
SENSES = [(dc.Minimize, 1), (dc.Maximize, -1)]


@pytest.fixture
def ax():
    return Figure().subplots()


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return map(np.asarray, line.get_data())


def vertices(collection):
    return np.vstack([path.vertices for path in collection.get_paths()])


def wells(sense=dc.Minimize, sign=1):
    """t^2 / 2 - |t|, least at -1 and 1."""
    t = cp.Variable(name="t", value=3.0)
    return dc.Problem(sense(sign * (0.5 * cp.square(t) - cp.abs(t)))), t


def on_a_line():
    x = cp.Variable(2, name="x", value=[2.0, 1.0])
    cost = cp.sum_squares(x - [1, 0.5]) - cp.norm2(x)
    return dc.Problem(dc.Minimize(cost), [x[0] + x[1] == 1, x >= -2]), x


def state(problem):
    leaves = [v.value for v in problem.variables()] + [c.dual_value for c in problem.constraints]
    return repr(leaves), problem.status, problem.value, id(problem.result)


@pytest.mark.parametrize("picture", PICTURES)
@pytest.mark.parametrize("model", [wells, on_a_line])
def test_a_picture_returns_its_axes_and_changes_nothing(picture, model, ax):
    problem, _ = model()
    problem.solve()
    before, settings, figures = state(problem), repr(mpl.rcParams), plt.get_fignums()
    assert picture(problem, ax=ax, **({"mu": 0.2} if picture is dc.plot.envelope else {})) is ax
    ax.figure.draw_without_rendering()
    assert ax.has_data() and ax.get_xlabel() and ax.get_legend()
    assert (state(problem), repr(mpl.rcParams), plt.get_fignums()) == (before, settings, figures)


@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_parts_and_objective(sense, sign, ax):
    dc.plot.parts(wells(sense, sign)[0], ax=ax)
    square, kink = ["convex part", "concave part"][::sign]
    t, values = curve(ax, "objective")
    assert t[0] < -1 and 3 < t[-1] < 10
    assert_allclose(values, sign * (t**2 / 2 - abs(t)), atol=1e-12)
    assert_allclose(list(curve(ax, square))[1], sign * t**2 / 2)
    assert_allclose(list(curve(ax, kink))[1], -sign * abs(t))


@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_envelopes_match_the_closed_form(sense, sign, ax):
    dc.plot.envelope(wells(sense, sign)[0], [0.25, 2], ax=ax)
    for mu in (0.25, 2):
        z, values = curve(ax, f"μ = {mu}")
        huber = np.where(abs(z) <= mu, z**2 / (2 * mu), abs(z) - mu / 2)
        assert_allclose(values, sign * (z**2 / (2 + 2 * mu) - huber), atol=1e-10)


def test_an_envelope_over_two_unknowns(ax):
    x = cp.Variable(2)
    problem = dc.Problem(dc.Minimize(cp.square(x[0]) - x[1]))
    curves = dc.plot.envelope(problem, 0.5, limits=[(-1, 2), (0, 1)], ax=ax).collections[-1]
    for level, path in zip(curves.levels, curves.get_paths(), strict=True):
        u, v = path.vertices.T
        assert_allclose(u**2 / 2 - v - 0.25, level, atol=1e-3)
    assert len(vertices(curves)) > 100


def test_default_smoothings_are_three(ax):
    dc.plot.envelope(wells()[0], ax=ax)
    assert len({line.get_label() for line in ax.lines if "μ" in line.get_label()}) == 3


@pytest.mark.parametrize(
    ("build", "model"),
    [
        (lambda t: t**4 - 3 * t**2 + 1, lambda t: t**4 - 12 - 12 * (t - 2) + 1),
        (lambda t: cp.square(cp.pos(t)) - cp.abs(t), lambda t: np.maximum(t, 0) ** 2 - t),
    ],
)
@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_the_convex_model_matches_the_closed_form(build, model, sense, sign, ax):
    t = cp.Variable()
    dc.plot.convex_model(dc.Problem(sense(sign * build(t))), {t: 2}, limits=(-3, 3), ax=ax)
    grid, values = curve(ax, "convex model" if sign > 0 else "concave model")
    assert_allclose(values, sign * model(grid), atol=1e-9)


@pytest.mark.parametrize(("sense", "sign"), SENSES)
def test_a_model_that_would_dip_gets_the_least_proximal_term(sense, sign, ax):
    t = cp.Variable()
    problem = dc.Problem(sense(sign * cp.abs(t**2 - 1)))
    dc.plot.convex_model(problem, {t: 2}, limits=(-3, 3), ax=ax)
    grid, values = curve(ax, f"{'convex' if sign > 0 else 'concave'} model with a proximal term")
    assert_allclose(values, sign * (abs(3 + 4 * (grid - 2)) + (grid - 2) ** 2), atol=1e-5)


def test_the_model_is_built_at_the_current_values(ax):
    t = cp.Variable(value=2.0)
    dc.plot.convex_model(dc.Problem(dc.Minimize(t**4 - 3 * t**2 + 1)), ax=ax)
    grid, values = curve(ax, "convex model")
    assert_allclose(values, grid**4 - 12 * grid + 13, atol=1e-9)


def test_nothing_is_drawn_outside_a_domain(ax):
    t = cp.Variable()
    dc.plot.objective(dc.Problem(dc.Minimize(t**3 - t)), limits=(-1, 2), ax=ax)
    grid, values = curve(ax, "objective")
    assert_array_equal(np.isnan(values), grid < 0)


def test_level_curves_have_the_axes_the_right_way_round(ax):
    u, v = cp.Variable(name="u"), cp.Variable(name="v")
    dc.plot.objective(cp.Problem(cp.Minimize(u**2 + 3 * v)), limits=[(-1, 2), (0, 1)], ax=ax)
    (curves,) = ax.collections
    assert (ax.get_xlabel(), ax.get_xlim(), ax.get_ylim()) == ("u", (-1, 2), (0, 1))
    for level, path in zip(curves.levels, curves.get_paths(), strict=True):
        drawn = path.vertices[path.codes != path.CLOSEPOLY]
        assert_allclose(drawn[:, 0] ** 2 + 3 * drawn[:, 1], level, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_a_nonconvex_set_is_framed_and_shaded(scale, ax):
    x = cp.Variable(2)
    ring = [cp.norm2(x) >= scale, cp.norm2(x) <= 2 * scale, x[0] * x[1] == scale**2]
    dc.plot.feasible_set(dc.Problem(dc.Minimize(x[0]), ring), ax=ax)
    shade, _, hyperbola = ax.collections
    radii = np.linalg.norm(vertices(shade), axis=1) / scale
    assert_allclose(np.minimum(abs(radii - 1), abs(radii - 2)), 0, atol=1e-2)
    assert_allclose([radii.min(), radii.max()], [1, 2], atol=1e-2)
    assert_allclose(vertices(hyperbola).prod(axis=1), scale**2, rtol=1e-2)
    assert 2 * scale < ax.get_ylim()[1] < 6 * scale


def test_equalities_in_one_unknown_are_marked_at_their_roots(ax):
    t = cp.Variable()
    dc.plot.feasible_set(dc.Problem(dc.Minimize(t), [t**2 == 2]), ax=ax)
    roots = [line.get_xdata()[0] for line in ax.lines if line.get_label() == "equality"]
    assert_allclose(roots, [-(2**0.5), 2**0.5], atol=1e-3)


def test_the_path_needs_no_callback(ax):
    problem, t = wells()
    problem.solve(algorithm=dc.algorithms.PDCA(lipschitz=2), accelerate=False, max_iter=3)
    t.value = None
    steps, heights = curve(dc.plot.path(problem, ax=ax), "pdca")
    assert_allclose(steps, [3, 2, 1.5, 1.25])
    assert_allclose(heights, steps**2 / 2 - steps)


@pytest.mark.parametrize("starts", [1, 4])
def test_the_path_ends_at_the_point_returned(starts, ax):
    x = cp.Variable(2, value=[-1.5, -0.5])
    ring = [cp.sum_squares(x) >= 1, cp.sum_squares(x) <= 4, x[1] == x[0] ** 2 - 1.5]
    problem = dc.Problem(dc.Maximize(x[0] + 0.5 * x[1]), ring)
    problem.solve(starts=starts)
    assert_allclose(np.ravel(list(curve(dc.plot.path(problem, ax=ax), "end"))), x.value, atol=1e-6)


def test_a_large_model_keeps_no_points_but_has_a_convergence_plot(ax):
    x = cp.Variable(3, value=[1.0, 2.0, 4.0])
    problem = dc.Problem(dc.Minimize(cp.sum_squares(x) - cp.norm2(x)), [cp.sum(x) == 1])
    problem.solve(accelerate=False, max_iter=5)
    history = problem.result.history
    assert history.points is None
    dc.plot.convergence(problem.result, ax=ax)
    assert ax.get_yscale() == "log" and len(ax.lines) == 3
    assert_allclose(list(curve(ax, "infeasibility"))[1], history.infeasibility, atol=1e-15)
    alone = dc.plot.convergence(problem, "objective", against="seconds", ax=Figure().subplots())
    assert_array_equal(alone.lines[0].get_data(), [history.seconds, history.objective])
    with pytest.raises(dc.DCError, match=r"one or two scalar unknowns.* has 3"):
        dc.plot.path(problem)


@pytest.mark.parametrize("name", [r"$\frac{$", "_hidden", "a\nb" * 200])
def test_names_are_plain_text(name, ax):
    t = cp.Variable(name=name)
    problem = dc.Problem(dc.Minimize(cp.abs(t - 1)))
    problem.solve()
    dc.plot.path(problem, label=name, ax=ax).figure.draw_without_rendering()
    assert ax.get_xlabel() in [text.get_text() for text in ax.get_legend().texts]
    assert len(ax.get_xlabel()) < 40


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (dc.plot.path, "solve"),
        (dc.plot.convergence, "solve"),
        (lambda p: dc.plot.objective(p, limits=(1, 0)), "limits"),
        (lambda p: dc.plot.objective(p, limits="wide"), "limits"),
        (lambda p: dc.plot.objective(p, ax=[1]), "ax must"),
        (lambda p: dc.plot.objective(p.objective), "needs a problem"),
        (lambda p: dc.plot.envelope(p, [1, -1]), "mu must"),
        (lambda p: dc.plot.convex_model(p, [1, 2]), "`at`"),
        (lambda p: dc.compare(p, "dca").plot("objectve"), "'objective'"),
        (lambda p: dc.compare(p, "dca").plot(against="time"), "seconds"),
        (lambda p: dc.compare(p, ["pdcea"]), "'pdca"),
        (lambda p: dc.compare(p, []), "empty"),
        (lambda p: dc.compare(p, tol=-1), "tol must"),
        (lambda p: dc.compare(p, algorithm="dca"), "algorithms"),
    ],
)
def test_refusals_say_what_is_wrong_and_open_no_figure(draw, message):
    figures = plt.get_fignums()
    with pytest.raises(dc.DCError, match=message):
        draw(wells()[0])
    assert plt.get_fignums() == figures


def test_matplotlib_is_optional():
    script = """
import sys, cvxpy as cp, dcmodel as dc
assert "matplotlib" not in sys.modules
sys.modules["matplotlib"] = None
try:
    dc.plot.objective(dc.Problem(dc.Minimize(cp.abs(cp.Variable()))))
except dc.DCError as error:
    print(error)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install matplotlib" in run.stdout, run.stderr


@pytest.mark.parametrize("solved", [False, True])
def test_compare_runs_each_method_as_a_lone_solve_would(solved, ax):
    problem, x = on_a_line()
    if solved:
        problem.solve()
    x.value = [2.0, 1.0]
    before, options = state(problem), {"accelerate": False, "max_iter": 8}
    comparison = dc.compare(problem, **options)
    assert state(problem) == before
    assert list(comparison) == problem.analyze().applicable
    assert len(comparison.plot(ax=ax).lines) == len(comparison) > 3
    for name in comparison:
        alone, y = on_a_line()
        assert alone.solve(name, **options) == pytest.approx(comparison[name].value)
        assert_allclose(comparison.solutions[name][x], y.value)


@dataclass(frozen=True)
class Broken(dc.extend.Algorithm):
    error: type = RuntimeError
    name = "broken"

    def iterates(self, problem, x, settings):
        raise self.error("<oops>")


def test_one_failure_does_not_lose_the_others():
    problem, t = wells()
    t.value = None
    comparison = dc.compare(problem, ["dca", Broken(), "lcdc_alm", dc.algorithms.DCA(1.0)])
    assert t.value is None
    assert {name: round(comparison[name].value, 6) for name in comparison} == {
        "dca": -0.5,
        "dca (2)": -0.5,
    }
    assert list(comparison.failures) == ["broken", "lcdc_alm"]
    assert "RuntimeError: <oops>" in str(comparison)
    assert "&lt;oops&gt;" in comparison._repr_html_()


def test_an_interrupt_ends_a_comparison():
    comparison = dc.compare(wells()[0], ["dca", Broken(KeyboardInterrupt), "gd"])
    assert "dca" in comparison and "gd" not in comparison


@pytest.mark.parametrize("picture", PICTURES)
@pytest.mark.parametrize("model", [wells, on_a_line])
def test_a_picture_takes_a_colour_and_a_label(picture, model, ax):
    problem, _ = model()
    problem.solve()
    picture(
        problem,
        ax=ax,
        color="lime",
        label="mine",
        **({"mu": 0.2} if picture is dc.plot.envelope else {}),
    )
    mine = [h for h, name in zip(*ax.get_legend_handles_labels(), strict=True) if "mine" in name]
    colours = [h.get_color() if hasattr(h, "get_color") else h.get_facecolor() for h in mine]
    assert colours and all(mpl.colors.to_hex(np.squeeze(c).tolist()) == "#00ff00" for c in colours)


def test_contour_levels(ax):
    dc.plot.objective(on_a_line()[0], levels=[1, 2.5], limits=(-3, 3), ax=ax)
    assert ax.collections[0].levels.tolist() == [1, 2.5]


@pytest.mark.parametrize("cost", [cp.sum_squares, lambda x: cp.norm1(x) - 9 * cp.sum(x)])
@pytest.mark.parametrize("size", [1, 2])
def test_an_envelope_far_from_its_objective_is_in_view(cost, size, ax):
    x = cp.Variable(size)
    dc.plot.envelope(
        dc.Problem(dc.Minimize(cost(x)), [x >= 40, x <= 41]), 1, limits=(40, 41), ax=ax
    )
    if size == 2:
        assert any(len(path.vertices) for path in ax.collections[-1].get_paths())
    else:
        _, values = curve(ax, "μ = 1")
        assert ax.get_ylim()[0] <= values.min() <= ax.get_ylim()[1]


@pytest.mark.parametrize(("name", "shown"), [("$x_1$", "$x_1$"), (r"$\nosuch$", r"\$\nosuch\$")])
def test_an_axis_typesets_a_name_if_it_can(name, shown, ax):
    dc.plot.objective(dc.Problem(dc.Minimize(cp.square(cp.Variable(name=name)))), ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == shown


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_animation_has_a_frame_for_each_step(size, ax):
    x = cp.Variable(size, value=np.full(size, 0.3))
    problem = dc.Problem(dc.Minimize(cp.sum(x**4 - 3 * x**2 - x)))
    problem.solve("dca", False, max_iter=3)
    assert dc.plot.animate(problem, ax=ax).to_jshtml().count("data:image/png") == 3 + (size < 3)
