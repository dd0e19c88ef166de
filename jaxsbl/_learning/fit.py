"""Learning σ² and β by gradient."""

import warnings
from collections.abc import Callable, Collection
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from .._api import inputs
from .._api.entry import prepare, tsbl
from .._api.evidence import approximate_log_evidence, log_evidence, refitted_gamma
from .._core.default import Auto
from .._core.prepared import Prepared, is_dense
from .._core.problem import Given
from .._core.solver import Solver
from .._numerics.arrays import as_inexact, as_numbers, is_traced
from .._numerics.compile import compiled
from .._numerics.scalars import Scalar, all_finite, correlation, real_dtype, select
from .._pickling import Pickled
from .._solution import ConvergenceWarning, Solution

Loss = Literal["evidence", "moments"] | Callable[[Solution], Scalar]
Parameters = dict[str, Scalar]

# Up to this many rows or columns, factorising for the exact evidence costs no more than the solve.
EXACT_EVIDENCE = 200
# A fit has not settled if a parameter moved this far in each of the last tenth of the steps, on average.
MOST_DRIFT = 0.02


class Fit(Pickled, eqx.Module):
    """The result of `fit_hyperparameters`.

    Attributes:
        noise_var: The final σ².
        beta: The final β.
        losses: The loss before each step.
        solution: The solution at the final values; batched if the problem is.
        skipped: How many steps made no update, because the gradient was not finite or a solve had failed.
    """

    noise_var: Scalar
    beta: Scalar
    losses: Float[Array, " steps"]
    solution: Solution
    skipped: Int[Array, ""]


