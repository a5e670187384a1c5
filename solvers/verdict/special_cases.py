"""Where the criterion alone would misjudge a point. Each public function is one case.

These propose a neighbouring point. It is judged in full, so a wrong guess does no harm.

    pressed_to_bound     x + 1 at x = 1e-9, with x >= 0
    undefined_on_bound   x log(x) + 1 at x = 0
    root_at_zero         a variable within tol of 0, which Newton's step takes there
    multiple_root        x**3 at x = 0.001
    vanishing_terms      a degenerate corner, where all terms of some rows tend to 0

These excuse a row whose backward error is large.

    residue_in_data      0.1 + 0.2 - 0.3 in a row that has no other terms
    rounding_noise       exp(x) - 1 - x near x = 0

These refuse a point that the criterion would accept.

    jump_in_f            the proposed neighbour is a solution, but F is quite different there
    coarse_point         x + y - 1 and x + y - 2 at x = -y = 1e18
    fading               exp(1e7 - x) at x = 1e7 + 20
    out_of_range         a logit share whose denominator has overflowed
    flat_tail            tanh(x) - 1 at x = 40
    idle_variable        y - tanh(x) and y - 1 at x = 40

The tests hold an example for each case, and show that it is misjudged without that case.
"""

import numpy as np

from problems.arrays import Array, any_per_run, any_true, max_abs_per_run, max_per_run
from problems.bounds import Box
from solvers.batch_problem import BatchProblem
from solvers.verdict.backward_error import (
    BACKWARD_ERROR,
    FLOAT,
    UNDERFLOW,
    BackwardError,
    Linearisation,
    Tolerances,
    sides,
    violations,
)
from solvers.verdict.roundoff import MARGIN, Ray, SlopeCheck

# Proposing a neighbour

# Of the way from a bound to the iterate: so close that even a square root sees no difference.
HAIR = FLOAT.eps**2
# A variable is heading for 0, or its bound, if Newton's step takes it this share of the way.
MOST_OF_THE_WAY = 1 / 2
# Newton's step goes 1 / m of the way to a root of multiplicity m. We look for m in this range.
MIN_MULTIPLICITY = 1.5  # halfway between a simple root and a double one
MAX_MULTIPLICITY = 50  # a higher power underflows before x is within the default tol of its root
# We check the power with which F falls at this share of the way from the root to the iterate.
CLOSER = 2.0**-10
# The longest chain of rows that vanish one after another. Each costs a product with the Jacobian.
MAX_CHAIN = 20


def pressed_to_bound(box: Box, x: Array, f: Array) -> Array:
    """Return x with each variable on its bound, if F presses it there by more than its distance."""
    bounds = box.complementary
    if bounds.floor is not None:
        x = np.where(f > x - bounds.floor, bounds.floor, x)
    if bounds.ceiling is not None:
        x = np.where(f < x - bounds.ceiling, bounds.ceiling, x)
    return x


def undefined_on_bound(box: Box, x: Array, point: Array) -> Array:
    """Return `point`, where F is undefined, moved off its bounds by a hair towards x."""
    inside = box.clip(x)
    moved = np.nextafter(point + HAIR * (inside - point), inside)
    return np.where((point == box.lower) | (point == box.upper), moved, point)


def root_at_zero(box: Box, x: Array, correction: Array, tolerances: Tolerances) -> Array:
    """Return x with each variable at 0 or its bound, if it is within tol and is heading there."""
    anchor, share = _heading(box, x, correction)
    is_close = np.abs(x - anchor) <= tolerances.tol
    return np.where(is_close & (share > MOST_OF_THE_WAY), anchor, x)


