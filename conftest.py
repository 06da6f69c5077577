"""Settings shared by the tests and the docstring examples."""

import os

import hypothesis
import pytest

os.environ["MPLBACKEND"] = "Agg"
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    import jax
    import jax.numpy as jnp

    import jaxmc as mc

    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc)