def fit_hyperparameters(
    A: Any,
    y: Any,
    *,
    noise_var: Any = None,
    beta: Any = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    learn: Collection[str] = ("noise_var", "beta"),
    loss: Loss | None = None,
    batched: bool = False,
    solver: Solver | Auto | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Learn σ² and β with an optax optimiser, which works on ln σ² and artanh β.

    Args:
        A: A matrix, an operator or the result of `prepare`.
        y: (M,) or (M, T); with `batched`, any number of these along a first axis, sharing A, σ² and β.
        noise_var: The first σ²; by default the one that `tsbl` learns.
        beta: The first β.
        optimizer: By default `optax.adam(0.1)`.
        steps: The number of optimiser steps.
        learn: Which of "noise_var" and "beta" to learn. The other keeps its first value.
        loss: "evidence" is the negative log evidence per measurement. "moments" is EM's bound on it, taken
            from the E-step with no factorisation; its value is approximate. By default the size of A decides.
            Or a function from the solution to a number, differentiated through the solver.
        solver, tol, max_steps: As for `tsbl`.
    """
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    if not learn or set(learn) - {"noise_var", "beta"}:
        raise ValueError(f"learn must name 'noise_var', 'beta' or both, not {learn}.")
    if not (loss is None or callable(loss) or loss in ("evidence", "moments")):
        raise ValueError(f"loss must be 'evidence', 'moments' or a function of the solution, not {loss!r}.")
    y = as_numbers("y", y)
    if batched and (y.ndim < 2 or not len(y)):
        raise ValueError(f"With batched=True, y must have shape (B, M) or (B, M, T), not {y.shape}.")
    one = inputs.white_data(A, y[0] if batched else y, noise_var, 0.0 if beta is None else beta, "fit_hyperparameters")
    y = as_inexact("y", y, real_dtype(one.y.dtype)) if batched else one.y
    a, first = prepare(one.a), one.given
    if first.noise_var is None:
        first = first._replace(noise_var=_learned_noise(a, y if batched else y[None]))
    if "noise_var" in learn and not is_traced(first.noise_var) and np.asarray(first.noise_var) == 0:
        raise ValueError("noise_var must start above zero to be learned.")
    if loss is None:
        loss = "evidence" if is_dense(one.a) and min(one.a.shape) <= EXACT_EVIDENCE else "moments"
    max_steps = None if max_steps is None else inputs.count("max_steps", max_steps)
    task = _Task(a, y, first, loss, batched, {"solver": solver, "tol": tol, "max_steps": max_steps})
    fit, drift = _optimise(task, learn, _ADAM if optimizer is None else optimizer, inputs.count("steps", steps))
    if not is_traced(fit) and (np.asarray(fit.skipped) or np.asarray(fit.solution.status).any()):
        message = f"{fit.skipped} of {steps} steps were skipped; the last solve says: {np.unique(fit.solution.message)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    elif not is_traced(drift) and np.asarray(drift) > MOST_DRIFT:
        message = f"After {steps} steps, ln noise_var or artanh beta still moves by {drift:.2f} a step. Raise steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return fit


@compiled
def _learned_noise(a: Prepared, ys: Inexact[Array, "b m ..."]) -> Scalar:
    """With γ picked to fit y, the evidence also rises towards σ² = 0, so the ascent must start near its other peak."""
    return lax.stop_gradient(jnp.nanmean(lax.map(lambda y: tsbl(a, y).noise_var, lax.stop_gradient(ys))))


_ADAM = optax.adam(0.1)


class _Task(eqx.Module):
    a: Prepared
    y: Inexact[Array, "..."]
    first: Given
    loss: Loss
    batched: bool
    options: dict[str, Any]

    def values(self, parameters: Parameters) -> Given:
        _, noise_var, beta = self.first
        if "noise_var" in parameters:
            noise_var = noise_var * jnp.exp(parameters["noise_var"])  # type: ignore[operator]
        if "beta" in parameters:
            beta = correlation(parameters["beta"])
        return Given(None, noise_var, beta)

    def solve(self, parameters: Parameters, start: Solution | None) -> Solution:
        _, noise_var, beta = self.values(parameters)
        return self._each(lambda y, start: tsbl(self.a, y, noise_var, beta, start=start, **self.options), start)

    def objective(self, parameters: Parameters, last: Solution) -> tuple[Callable[[Parameters], Scalar], Solution]:
        """The loss as a function to differentiate at `parameters`, and the solution there."""
        solution, loss = self.solve(parameters, last), self.loss
        if callable(loss):
            return lambda parameters: loss(self.solve(parameters, solution)), solution

        # γ all but maximises the evidence, so its own movement hardly changes the evidence's slope.
        def negative_evidence(parameters: Parameters) -> Scalar:
            given = self.values(parameters)

            def evidence(y: Inexact[Array, "m ..."], solution: Solution) -> Scalar:
                if loss == "evidence":
                    return log_evidence(self.a, y, refitted_gamma(solution), given.noise_var, given.beta)
                return approximate_log_evidence(self.a, y, solution, given)

            return -jnp.sum(self._each(evidence, solution)) / self.y.size

        return negative_evidence, solution

    def _each(self, function: Callable[[Any, Any], Any], solution: Solution | None) -> Any:
        return (jax.vmap(function) if self.batched else function)(self.y, solution)


class _Carry(NamedTuple):
    parameters: Parameters
    optimizer_state: Any
    solved_at: Parameters
    solution: Solution


@compiled
def _optimise(
    task: _Task, learn: tuple[str, ...], optimizer: optax.GradientTransformation, steps: int
) -> tuple[Fit, Scalar]:
    """Also how far the faster parameter moved in a late step."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: _Carry, _: None) -> tuple[_Carry, tuple[Scalar, Array, Array]]:
        parameters, state = carry.parameters, carry.optimizer_state
        objective, solution = task.objective(parameters, carry.solution)
        value, gradient = jax.value_and_grad(objective)(parameters)
        updates, new_state = optimizer.update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=objective
        )
        usable = all_finite((value, gradient, updates, solution.mean))
        following = select(usable, (optax.apply_updates(parameters, updates), new_state), (parameters, state))
        return _Carry(*following, parameters, solution), (value, ~usable, jnp.stack([*parameters.values()]))

    assert task.first.beta is not None
    origin = {"noise_var": jnp.zeros_like(task.first.beta), "beta": jnp.arctanh(task.first.beta)}
    parameters = {name: origin[name] for name in learn}
    cold = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(task.solve, parameters, None))
    # One step more, whose update is dropped, gives the final solution without compiling the solver twice.
    last, (losses, skipped, path) = lax.scan(
        step, _Carry(parameters, optimizer.init(parameters), parameters, cold), length=steps + 1
    )
    _, noise_var, beta = task.values(last.solved_at)
    assert noise_var is not None and beta is not None
    late = -(-steps // 10)
    drift = jnp.max(jnp.abs(path[-1] - path[-1 - late])) / late
    return Fit(noise_var, beta, losses[:-1], last.solution, jnp.sum(skipped[:-1])), drift