def multiple_root(
    model: BatchProblem, runs: Array, x: Array, f: Array, correction: Array, otherwise: Array
) -> Array:
    """Return the multiple root, at 0 or on a bound, that Newton's method is heading for.

    The backward error of x**m is 1 / m right up to the root, and x may be far more than tol from
    it. Runs that show no such root get their point in `otherwise`.
    """
    box, point = model.box(runs), otherwise.copy()
    anchor, share = _heading(box, x, correction)
    largest = max_per_run(share)
    i = np.flatnonzero((largest > 1 / MAX_MULTIPLICITY) & (largest < 1 / MIN_MULTIPLICITY))
    if len(i):
        extrapolated = x[i] + correction[i] / largest[i, None]
        root = box.take(i).clip(np.where(share[i] > 1 / MAX_MULTIPLICITY, anchor[i], extrapolated))
        closer = model.probe(runs[i], root + CLOSER * (x[i] - root))
        falls = (np.abs(closer) < CLOSER**MIN_MULTIPLICITY * np.abs(f[i])) & (closer * f[i] >= 0)
        found = any_per_run(falls)  # one such row is enough, since the root is then judged in full
        point[i[found]] = root[found]
    return point


def vanishing_terms(
    model: BatchProblem, runs: Array, x: Array, f: Array, tolerances: Tolerances
) -> Array:
    """Return x with those variables at 0 or their bound that keep a backward error large.

    Only variables within tol of it are moved. That may leave further rows with nothing but such
    terms, so it is repeated, on the linearisation of F.
    """
    anchor, point = _anchors(model.box(runs), x), x.copy()
    close = (np.abs(x - anchor) <= tolerances.tol) & (x != anchor)
    i = np.flatnonzero(any_per_run(close))
    for part, jacobian in model.probe_jacobians(runs[i], x[i], f[i]):
        k = i[part]
        box, slope_sizes, y = model.box(runs[k]), jacobian.absolute(), x[k]
        for _ in range(MAX_CHAIN):
            predicted = f[k] + jacobian.times(y - x[k])
            allowed = tolerances.backward * slope_sizes.times(np.abs(y))
            violated = violations(predicted, sides(box, y)) > allowed
            movable = close[k] & (y != anchor[k])
            involved = movable & (slope_sizes.transposed_times(1.0 * violated) > 0)
            # A row that pushes its variable onto a bound is mended by that alone, so it goes first.
            target = np.where(predicted > 0, box.complementary.lower, box.complementary.upper)
            pushed = movable & violated & (anchor[k] == target)
            chosen = np.where(pushed.any(axis=1, keepdims=True), pushed, involved)
            if not any_true(chosen):
                break
            y = np.where(chosen, anchor[k], y)
        point[k] = y
    return point


def _anchors(box: Box, x: Array) -> Array:
    """Return the nearest of each variable's bounds and 0."""
    bound = np.where(x - box.lower <= box.upper - x, box.lower, box.upper)
    return np.where(np.abs(x - bound) <= np.abs(x), bound, 0.0)


def _heading(box: Box, x: Array, correction: Array) -> tuple[Array, Array]:
    """Return the anchors, and the share of the way to them that the correction goes."""
    anchor = _anchors(box, x)
    return anchor, np.nan_to_num(correction / (anchor - x), posinf=0.0, neginf=0.0)


# Excusing a row

# What is left of data that should cancel, relative to that data, after thousands of operations.
RESIDUE = 1e-12
# Of tol: a correction this small could not change any digit that the user asked for.
NEGLIGIBLE_CORRECTION = 1e-3
# Irregular multiples of the correction, at which we measure the noise in F.
NOISE_PROBES = (0.3, 1.7, 6.1, 29.0, 210.0)
# Noise is about the same at this multiple too, whereas curvature would have grown.
FAR_NOISE_PROBE = 1e5
# The growth that is still noise: a few samples may well underestimate it this much.
NOISE_GROWTH = 30


