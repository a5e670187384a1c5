"""The stag hunt: a hare is safe, and a stag pays only if the other player hunts it too.

Each variable is a player's probability of hunting the stag. With `stag` above `hare` there are
three equilibria: both hunt hares, both hunt the stag, and an unstable mixture.

equisweep solve examples/stag_hunt.py --all
equisweep problem=examples/stag_hunt.py "params.stag=range(1.25,6,0.25)" starts=sobol
"""

import equisweep as eq


def problem(stag=4.0, hare=2.0):
    def regret(p):  # what hunting the stag loses against hunting a hare
        return [hare - stag * p[1], hare - stag * p[0]]

    return eq.Problem(regret, [0.7, 0.4], lower=0, upper=1, names=["row", "column"])
