import jax
import pytest


@pytest.fixture(autouse=True)
def _release_checks_are_short_too(request, _optimise_only_what_runs_long):
    """Outside the drivers' loops they mostly compile, so they are optimised only if marked `runs_long`."""
    if request.config.option.markexpr == "release" and jax.__version_info__ < (0, 11):
        jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("runs_long"))
