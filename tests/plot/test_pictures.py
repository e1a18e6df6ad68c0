import io
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import xarray
from matplotlib import colors, pyplot
from matplotlib.quiver import Quiver, QuiverKey
from oracles import close

import lindflow as lf
from lindflow import plot

matplotlib.use("agg")

STATE = lf.steady_state(lf.chain(4, occupation=(3, 1)))
LENGTHS, EVEN, DEPHASINGS = np.array([10, 20, 40, 80]), np.arange(10, 101, 10), np.geomspace(1e-4, 1e4, 17)
CURVES = {
    "populations": lambda **style: plot.populations(STATE, **style),
    "evolution": lambda **style: plot.evolution(lf.evolve(STATE.system, [1, 2]), links=["left"], **style),
    "emission": lambda **style: plot.emission([1, 2, 3], lf.emission_spectrum(STATE, 0, [1, 2, 3]), **style),
    "coherence": lambda **style: plot.coherence([1, 2, 3], lf.coherence(STATE, 0, 1, [1, 2, 3]), **style),
    "spectrum": lambda **style: plot.spectrum(lf.spectrum(STATE.system), **style),
    "density": lambda **style: plot.distribution(lf.current_distribution(STATE, (1, 2)), **style),
    "outcomes": lambda **style: plot.distribution(lf.current_distribution(STATE, (1, 2), "measured"), **style),
    "noise": lambda **style: plot.noise([1, 2], [3, 4], **style),
    "sweep": lambda **style: plot.sweep(variable([1, 2], [3, 4]), **style),
}
MAPS = {
    "evolution": lambda **style: plot.evolution(lf.evolve(STATE.system, [1, 2]), **style).collections[0],
    "current_map": lambda **style: plot.current_map(STATE, (4, 1), **style).collections[0],
    "correlations": lambda **style: plot.correlations(STATE, ["left", (0, 1)], **style).images[0],
}


@pytest.fixture(autouse=True)
def _default_settings():
    with matplotlib.style.context("default"):
        yield
    pyplot.close("all")


def variable(x, y):
    return xarray.DataArray(y, {"x": x}, name="y")


def drawn(ax):
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=ax.figure.dpi)
    return ax


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def only(ax, kind):
    (found,) = ax.findobj(kind)
    return found


@pytest.mark.parametrize("name", CURVES)
def test_curves_take_scales_and_style(name):
    ax = CURVES[name](xscale="symlog", yscale="log", c="green", ms=7, label="mine", xlabel="$a$", ylim=(0.1, 9))
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel(), ax.get_ylim()) == ("symlog", "log", "$a$", (0.1, 9))
    assert (ax.lines[0].get_color(), ax.lines[0].get_markersize(), legend_of(ax)) == ("green", 7, ["mine"])


@pytest.mark.parametrize("name", MAPS)
def test_maps_take_scales_and_style(name):
    painted = MAPS[name](norm="log", vmin=0.01, cmap="cividis", title="mine")
    assert isinstance(painted.norm, colors.LogNorm)
    assert (painted.norm.vmin, painted.cmap.name, painted.axes.get_title()) == (0.01, "cividis", "mine")
    assert MAPS[name](norm=(own := colors.PowerNorm(0.3))).norm is own


def test_the_style_is_for_a_journal_and_yields_to_the_user():
    before = dict(matplotlib.rcParams)
    ax = plot.populations(STATE)
    assert (ax.figure.get_figwidth(), ax.xaxis.label.get_size()) == (3.4, 9)
    assert dict(matplotlib.rcParams) == before
    assert plot.populations(STATE, pyplot.subplots()[1]).xaxis.label.get_size() == 10
    with matplotlib.rc_context({"font.size": 14}):
        assert plot.populations(STATE).xaxis.label.get_size() == 14


def test_a_spreading_particle_is_visible():
    run = lf.evolve(lf.chain(41, rate=0), np.linspace(0, 20, 21), np.eye(41)[20])
    mesh = plot.evolution(run).collections[0]
    close(mesh.get_array(), run.populations.T)
    assert np.median(mesh.norm(run.populations[-1]).data) > 0.4
    assert type(MAPS["evolution"]().norm) is colors.Normalize


