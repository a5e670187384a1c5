"""Search directions: Newton's, and the two fallbacks.

Each returns the direction d and its relative slope, the derivative along d of the function being
minimised, divided by that function's value. A row with no direction has a slope of NaN.

For equations m(x) Phi(x) = 0 the Newton matrix is m (H + Phi g'), with g = grad(log m).
Its solution is the ordinary step divided by 1 - g . d, so a pole needs no new matrix.
"""

import numpy as np

from problems.arrays import Array, all_true, dot, max_abs_per_run, norm
from solvers.steps.system import Point, System


def newton_direction(system: System, point: Point) -> tuple[Array, Array]:
    """The solution of H d = -Phi, whose relative slope is -2 (the paper's Lemma 3.2)."""
    d, target = np.empty_like(point.x), -point.phi
    for part, matrix in system.matrices(point):
        d[part] = matrix.solve(target[part])
    g = system.pole_gradient(point)
    if g is not None:
        d /= (1 - dot(g, d))[:, None]
    return d, 0 * dot(d, d) - 2.0


def active_set_direction(system: System, point: Point, bold: Array) -> tuple[Array, Array]:
    """Newton's on the natural residual where `bold`: exact if F is linear, and the guess right."""
    scaled = system.scaled(point.runs, point.x, point.f)
    phi = system.model.box(point.runs).violations(point.x, scaled)
    by_f = -1.0 * (phi == scaled)
    by_x, by_f[:, system.model.bounds.fixed] = -1.0 - by_f, 0.0
    if not all_true(bold):
        usual, here = system.partials(point), bold[:, None]
        by_x, by_f = np.where(here, by_x, usual[0]), np.where(here, by_f, usual[1])
        phi = np.where(here, phi, -point.phi)
    d = np.empty_like(phi)
    for part, matrix in system.matrices(point, (by_x, by_f)):
        d[part] = matrix.solve(phi[part])
    return d, 0 * dot(d, d) - 2.0


def damped_direction(
    system: System, point: Point, unit: Array | None = None
) -> tuple[Array, Array]:
    """The Levenberg-Marquardt step, which exists even where H is singular.

    It is the shortest such step when each variable is measured in `unit`, which by default is the
    change that moves Phi by about 1.
    """
    d, gradient = np.empty_like(point.x), np.empty_like(point.x)
    weight = np.clip(norm(point.phi), 1e-8, 1.0)[:, None] * 1e-4
    for part, matrix in system.matrices(point):
        stiffness = matrix.column_sizes()
        if unit is not None:
            stiffness = max_abs_per_run(stiffness * unit[part])[:, None] / unit[part]
        damping = weight[part] * stiffness**2 + 1e-100
        d[part] = matrix.damped_solve(-point.phi[part], damping)
        gradient[part] = matrix.transposed_times(point.phi[part])
    slope = dot(gradient, d) / point.merit
    g = system.pole_gradient(point)
    if g is None:
        return d, slope
    along = dot(g, d)
    return d / (1 - along)[:, None], (slope + 2 * along) / (1 - along)


def gradient_direction(system: System, point: Point) -> tuple[Array, Array]:
    """Minus the gradient."""
    relative = system.gradient(point) / point.merit[:, None]
    g = system.pole_gradient(point)
    if g is not None:
        relative += 2 * g
    d = -np.exp(point.level)[:, None] * relative
    return d, dot(relative, d)
