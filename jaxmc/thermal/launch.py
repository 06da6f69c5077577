"""One call of the driver, kept so that its chains can be run again."""

import dataclasses
from typing import Any, Self

from jaxmc._core.derivatives import outside_grad
from jaxmc._core.tree import PyTree, static, struct
from jaxmc.engine.chains.driver import Chains, run_chains
from jaxmc.engine.chains.plan import Warmup
from jaxmc.engine.chains.points import point_streams
from jaxmc.engine.runtime.options import Options
from jaxmc.rng.stream import Stream
from jaxmc.stats.tally import ENOUGH_CHAINS
from jaxmc.thermal.interactions import Point


@struct
class Launch:
    """The arguments of `run_chains`. `numbers` holds its keywords that may be traced, and `tolerances` its options'."""

    job: Any
    streams: Stream
    points: PyTree
    start: PyTree
    numbers: dict[str, Any]
    tolerances: dict[str, Any]
    n_chains: int = static()
    n_sweeps: int = static()
    n_warmup: Warmup = static()
    measure_every: int = static()
    options: Options = static()

    @staticmethod
    def of(
        job: Any, stream: Stream, points: Point, start: PyTree, options: Options, tuning: Any = None, **lengths: Any
    ) -> "Launch":
        streams = point_streams(stream, points.temperature[:, 0], points.coupling, points.field)
        tolerances = {"rtol": options.rtol, "atol": options.atol}
        options = dataclasses.replace(options, rtol=None, atol=None)
        return Launch(job, streams, points, start, tuning or {}, tolerances, options=options, **lengths)

    @property
    def whole_options(self) -> Options:
        """With the tolerances."""
        return dataclasses.replace(self.options, **self.tolerances)

    def run(self, **keywords: Any) -> Chains:
        with outside_grad(self):
            return run_chains(
                self.job,
                self.streams,
                self.points,
                self.start,
                n_chains=self.n_chains,
                n_steps=self.n_sweeps,
                n_warmup=self.n_warmup,
                measure_every=self.measure_every,
                options=self.whole_options,
                **self.numbers,
                **keywords,
            )

    def replay(self, job: Any, points: PyTree) -> Chains:
        """The same chains under another job. It saves nothing, and leaves it to the first run to watch for a drift."""
        options = dataclasses.replace(self.options, checkpoint=None, progress=False)
        has_decisions = self.n_warmup == "auto" or any(each is not None for each in self.tolerances.values())
        again = dataclasses.replace(self, job=job, points=points, options=options)
        return again.run(watches_drift=has_decisions or self.n_chains < ENOUGH_CHAINS)

    def starting_from(self, start: PyTree) -> Self:
        return dataclasses.replace(self, start=start)
