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
from numpy.typing import ArrayLike

from ._api.entry import prepare, tsbl
from ._api.evidence import approximate_log_evidence, log_evidence, refit_gamma
from ._api.inputs import (
    MatrixLike,
    check_count,
    check_white_data,
)
from ._core.matrix import Prepared, is_dense
from ._core.problem import Given
from ._core.solver import Solver
from ._numerics.arrays import (
    Flag,
    Scalar,
    all_finite,
    as_inexact,
    as_numbers,
    is_traced,
    real_dtype,
    select,
    to_correlation,
)
from ._numerics.compile import compiled
from ._pickling import Pickled
from ._solution import ConvergenceWarning, Solution

Loss = Literal["evidence", "moments"] | Callable[[Solution], Scalar]
# What the optimiser moves, if it is learned: "noise_var" is ln(σ² / the first σ²), and "beta" is artanh β.
Parameters = dict[str, Scalar]

# Up to this many rows or columns, factorising for the exact evidence costs no more than the solve.
EXACT_EVIDENCE_SIZE = 200
# γ is picked at no less than this share of the σ² that `tsbl` learns. Below, each column that fits the noise raises
# the evidence for a still smaller σ², which lets in more.
LEAST_NOISE_SHARE = 0.75
# A fit has not settled if a parameter moved this far in each of the last tenth of the steps, on average.
MOST_DRIFT = 0.02
# One object for all calls, because a new optimiser would be compiled again.
DEFAULT_OPTIMIZER = optax.adam(0.1)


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
    A: MatrixLike,
    y: ArrayLike,
    *,
    noise_var: ArrayLike | None = None,
    beta: ArrayLike | None = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    learn: Collection[str] = ("noise_var", "beta"),
    loss: Loss | None = None,
    batched: bool = False,
    solver: Solver | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Fit:
    """Learn σ² and β with an optax optimiser, which works on ln σ² and artanh β.

    Args:
        A: A matrix, an operator or the result of `prepare`.
        y: (M,) or (M, T), or a batch of these.
        noise_var: The first σ²; by default the one that `tsbl` learns.
        beta: The first β.
        optimizer: By default `optax.adam(0.1)`.
        steps: The number of optimiser steps.
        learn: Which of "noise_var" and "beta" to learn. The other keeps its first value.
        loss: "evidence" is the negative log evidence per measurement. "moments" is EM's bound on it, taken
            from the E-step with no factorisation; its value is approximate. By default the size of A decides.
            Or a function from the solution to a number, differentiated through the solver.
        batched: Whether y has a first axis of problems, which share A, σ² and β.
        solver: A solver, or None to let the library choose.
        tol: The solver's tolerance, as for `tsbl`.
        max_steps: The most steps that each solve may take.

    Returns:
        A `Fit`: the final σ² and β, the losses, and the solution.
    """
    learn = (learn,) if isinstance(learn, str) else tuple(learn)
    if not learn or set(learn) - {"noise_var", "beta"}:
        raise ValueError(f"learn must name 'noise_var', 'beta' or both, not {learn}.")
    if not (loss is None or callable(loss) or loss in ("evidence", "moments")):
        raise ValueError(f"loss must be 'evidence', 'moments' or a function of the solution, not {loss!r}.")
    data = as_numbers("y", y)
    if batched and (data.ndim < 2 or not len(data)):
        raise ValueError(f"With batched=True, y must have shape (B, M) or (B, M, T), not {data.shape}.")
    if beta is None:
        beta = 0.0
    problem = check_white_data(A, data[0] if batched else data, noise_var, beta, "fit_hyperparameters")
    data = as_inexact("y", data, real_dtype(problem.y.dtype)) if batched else problem.y
    a = prepare(problem.a)

    first = problem.given
    may_overfit = "noise_var" in learn and not callable(loss)
    own_noise = _learn_noise(a, data if batched else data[None]) if may_overfit or first.noise_var is None else None
    if first.noise_var is None:
        first = first._replace(noise_var=own_noise)
    if "noise_var" in learn and not is_traced(first.noise_var) and np.asarray(first.noise_var) == 0:
        raise ValueError("noise_var must start above zero to be learned.")
    if loss is None:
        loss = "evidence" if is_dense(problem.a) and min(problem.a.shape) <= EXACT_EVIDENCE_SIZE else "moments"
    if max_steps is not None:
        max_steps = check_count("max_steps", max_steps)
    if optimizer is None:
        optimizer = DEFAULT_OPTIMIZER

    task = _Task(
        a=a,
        y=data,
        first=first,
        own_noise=own_noise if may_overfit else None,
        loss=loss,
        batched=batched,
        solver=solver,
        tol=tol,
        max_steps=max_steps,
    )
    fit, drift = _run_optimizer(task, learn, optimizer, check_count("steps", steps))
    _warn_if_unsettled(fit, drift, steps)
    return fit


def _warn_if_unsettled(fit: Fit, drift: Scalar, steps: int) -> None:
    if not is_traced(fit) and (np.asarray(fit.skipped) or np.asarray(fit.solution.status).any()):
        message = f"{fit.skipped} of {steps} steps were skipped; the last solve says: {np.unique(fit.solution.message)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    elif not is_traced(drift) and np.asarray(drift) > MOST_DRIFT:
        message = f"After {steps} steps, ln noise_var or artanh beta still moves by {drift:.2f} a step. Raise steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


@compiled
def _learn_noise(a: Prepared, ys: Inexact[Array, "b m ..."]) -> Scalar:
    """Average the σ² that `tsbl` learns from each y. That counts the doubt about the support."""
    noise_vars = lax.map(lambda y: tsbl(a, y).noise_var, lax.stop_gradient(ys))
    return lax.stop_gradient(jnp.nanmean(noise_vars))


