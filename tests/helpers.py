"""Assertions and runners that the tests share."""

import contextlib
import dataclasses
import io
import json
import warnings

import jax
import numpy as np

import jaxmc as mc
from jaxmc.cli import main


def assert_within(estimate, exact, n_errors=4.0, *, most_error=None):
    """Every element lies within `n_errors` standard errors of `exact`, and those errors are small enough to matter.

    `most_error` bounds them; by default it is 3% of the size of `exact`, so an exact 0 needs one of its own.
    """
    error = np.asarray(estimate.error, float)
    bound = 0.03 * np.abs(exact) if most_error is None else most_error
    assert np.all(error <= bound), f"{estimate} has an error above {bound}"
    distance = np.abs(np.asarray(estimate.value, float) - exact) / error
    assert np.all(distance <= n_errors), f"{estimate} is {np.max(distance):.1f} errors from {exact}"


def assert_beyond(estimate, wrong, n_errors=6.0):
    """A negative control: the same test would reject `wrong`."""
    distance = np.abs(np.asarray(estimate.value, float) - wrong) / np.asarray(estimate.error, float)
    assert np.all(distance > n_errors), f"{estimate} is only {np.min(distance):.1f} errors from {wrong}"


def assert_covers(estimates, exact, *, most_flagged=0.02):
    """Over the first axis, the 95% interval holds `exact` 91-98% of the time, and few runs are flagged.

    With 400 runs those bounds are 3.7 and 2.8 standard errors from 95%.
    """
    low, high = estimates.interval(0.95)
    assert len(low) >= 200
    coverage = np.mean((np.asarray(low) <= exact) & (exact <= np.asarray(high)), axis=0)
    assert np.all((coverage >= 0.91) & (coverage <= 0.98)), f"coverage is {coverage}"
    flagged = np.mean(~np.asarray(estimates.ok), axis=0)
    assert np.all(flagged < most_flagged), f"{flagged} of the runs are flagged: {estimates.flags}"


def table_of(result, text=()):
    """Its data frame, all of whose columns are numbers but the flags and those named in `text`."""
    table = result.to_pandas() if hasattr(result, "to_pandas") else mc.stats.to_pandas(result)
    others = [name for name in table if table[name].dtype.kind not in "fiub"]
    assert others == [name for name in table if name.endswith("_flags") or name in text]
    return table


def assert_column(table, name, estimate):
    """The three columns of `name` hold this estimate, an element a row."""
    np.testing.assert_allclose(table[name], np.ravel(estimate.value), rtol=1e-7)
    np.testing.assert_allclose(table[f"{name}_error"], np.ravel(estimate.error), rtol=1e-7)
    np.testing.assert_array_equal(table[f"{name}_flags"] == "", np.ravel(estimate.ok))


def jit_once(function, **options):
    """`jax.jit` for a program that runs once on a few numbers, where optimising it would be most of the cost."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)


def keys(n, seed=0):
    return jax.random.split(jax.random.key(seed), n)


@contextlib.contextmanager
def ignoring_flags():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mc.stats.DoubtfulResultWarning)
        yield


@contextlib.contextmanager
def counting_compilations():
    """A list that gains an entry for each program that is compiled, or fetched from the cache on disk."""
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] if event.endswith("backend_compile_duration") else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@dataclasses.dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=_refuse_constant)

    def assert_refused(self, *words):
        """Exit status 2 and one line that holds all the words."""
        assert (self.status, self.out, len(self.err.splitlines())) == (2, "", 1), self
        assert all(word in self.err for word in words), self.err


def command(*arguments):
    """Run the command line in this process. A first argument with spaces is split."""
    words = [*str(arguments[0]).split(), *map(str, arguments[1:])]
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(words)
        except SystemExit as end:
            status = end.code
    return Outcome(status, out.getvalue(), err.getvalue())


def _refuse_constant(name):
    raise AssertionError(f"{name} is not strict JSON")
