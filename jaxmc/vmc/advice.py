"""What to change for each flag on a quantum result."""

from jaxmc.stats.flags import Flag

ADVICE = {
    Flag.NON_FINITE: "some values were NaN or infinite; log_psi may be NaN only where the potential is infinite, "
    "so use log|psi| or a complex log where psi is negative, and units in which its derivatives fit in a float",
    Flag.HEAVY_TAIL: "a few samples dominate, so the variance may be infinite; give the trial function the right "
    "cusps, or take more samples; beside a node or a wall, use kinetic='laplacian'",
    Flag.LOW_PRECISION: "the floats are too coarse for this; subtract large constants from the potential, log_psi and "
    "the positions, use units in which they are nearer to 1, continue from the state of a run that "
    "started far away, or switch on jax_enable_x64",
    Flag.IMPROPER_TRIAL: "psi has a kink, jumps, does not vanish at a wall, or cannot be normalised; for a kink pass "
    "kinetic='gradient', or Hamiltonian(..., contact=True) if it stands for a contact interaction; otherwise make psi "
    "continuous, and give it a factor that vanishes at the walls and far away",
}
