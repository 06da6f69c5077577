"""Choosing among a few options: rejection, a tower, and Walker's aliases.

Rejection throws pebbles at bars of the options' heights, and misses some. A tower stacks the bars and searches for
the pebble in O(log K). Walker cuts the bars into K equal columns of at most two pieces, and needs O(1).
"""

import numpy as np
from scipy import stats

import jaxmc as mc
from jaxmc.labs import Sheet, average

PLANS = {"study": 0.1, "chores": 0.05, "sport": 0.2, "cinema": 0.25, "party": 0.4}


def lab(sheet: Sheet) -> None:
    n = sheet.size(2**16)
    weights = np.array(list(PLANS.values()))
    left, right = sheet.panels(1, 2)
    rejection = mc.sample.rejection_from_weights(sheet.key(), weights, n)
    methods = {
        "rejection": rejection.samples,
        "tower": mc.sample.categorical(sheet.key(), mc.sample.tower_table(weights), n),
        "alias": mc.sample.categorical(sheet.key(), mc.sample.alias_table(weights), n),
    }
    options = np.arange(len(PLANS))
    left.bar(options, weights, color="0.85", label="exact", tick_label=list(PLANS))
    for shift, (name, choices) in enumerate(methods.items(), -1):
        shares = average(np.asarray(choices)[:, None] == options)
        sheet.record([f"{name}: {plan}" for plan in PLANS], shares, weights)
        mc.plot.estimates(options + shift / 4, shares, label=name, xlabel="plan", ylabel="probability", axes=left)
    kept = average(np.arange(int(rejection.n_trials)) < n)
    sheet.record("rejection: share of pebbles kept", kept, weights.mean() / weights.max())
    sheet.note("All three are exact. Rejection wastes more as the weights grow uneven; an alias table wastes nothing.")

    # A tower by hand, for the number of successes in five trials of probability 1/3.
    law = stats.binom(5, 1 / 3)
    tower = np.cumsum(law.pmf(np.arange(6)))
    successes = np.searchsorted(tower, np.asarray(mc.sample.uniform(sheet.key(), n)))
    sheet.histogram(right, "binomial by a tower", successes, np.arange(7) - 0.5, lambda k: law.pmf(k.round()), "k")
    sheet.note(f"The binomial tower's floors are at {np.round(243 * tower).astype(int).tolist()} over 243.")


if __name__ == "__main__":
    Sheet().fill(lab).show()
