"""Stops an integral or a process part of the way, as a signal would."""

import contextlib

import pytest

from jaxmc.engine.draws.fit import Fit
from jaxmc.engine.runtime.watch import Watch


@contextlib.contextmanager
def interrupted(n_steps):
    """The job within saves its checkpoint after so many further steps, and ends."""

    def save_and_stop(watch, done, total, snapshot):
        watch.save(snapshot)
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Fit, "steps_in_round", n_steps)
        patch.setattr(Watch, "tick", save_and_stop)
        with pytest.raises(KeyboardInterrupt):
            yield
