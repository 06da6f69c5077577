"""The check of scripts/accelerators reads a compiled program rightly, and can fail. These programs are the CPU's."""

import importlib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.loops import repeat, tracing_for


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "scripts" / "compiling")
    return importlib.import_module


def step_cost(script, step, *, chunked=True):
    def run(n_steps, x):
        with tracing_for(accelerator=chunked):
            return repeat(n_steps, lambda _, x: step(x), x)

    text = jax.jit(run).lower(np.uint32(1), np.ones(2**16, np.float32)).compile().as_text()
    return script("costs").Program(text).step_cost()


def test_waits_and_kernels_are_counted(script):
    plain = step_cost(script, jnp.sin)
    assert (plain.waits, plain.is_open) == (1 / 64, False)
    assert 1 < plain.kernels < 5
    assert step_cost(script, lambda x: jax.lax.fori_loop(0, 10, lambda _, x: jnp.sin(x), x)).kernels > 10
    assert step_cost(script, lambda x: jax.lax.cond(x[0] > 0, jnp.sin, jnp.sort, x)).waits == 1 + 1 / 64
    assert step_cost(script, lambda x: jax.lax.while_loop(lambda x: x[0] > 0.5, jnp.sin, x)).is_open
    assert step_cost(script, jnp.sin, chunked=False) is None


def test_each_budget_can_be_broken(script):
    budgets = script("budgets")
    cost = script("costs").Cost
    case = script("case").Case("job", "a job", print, most_kernels=2, most_measured_kernels=3, least_at_once=100)
    within = budgets.Found(1e9, 100, 128, cost(2, 1 / 64), cost(3, 1 / 64))
    assert not list(budgets.broken_budgets(case, "a100", within))
    changes = {
        "GB": {"n_bytes": 1e11},
        "at once": {"n_at_once": 99},
        "waits 0.0469": {"steps_in_round": 64},
        "waits 1.02": {"in_piece": cost(3, 1)},
        "2.1 kernels": {"unmeasured": cost(2.1, 0)},
        "3.1 kernels": {"measured": cost(3.1, 0)},
    }
    for words, change in changes.items():
        (reason,) = budgets.broken_budgets(case, "a100", within._replace(**change))
        assert words in reason


def test_a_calls_waits_are_counted_as_it_runs(script):
    @jax.jit
    def program(x, n_turns):
        x = jax.lax.fori_loop(0, 5, lambda _, x: x + 1, x)
        x = jax.lax.fori_loop(0, n_turns, lambda _, x: jax.lax.cond(x > 0, jnp.abs, jnp.negative, x), x)
        return jax.lax.while_loop(lambda x: x < 7, lambda x: x + 1, jax.lax.cond(True, jnp.abs, jnp.negative, x))

    with script("waiting").counting_waits() as counts:
        first, second = program(0, 3), program(7, 0)
        assert (int(first), jax.device_get(second)) == (7, 12)
        jax.block_until_ready(program(7, 0))
    assert counts == {"loops": (4 + 3) + 2 + 2, "conditionals": 3, "reads": 2}