class _Task(eqx.Module):
    """All that stays the same from one step of the optimiser to the next."""

    a: Prepared
    y: Inexact[Array, "..."]
    first: Given
    own_noise: Scalar | None  # as `tsbl` learns it, if γ must not be picked far below that
    loss: Loss
    batched: bool
    solver: Solver | None
    tol: float | None
    max_steps: int | None

    def decode_parameters(self, parameters: Parameters) -> Given:
        """Turn the optimiser's parameters into σ² and β."""
        noise_var = self.first.noise_var
        beta = self.first.beta
        if "noise_var" in parameters:
            assert noise_var is not None
            noise_var = noise_var * jnp.exp(parameters["noise_var"])
        if "beta" in parameters:
            beta = to_correlation(parameters["beta"])
        return Given(gamma=None, noise_var=noise_var, beta=beta)

    def solve_batch(self, parameters: Parameters, start: Solution | None, is_final: Flag | bool = False) -> Solution:
        given = self.decode_parameters(parameters)
        if self.own_noise is not None and given.noise_var is not None:
            least = jnp.where(is_final, 0, LEAST_NOISE_SHARE * self.own_noise)
            given = given._replace(noise_var=jnp.fmax(given.noise_var, least))

        def solve_member(y: Inexact[Array, "m ..."], start: Solution | None) -> Solution:
            return tsbl(
                self.a,
                y,
                given.noise_var,
                given.beta,
                solver=self.solver,
                tol=self.tol,
                max_steps=self.max_steps,
                start=start,
            )

        return self._map_batch(solve_member)(self.y, start)

    def evaluate_loss(self, parameters: Parameters, solution: Solution) -> Scalar:
        """Evaluate the loss, to be differentiated at or near the parameters that gave the `solution`."""
        if callable(self.loss):
            return self.loss(self.solve_batch(parameters, solution))
        given = self.decode_parameters(parameters)

        # γ all but maximises the evidence, so its own movement hardly changes the evidence's slope.
        def evaluate_evidence(y: Inexact[Array, "m ..."], solution: Solution) -> Scalar:
            if self.loss == "evidence":
                assert given.noise_var is not None and given.beta is not None
                return log_evidence(self.a, y, refit_gamma(solution), given.noise_var, given.beta)
            return approximate_log_evidence(self.a, y, solution, given)

        return -jnp.sum(self._map_batch(evaluate_evidence)(self.y, solution)) / self.y.size

    def _map_batch(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(function) if self.batched else function


class _Training(NamedTuple):
    parameters: Parameters
    optimizer_state: optax.OptState
    solved_at: Parameters  # the parameters before the last update, which gave the solution
    solution: Solution


class _StepLog(NamedTuple):
    loss: Scalar
    is_skipped: Flag
    parameters: Float[Array, " learned"]


@compiled
def _run_optimizer(
    task: _Task, learn: tuple[str, ...], optimizer: optax.GradientTransformation, steps: int
) -> tuple[Fit, Scalar]:
    """Take the optimiser's steps. Also return how far the faster parameter moved in a late step."""
    optimizer = optax.with_extra_args_support(optimizer)

    def take_step(descent: _Training, is_final: Flag) -> tuple[_Training, _StepLog]:
        parameters = descent.parameters
        solution = task.solve_batch(parameters, descent.solution, is_final)

        def evaluate_loss(parameters: Parameters) -> Scalar:
            return task.evaluate_loss(parameters, solution)

        loss, gradient = jax.value_and_grad(evaluate_loss)(parameters)
        updates, optimizer_state = optimizer.update(
            gradient, descent.optimizer_state, parameters, value=loss, grad=gradient, value_fn=evaluate_loss
        )
        is_usable = all_finite((loss, gradient, updates, solution.mean))
        following = _Training(
            parameters=select(is_usable, optax.apply_updates(parameters, updates), parameters),
            optimizer_state=select(is_usable, optimizer_state, descent.optimizer_state),
            solved_at=parameters,
            solution=solution,
        )
        return following, _StepLog(loss, ~is_usable, jnp.stack(list(parameters.values())))

    # One step more, whose update is dropped, gives the final solution without compiling the solver twice.
    last, log = lax.scan(take_step, _start_descent(task, learn, optimizer), jnp.arange(steps + 1) == steps)
    final = task.decode_parameters(last.solved_at)
    assert final.noise_var is not None and final.beta is not None
    fit = Fit(
        noise_var=final.noise_var,
        beta=final.beta,
        losses=log.loss[:-1],
        solution=last.solution,
        skipped=jnp.sum(log.is_skipped[:-1]),
    )
    late_steps = (steps + 9) // 10
    drift = jnp.max(jnp.abs(log.parameters[-1] - log.parameters[-1 - late_steps])) / late_steps
    return fit, drift


def _start_descent(task: _Task, learn: tuple[str, ...], optimizer: optax.GradientTransformation) -> _Training:
    """Start at the first σ² and β. A solution of zeros stands for a cold start."""
    assert task.first.beta is not None
    origin = {"noise_var": jnp.zeros_like(task.first.beta), "beta": jnp.arctanh(task.first.beta)}
    parameters = {name: origin[name] for name in learn}
    shapes = jax.eval_shape(task.solve_batch, parameters, None)
    return _Training(
        parameters=parameters,
        optimizer_state=optimizer.init(parameters),
        solved_at=parameters,
        solution=jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes),
    )