def test_an_infinite_last_time():
    populations = np.array([[0, 0], [1, 2], [3, 4.0]])
    run = SimpleNamespace(times=np.array([0, 1, np.inf]), populations=populations, current=lambda _: populations[:, 0])
    ax = drawn(plot.evolution(run))
    assert ax.get_xlim() == (0, 1)
    close(ax.child_axes[0].collections[0].get_array().ravel(), [3, 4])
    assert ax.child_axes[0].collections[0].norm is ax.collections[0].norm
    curve, level, _ = drawn(plot.evolution(run, links=["left"])).lines
    assert (list(curve.get_ydata()), list(level.get_ydata())) == ([0, 1], [3, 3])


def test_one_bright_site_among_a_million_shows():
    run = SimpleNamespace(times=np.arange(3.0), populations=np.zeros((3, 10**6)))
    run.populations[:, 765_432] = 1
    assert plot.evolution(run).get_ylim() == (765_430.5, 765_433.5)
    whole = plot.evolution(run, ylim=(0, 10**6)).collections[0].get_array()
    assert (whole.shape, whole.max()) == ((800, 3), 1)


def test_arrows_and_their_key_have_one_scale():
    ax = drawn(plot.current_map(STATE, [(0, 0), (1, 0), (1, 3), (0, 3)]))
    arrows, key = only(ax, Quiver), only(ax, QuiverKey)
    assert key.text.get_text() == "current 0.5"
    close(np.array([arrows.U, arrows.V]) * 0.5 / key.U, STATE.current("left") * np.array([[1, 0, -1], [0, 1, 0]]))
    assert key.text.get_window_extent().y0 > ax.bbox.y1
    assert all(tick == round(tick) for tick in (*ax.get_xticks(), *ax.get_yticks()))


def test_a_long_chain_gets_few_arrows():
    state = lf.steady_state(lf.chain(100_000, dephasing=1))
    ax = plot.current_map(state, (100_000, 1))
    arrows, key = only(ax, Quiver), only(ax, QuiverKey)
    assert key.text.get_text() == r"current per site $4\times10^{-6}$"
    assert len(arrows.U) < 20
    np.testing.assert_allclose(arrows.U * 4e-6 / key.U, state.current("left"), rtol=1e-3)


def test_a_bond_that_joins_two_edges_leaves_the_picture():
    ends = {"in": lf.Reservoir(0, 1, 1), "out": lf.Reservoir(-1, 1, 0)}
    arrows = only(
        plot.current_map(lf.steady_state(lf.System(lf.lattice(5, 1, periodic=True), ends, 1)), (5, 1)), Quiver
    )
    assert (arrows.X[arrows.U.argmin()], arrows.U.min()) == (-0.5, -1)


def test_samples_of_a_discrete_law():
    law = lf.current_distribution(lf.steady_state(lf.chain(2, statistics="fermion")), "left", "measured")
    close(plot.distribution(law, samples=[0, 0, 0, 1]).patches[0].get_data().values, [0.75, 0.25])


@pytest.mark.parametrize(
    ("x", "y", "scales"),
    [
        (LENGTHS, 1 / (LENGTHS + 3), ("log", "log")),
        (EVEN, EVEN**-1.5, ("log", "log")),
        (EVEN, -(EVEN**-1.5), ("log", "symlog")),
        (LENGTHS, np.exp(-LENGTHS / 3), ("linear", "log")),
        (LENGTHS, [6e-3, 5e-4, 1.6e-6, 2.4e-9], ("linear", "log")),
        (EVEN, 2.0 * EVEN, ("linear", "linear")),
        (EVEN, np.sin(EVEN), ("linear", "linear")),
        (EVEN, np.full(10, np.nan), ("linear", "linear")),
        (DEPHASINGS, 1 / (1 + DEPHASINGS + 0.1 / DEPHASINGS), ("log", "linear")),
        (DEPHASINGS, 1e-3 / (DEPHASINGS + 1 / DEPHASINGS), ("log", "log")),
        ([0, 0.01, 0.1, 1, 10], [1, 2, 3, 2, 1], ("symlog", "linear")),
    ],
)
def test_the_scales_suit_the_data(x, y, scales):
    ax = plot.sweep(variable(x, y))
    assert (ax.get_xscale(), ax.get_yscale()) == scales