def residue_in_data(model: BatchProblem, at: Linearisation) -> Array:
    """Return a (runs, n) mask of the linear rows that are off only by a residue in their constant.

    Such a row has no terms to speak of, so its backward error is large. We measure it instead
    against the terms that it would have, if its variables had the sizes that other rows give them.
    """
    violated = at.violation > at.allowed
    if not any_true(violated):
        return violated
    bare = at.terms <= RESIDUE * max_per_run(at.terms)[:, None]
    if not any_true(bare & violated):
        return bare & violated
    weights = np.where(~bare, 1 / (at.terms + np.abs(at.f)), 0.0)
    influence = at.slope_sizes.scaled(weights).column_sizes()
    reach = np.where(influence > UNDERFLOW, 1 / influence, 0.0)

    box = model.box(at.runs)
    far = box.clip(np.where(at.x < box.upper, at.x + reach, at.x - reach))
    bend = model.probe(at.runs, far) - at.f - at.jacobian.times(far - at.x)
    is_linear = np.abs(bend) <= BACKWARD_ERROR * at.slope_sizes.times(np.abs(far - at.x))
    # A row with faint terms may really be about tiny quantities, so it gets only the last digit.
    allowed = np.where(at.terms == 0, RESIDUE, MARGIN * FLOAT.eps) * at.slope_sizes.times(reach)
    return bare & violated & is_linear & (np.abs(at.f) <= allowed)


def rounding_noise(model: BatchProblem, error: BackwardError, tolerances: Tolerances) -> Array:
    """Return a mask of the runs in which F is off by no more than its own measured noise.

    At the benchmark of a model in deviations, every variable is 0. The terms that round are then
    constants, which no slope reveals. But F scatters about its tangent, and no more so further out.
    """
    negligible = NEGLIGIBLE_CORRECTION * tolerances.tol + RESIDUE * np.abs(error.x)
    found = (np.abs(error.correction) <= negligible).all(axis=1)
    found &= max_abs_per_run(error.correction) > 0
    if not any_true(found):
        return found
    error = error.take(found)
    box = model.box(error.runs)

    def off_tangent(multiple: float) -> Array:
        values = model.probe(error.runs, box.clip(error.x + multiple * error.correction))
        return np.abs(values - (1 - multiple) * error.f)

    noise = np.max([off_tangent(multiple) for multiple in NOISE_PROBES], axis=0)
    noisy = error.violation <= MARGIN * noise
    noisy &= off_tangent(FAR_NOISE_PROBE) <= NOISE_GROWTH * noise
    holds = error.violation <= BACKWARD_ERROR * error.terms
    found[found] = (noisy | holds).all(axis=1) & noisy.any(axis=1)
    return found


# Refusing a point

# Moving to a neighbour may change a row by this share of its size, plus this many times tol.
# A continuous F changes far less over so short a move, and a ratio of vanishing prices far more.
JUMP_SHARE = 0.01
JUMP_IN_TOLS = 10
# Where x or the terms round by this many times the tolerance, a small residual may be mere luck.
COARSE = 100
# This many corrections ahead, F has crossed 0 or grown again, at a root of any usual multiplicity.
OVERSHOOT = 32
# A row has faded there if less than this share of it is left. A row that is merely level keeps all.
FADED_SHARE = 1 / 2
# How many idle variables are followed one by one. Each costs up to a hundred values of F.
MAX_IDLE_VARIABLES = 8


def jump_in_f(
    error: BackwardError, f_before: Array, undefined: Array, tolerances: Tolerances
) -> Array | float:
    """Return each row's change since the point was moved, as an excess, where it is not slight.

    Prices of 1e-9 are no approximation to prices of 0, if F depends on their ratios. The runs in
    the mask `undefined` are exempt: F is expected to be steep beside a bound where it is undefined.
    """
    change, least = np.abs(error.f - f_before), JUMP_IN_TOLS * tolerances.tol
    if not any_true(change > least):
        return 0.0
    slight = JUMP_SHARE * (np.abs(f_before) + error.terms) + least
    return np.where((change > slight) & ~undefined[:, None], change / slight, 0.0)


