"""Integrals and processes in the layout of an accelerator: their results, their checkpoints and their memory."""

import contextlib
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.engine.draws.abreast import over_columns
from jaxmc.engine.draws.fit import Fit
from jaxmc.engine.draws.job import Method
from jaxmc.engine.draws.shares import Work
from jaxmc.engine.runtime.sizing import sizing
from jaxmc.engine.runtime.workers import Workers
from tests.helpers import assert_within, ignoring_flags
from tests.interruptions import interrupted

KEY = jax.random.key(0)
BOX = [(0, 1), (0, 1)]
BUMP = (math.erf(1) * math.sqrt(math.pi) / 2) ** 2
# Neither fills its last batch, nor its last launch.
N_POINTS = 30_003
N_PATHS = 14_003


@pytest.fixture(autouse=True)
def _one_worker(monkeypatch):
    monkeypatch.setattr("jaxmc.engine.runtime.workers.count_cores", lambda: 1)


@pytest.fixture
def small(monkeypatch):
    """Narrow batches and unpolished programs, which keep a job of several launches cheap."""
    monkeypatch.setattr("jaxmc.processes.batches._WIDEST_BATCH", 128)
    monkeypatch.setattr("jaxmc.integration.designs._MOST_COLUMNS", 16)
    was_disabled = jax.config.values["jax_disable_most_optimizations"]
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", was_disabled)


def bump(x):
    return jnp.exp(-jnp.sum(x**2))


def integral(method, n=N_POINTS, **options):
    return mc.integrate(KEY, bump, BOX, n=n, method=method, **options)


def moments(**options):
    return mc.integration.self_normalized(
        KEY, lambda x: jnp.array([x**2, x**4]), mc.sample.normal, lambda x: -(x**2) / 2, n=N_POINTS, **options
    )


def euler(times=(0.0, 0.5, 1.0), **options):
    options = {"n_paths": N_PATHS, "n_substeps": 5, "n_kept": 9000, **options}
    return mc.processes.sde(KEY, lambda t, x: -x, lambda t, x: 1.0, 2.0, times, **options)


def milstein(**options):
    options |= {"n_paths": N_PATHS, "n_substeps": 2, "method": "milstein"}
    return mc.processes.sde(KEY, lambda t, x: x / 2, lambda t, x: x / 4, 1.0, 1.0, **options)


def langevin(**options):
    return mc.processes.langevin(KEY, lambda x: x**2 / 2, 0.0, 20.0, n_paths=N_PATHS, n_substeps=130, **options)


def prices(volatility=0.2, **options):
    options = {"drift": 0.05, "volatility": volatility, "n_paths": N_PATHS, **options}
    return mc.processes.geometric_brownian(KEY, 1.0, [1.0, 2.0], **options)


def walk(times=(0, 3, 3, 70), **options):
    return mc.processes.random_walk(KEY, times, **{"n_paths": N_PATHS, "n_kept": 5, **options})


def first_return(**options):
    return mc.processes.first_return(KEY, [2, 2, 4, 6], n_paths=N_PATHS, **options)


def portfolio(**options):
    options |= {"n_investments": [1, 3], "n_paths": N_PATHS}
    return mc.processes.portfolio(KEY, lambda key: 3.0, lambda key: 1.0, 0.1, **options)


def gillespie(times=(0.5, 2.0), **options):
    options = {"n_paths": N_PATHS, "n_kept": 5, **options}
    return mc.processes.gillespie(KEY, {"-> X": 20.0, "X -> ": 1.0}, {"X": 0}, times, **options)


# Each job, what is read of it, and the truth. For the two schemes that is the mean of their own steps.
JOBS = {
    "plain": (lambda **options: integral("plain", **options), lambda result: result, BUMP),
    "sobol": (lambda **options: integral("sobol", 2**15, **options), lambda result: result, BUMP),
    "halton": (lambda **options: integral("halton", **options), lambda result: result, BUMP),
    "vegas": (lambda **options: integral("vegas", 2**16, **options), lambda result: result, BUMP),
    "self_normalized": (moments, lambda result: result, [1 / 2, 3 / 4]),
    "euler": (euler, lambda paths: paths.mean[1:], [2 * 0.9**5, 2 * 0.9**10]),
    "milstein": (milstein, lambda paths: paths.mean, 1.25**2),
    "langevin": (langevin, lambda paths: paths.variance["position"], 1.0),
    "geometric_brownian": (prices, lambda paths: paths.mean, np.exp([0.05, 0.1])),
    "random_walk": (walk, lambda paths: paths.variance[1:], [3, 3, 70]),
    "first_return": (first_return, lambda returns: returns.probability[::2], [1 / 2, 1 / 8]),
    "portfolio": (portfolio, lambda chance: chance, [1 / 2, 1 / 2]),
    "gillespie": (gillespie, lambda paths: paths.mean["X"], -20 * np.expm1([-0.5, -2.0])),
}


