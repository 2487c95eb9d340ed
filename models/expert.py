"""The expert: model predictive control by iterative LQR, for a whole batch of states at once.

Arrays are (signal, step, sample) or (signal, sample), except for matrices, which have the sample first.
"""

import numpy as np

ITERATIONS = 15
STEP_SIZES = (1.0, 0.5, 0.2, 0.05)
TERMINAL_WEIGHT = 5.0
"""The last state of a plan costs as much as this many of the others."""


def act(task, states):
    """The expert's control in each state: the first of its plan."""
    return task.saturate(plan(task, states)[1][:, 0])


def plan(task, start):
    """The states and unsaturated controls that minimise the task's cost over its lookahead."""
    states, controls = _roll_out(task, start, lambda _, x: task.guess(x))
    cost = _cost(task, states, controls)
    active = np.arange(start.shape[1])
    for _ in range(ITERATIONS):
        before = cost[active]
        states[..., active], controls[..., active], cost[active] = _improve(
            task, states[..., active], controls[..., active], before
        )
        active = active[cost[active] < before * (1 - 1e-5)]
        if not len(active):
            break
    return states, controls


def _improve(task, states, controls, cost):
    """One Gauss-Newton step, with a line search for each sample."""
    shifts, gains = _solve_lqr(task, states, controls)
    best = states, controls, cost
    for size in STEP_SIZES:

        def policy(t, x, size=size):
            return controls[:, t] + size * shifts[t] + np.einsum("sij,js->is", gains[t], x - states[:, t])

        with np.errstate(over="ignore", invalid="ignore"):  # a step that diverges is simply not taken
            trial = _roll_out(task, states[:, 0], policy)
            trial = (*trial, _cost(task, *trial))
        better = trial[2] < best[2]
        best = tuple(np.where(better, new, old) for new, old in zip(trial, best, strict=True))
    return best


def _roll_out(task, start, policy):
    states, controls = [start], []
    for t in range(task.lookahead):
        controls.append(policy(t, states[-1]))
        states.append(task.step(states[-1], task.saturate(controls[-1])))
    return np.stack(states, axis=1), np.stack(controls, axis=1)


def _cost(task, states, controls):
    errors = (task.error(states) ** 2).sum(axis=0)
    return errors[:-1].sum(axis=0) + TERMINAL_WEIGHT * errors[-1] + (controls**2).sum(axis=(0, 1))


def _solve_lqr(task, states, controls):
    """The Riccati recursion on the linearised problem: for each step, a shift and a feedback gain."""
    n = len(states)
    effort = np.arange(n, n + len(controls))
    gradient, hessian = (TERMINAL_WEIGHT * term for term in _quadratic(task, states[:, -1]))
    shifts, gains = {}, {}
    for t in reversed(range(task.lookahead)):
        point = np.concatenate([states[:, t], controls[:, t]])
        model = _jacobian(lambda z: task.step(z[:n], task.saturate(z[n:])), point)
        slope, curvature = model.mT @ gradient, model.mT @ hessian @ model
        slope[:, n:, 0] += controls[:, t].T
        curvature[:, effort, effort] += 1
        sides = np.concatenate([slope[:, n:], curvature[:, n:, :n]], axis=2)
        law = -np.linalg.solve(curvature[:, n:, n:], sides)
        shifts[t], gains[t] = law[:, :, 0].T, law[:, :, 1:]
        gradient, hessian = _quadratic(task, states[:, t])
        gradient += slope[:, :n] + curvature[:, :n, n:] @ law[:, :, :1]
        hessian += curvature[:, :n, :n] + curvature[:, :n, n:] @ gains[t]
        hessian = (hessian + hessian.mT) / 2
    return shifts, gains


def _quadratic(task, state):
    """The gradient and the Gauss-Newton Hessian of half the squared error."""
    jacobian = _jacobian(task.error, state)
    return jacobian.mT @ task.error(state).T[:, :, None], jacobian.mT @ jacobian


def _jacobian(function, point, step=1e-6):
    """Forward differences, as (sample, output, input)."""
    moved = point[:, None] + step * np.eye(len(point))[:, :, None]
    return np.ascontiguousarray((function(moved) - function(point)[:, None]).transpose(2, 0, 1)) / step