def coarse_point(model: BatchProblem, at: Linearisation, tolerances: Tolerances) -> Array:
    """Return a mask of the runs whose numbers are so large that rounding could hide a violation.

    They count as solved only if the Jacobian is regular, so that it could not have moved x far.
    """
    rounding = model.precision - COARSE * tolerances.rtol
    sizes = np.maximum(at.binding * at.terms, at.inside * at.size)
    coarse = sizes * rounding > COARSE * tolerances.tol
    return any_per_run(coarse) if any_true(coarse) else coarse[:, 0]


def fading(model: BatchProblem, error: BackwardError) -> Array:
    """Return a (runs, n) mask of the rows whose slopes promise a root that never comes.

    Far beyond the promised root, such a row has kept its sign, and has only shrunk further.
    """
    ahead = error.x + OVERSHOOT * error.correction
    within_bounds = ~any_per_run(model.box(error.runs).clip(ahead) != ahead)
    is_noise = max_per_run(error.excess) == 0  # as `rounding_noise` has left it
    found = error.violation > model.rounding * error.terms
    found &= (within_bounds & ~is_noise)[:, None]
    i = np.flatnonzero(any_per_run(found))
    left = model.probe(error.runs[i], ahead[i]) / error.f[i]
    found[i] &= (left >= 0) & (left < FADED_SHARE)
    return found


def out_of_range(model: BatchProblem, error: BackwardError, slopes: SlopeCheck) -> Array:
    """Return a (runs, n) mask of the rows that are a flat 0, where F overflows or underflows."""
    flat = np.minimum(np.abs(slopes.change), error.span) <= UNDERFLOW
    found = slopes.false & flat & (np.abs(slopes.f) <= UNDERFLOW)
    if len(i := np.flatnonzero(any_per_run(found))):
        found[i] &= model.out_of_range(error.runs[i], error.x[i])[:, None]
    return found


def flat_tail(model: BatchProblem, error: BackwardError, slopes: SlopeCheck) -> Array:
    """Return a (runs, n) mask of the rows with false slopes that are tails as x is scaled."""
    found = np.zeros_like(slopes.false)
    if len(i := np.flatnonzero(any_per_run(slopes.false))):
        moving = np.broadcast_to(model.bounds.moving, found.shape)
        noise = np.where(slopes.false, MARGIN * np.abs(slopes.f), np.inf)
        found[i] = Ray(model, error.runs[i], error.x[i], slopes.f[i], moving[i], noise[i]).tails()
    return found


def idle_variable(model: BatchProblem, error: BackwardError, slopes: SlopeCheck) -> Array:
    """Return a (runs, n) mask of the rows that are tails in a variable that no row determines.

    The other terms of such a row follow their slopes, and so hide that one term has faded.
    """
    found = np.zeros_like(error.binding)
    if not any_true(error.undetermined):
        return found
    # A variable to which some row gives a unit, with slopes that F confirms, is merely small.
    has_no_unit = error.unit == np.abs(error.x) + (error.x == 0)
    idle = error.undetermined & (has_no_unit | slopes.false.any(axis=1, keepdims=True))
    worst = max_abs_per_run(error.violation / (error.terms + UNDERFLOW))
    share = np.minimum(MARGIN * worst + model.rounding, np.sqrt(BACKWARD_ERROR))
    noise = np.where(error.binding, share[:, None] * error.terms, np.inf)

    def ray(i: Array, scaled: Array) -> Ray:
        return Ray(model, error.runs[i], error.x[i], slopes.f[i], scaled[i], noise[i])

    # Most often F does not depend on these variables at all, and one ray shows it for all of them.
    i = np.flatnonzero(idle.sum(axis=1) > 1)
    idle[i] &= ray(i, idle).ever_changes()[:, None]

    rank = np.cumsum(idle, axis=1) * idle
    together = idle & (idle.sum(axis=1, keepdims=True) > MAX_IDLE_VARIABLES)
    alone = [rank == k + 1 for k in range(min(rank.max(), MAX_IDLE_VARIABLES))]
    for scaled in (together, *alone):
        if len(i := np.flatnonzero(any_per_run(scaled) & ~any_per_run(found))):
            found[i] = ray(i, scaled).tails()
    return found