@contextlib.contextmanager
def as_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Workers, "on_cpu", False)
        yield


def assert_same(found, expected):
    """To rounding: a value within a fiftieth of its error or a few floats, and every kept path."""

    def compare(ours, theirs):
        if not isinstance(ours, mc.Estimate):
            return np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
        assert np.all(abs(ours.value - theirs.value) <= 0.02 * theirs.error + 3e-7 * abs(theirs.value))
        np.testing.assert_allclose(ours.error, theirs.error, rtol=1e-2)
        np.testing.assert_array_equal(ours.flag_bits, theirs.flag_bits)
        return np.testing.assert_array_equal(getattr(ours, "n_points", 0), getattr(theirs, "n_points", 0))

    def is_whole(node):
        return isinstance(node, mc.Estimate)

    jax.tree.map(compare, found, expected, is_leaf=is_whole)


@pytest.mark.release
@pytest.mark.usefixtures("small")
@pytest.mark.parametrize("name", JOBS)
def test_both_layouts_give_the_truth_and_share_a_checkpoint(name, tmp_path, monkeypatch):
    run, read, truth = JOBS[name]
    path = tmp_path / "run.ckpt"
    if name != "euler":
        monkeypatch.setattr("jaxmc.processes.stepping._with_bias_flags", lambda paths, *_: paths)
    with ignoring_flags():
        expected = run()
        with as_accelerator():
            found = run()
        assert_within(read(found), np.array(truth))
        assert_same(found, expected)

        for layout, n_steps in (contextlib.nullcontext, 1), (as_accelerator, 2):
            with layout(), interrupted(n_steps):
                run(checkpoint=path)
        with np.load(path) as archive:
            assert '"step": 3,' in str(archive["header"])
        assert_same(run(checkpoint=path), expected)


@pytest.mark.release
@pytest.mark.usefixtures("small")
def test_a_tolerance_stops_at_the_same_point_and_bad_values_are_counted():
    def run(edge):
        return mc.integrate(KEY, lambda x: jnp.where(x[0] < edge, jnp.nan, x[0]), [(0, 1)], n=2**18, rtol=5e-3)

    with ignoring_flags():
        precise, broken = run(0.0), run(0.25)
        with as_accelerator():
            assert_same(run(0.0), precise)
            assert run(0.25).n_non_finite == broken.n_non_finite > 0
    assert precise.n_points == 2**14


@pytest.mark.release
@pytest.mark.usefixtures("small")
def test_an_integral_that_release_1_began_on_an_accelerator_keeps_its_wide_batches(tmp_path):
    path = tmp_path / "run.ckpt"
    with pytest.MonkeyPatch.context() as patch, interrupted(1):
        patch.setattr("jaxmc.integration.designs._MOST_COLUMNS", 16 * 16)
        integral("plain", 2**17, checkpoint=path)
    assert_same(integral("plain", 2**17, checkpoint=path), integral("plain", 2**17))


@pytest.mark.release
@pytest.mark.usefixtures("small")
def test_derivatives_pass_through_launches():
    def area(rate):
        return mc.integrate(KEY, lambda x: jnp.exp(-rate * x[0]), [(0, 1)], n=2**19, rtol=2e-3).value

    def variance(volatility):
        return prices(volatility).variance.value[0]

    # The tolerances are four standard errors.
    for function, at, truth, tolerance in (area, 1.0, 2 / np.e - 1, 0.009), (variance, 0.2, 0.4 * np.exp(0.14), 0.065):
        expected = float(jax.jit(jax.grad(function))(at))
        with as_accelerator():
            assert jax.jit(jax.grad(function))(at) == pytest.approx(expected, rel=1e-4)
        assert expected == pytest.approx(truth, rel=tolerance)