def test_a_dataset():
    data = xarray.Dataset(
        {"a": ("L", [3, 1, 2]), "b": ("L", [6, 4, 5]), "n": (("L", "site"), np.eye(3)), "failure": ("L", [""] * 3)},
        {"L": [30, 10, 20]},
    )
    ax = plot.sweep(data)
    assert legend_of(ax) == ["a", "b"]
    close([line.get_ydata() for line in ax.lines], [[1, 2, 3], [4, 5, 6]])
    assert len(plot.sweep(data.n, x="site").lines) == 3


def test_an_average_shows_the_typical_value():
    values = xarray.DataArray([[1, 100], [1e-2, 1e-6], [-1, 3]], {"length": [2, 1, 3], "seed": [0, 1]})
    ax = plot.sweep(values, average="seed")
    assert legend_of(ax) == ["mean", "typical"]
    close(ax.lines[0].get_ydata(), [0.0050005, 50.5, 1])
    np.testing.assert_allclose(ax.lines[-1].get_ydata(), [1e-4, 10, np.nan])
    close(ax.collections[0].get_segments()[1], [[2, 1], [2, 100]])


@pytest.mark.parametrize("frequency", [0.05, 3])
def test_the_legend_hides_no_data(frequency):
    x = np.linspace(0, 20, 200)
    ax = drawn(plot.sweep(xarray.DataArray(np.sin(frequency * x[:, None] + [0, 0.2, 0.4]), {"x": x, "k": [1, 2, 3]})))
    box = ax.get_legend().get_window_extent()
    assert not any(box.count_contains(ax.transData.transform(line.get_xydata())) for line in ax.lines)
    assert (box.y0 > ax.bbox.y1) == (frequency > 1)
    assert box.y1 < ax.figure.bbox.y1


@pytest.mark.parametrize("text", ["$x_$", "_a", r"\$\frac$", "a\x1bb"])
def test_any_text_is_printed_as_it_is(text):
    values = xarray.DataArray(np.eye(2), {text: [text, "b"], f"{text} ": [text, "c"]}, name=text)
    ax = drawn(plot.sweep(values))
    assert len(legend_of(ax)) == 2
    assert ax.get_xticklabels()[0].get_text().replace(r"\$", "$").strip() == text.replace("\x1b", r"\x1b")
    system = lf.System([[0]], {text: lf.Reservoir(0, 1, 1)})
    assert len(legend_of(drawn(plot.evolution(lf.evolve(system, [0, 1]), links=[text])))) == 1
    drawn(plot.correlations(lf.steady_state(system), [text]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.populations(lf.evolve(STATE.system, [1])), r"run\[-1\]"),
        (lambda: plot.current_map(lf.evolve(STATE.system, [1]), (4, 1)), r"run\[-1\]"),
        (lambda: plot.evolution(STATE), "plot.populations"),
        (lambda: plot.spectrum(STATE.system), "lf.spectrum"),
        (lambda: plot.populations(STATE, yscale="lgo"), "Did you mean 'log'"),
        (lambda: plot.populations(STATE, pyplot.subplots(2)[1]), "one Matplotlib Axes"),
        (lambda: plot.current_map(STATE, (3, 2)), r"4 sites.*got \(3, 2\)"),
        (lambda: plot.sweep([1, 2]), "lf.sweep"),
        (lambda: plot.sweep(variable([1, 2], [1j, 2])), "complex"),
        (lambda: plot.sweep(variable([1, 2], [1, 2]), average="seed"), "unknown dimension"),
        (lambda: plot.sweep(variable([1, 2], [1, 2]), average="x"), "no dimension left"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(lf.ModelError, match=message):
        call()