@pytest.mark.release
@pytest.mark.usefixtures("small")
@pytest.mark.parametrize("n_times", [2, 300], ids=["long legs", "short legs"])
def test_default_steps_give_the_same_paths_and_checkpoint(n_times, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmc.processes.stepping._choose_refinement", lambda *_: 3)
    if n_times > 2:  # The twins of short legs run in the test above.
        monkeypatch.setattr("jaxmc.processes.stepping._with_bias_flags", lambda paths, *_: paths)
    options = {"times": np.linspace(0, 1, n_times), "n_paths": 200, "n_kept": 3, "n_substeps": None}
    with ignoring_flags():
        expected = euler(checkpoint=tmp_path / "run.ckpt", **options)
        with as_accelerator():
            assert_same(euler(**options), expected)
            assert_same(euler(checkpoint=tmp_path / "run.ckpt", **options), expected)


@pytest.mark.release
@pytest.mark.usefixtures("small")
def test_a_walk_with_hundreds_of_uneven_legs_is_the_same_walk():
    times = np.cumsum(np.random.default_rng(0).choice([0, 1, 2, 90], 301))
    expected = walk(times, n_paths=100).samples
    with as_accelerator():
        np.testing.assert_array_equal(walk(times, n_paths=100).samples, expected)


def test_a_launch_is_full_and_new_lengths_share_its_program(accelerator_layout):
    def program_of(run, *arguments, **options):
        with sizing() as size:
            run(*arguments, **options)
        fitted: Fit = size.compile_programs.__self__
        assert size.n_at_once == 2**20
        assert fitted.steps_in_round % fitted.work.n_abreast == 0
        return fitted.work.block_function(), jax.tree.structure(fitted.task)

    accelerator_layout()
    assert program_of(integral, "plain", 2**20) == program_of(integral, "plain", 10**9)
    assert program_of(walk, [1, 2], n_paths=2**22) == program_of(walk, [500, 900], n_paths=2**24)
    assert program_of(gillespie, [1, 2], n_paths=2**22) == program_of(gillespie, [5, 90], n_paths=2**22)


def test_a_round_is_shorter_if_its_steps_launch_many_kernels(accelerator_layout):
    def paths_in_round(n_substeps):
        with sizing() as size:
            euler(1.0, n_paths=64, n_kept=0, n_substeps=n_substeps)
        return size.steps_in_round // n_substeps

    accelerator_layout()
    # So few paths are no work, but 10^5 steps launch as many kernels, of some microseconds each.
    assert paths_in_round(10**5) == 1
    assert paths_in_round(10) > 100


def test_columns_in_pieces_give_the_same_values_and_derivatives():
    def total(x, most_columns):
        return (over_columns(lambda column: jnp.cumsum(column**2), most_columns)(x) * np.arange(7.0)).sum()

    x = np.arange(21, dtype=np.float32).reshape(3, 7)
    value, gradient = jax.jit(jax.value_and_grad(total), static_argnums=1)(x, 3)
    assert value == (np.cumsum(x**2, 0) * np.arange(7)).sum()
    np.testing.assert_array_equal(gradient, 2 * x * np.arange(7) * np.array([[3], [2], [1]]))


ROWS = np.random.default_rng(0).normal(size=(2000, 2)).astype(np.float32)


def heavy_integral(**options):
    """The sort keeps XLA from fusing the rows away."""
    return mc.integrate(KEY, lambda x: jnp.sort(ROWS @ x).mean(), BOX, n=512, **options)


def heavy_paths(**options):
    options |= {"n_paths": 100, "n_substeps": 1}
    return mc.processes.sde(
        KEY, lambda t, x: jnp.sort(ROWS @ x).mean(), lambda t, x: 1.0, [1.0, 1.0], 1.0, **options
    ).mean


@pytest.mark.release
@pytest.mark.usefixtures("small")
@pytest.mark.parametrize("layout", [contextlib.nullcontext, as_accelerator])
@pytest.mark.parametrize(
    ("run", "truth"), [(heavy_integral, ROWS.mean()), (heavy_paths, 1 + 2 * ROWS.mean())], ids=["integral", "sde"]
)
def test_a_function_of_much_data_runs_in_pieces_or_is_refused(run, truth, layout, monkeypatch, tmp_path):
    def set_memory(n_bytes):
        for module in "_core.memory", "engine.runtime.workers":
            monkeypatch.setattr(f"jaxmc.{module}.bytes_on_each", lambda devices: n_bytes)

    monkeypatch.setattr("jaxmc.processes.stepping._with_bias_flags", lambda paths, *_: paths)
    with layout():
        with sizing() as roomy:
            run()
        set_memory(250_000)
        with sizing() as tight:
            run()
        assert tight.n_at_once <= min(16, roomy.n_at_once / 2)
        assert tight.compile_programs()["measuring"].memory_analysis().temp_size_in_bytes < tight.n_bytes < 250_000
        assert_within(run(), truth, most_error=0.11)
        set_memory(20_000)
        with pytest.raises(ValueError, match=r"one draw of .* is too large"):
            run(checkpoint=tmp_path / "run.ckpt")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("n_steps", [1, 9, 508, 512, 1030])
def test_chunks_and_single_launches_take_every_step_of_a_round_once(accelerator_layout, n_steps):
    accelerator_layout()
    work = Work(Method(print, print), Workers.find(None, traced=False), n_abreast=4, n_steps=2000, first_check=1)
    spans, starts, stops = zip(*work.cut(7, 7 + n_steps), strict=True)
    assert (7, *stops) == (*starts, 7 + n_steps)
    n_launches = np.ceil(np.subtract(stops, starts) / 4)
    assert all(n == 1 if span == "one" else n % 64 == 0 for span, n in zip(spans, n_launches, strict=True))
    assert spans.count("one") < (64 if "chunks" in spans else 128)
