"""The joint fit of the baseline's parameters, the leaks, friction steps and sensor shifts.

The hydraulic equations f(readings, parameters) = 0 contain readings that all have errors, so this
is a Gauss-Helmert adjustment. Let z be the parameters' distance from their prior mean, in prior
standard deviations. With r the residuals and J = dr/dz, both whitened (see `whitening`):

    misfit = r'r + z'z
    Gauss-Newton step = -(J'J + I)^-1 (J'r + z)
    covariance of z = (J'J + I)^-1

The equations are linearised at the reconciled readings, averaged over each steady stretch.
Otherwise the readings' noise would enter J, and would be mistaken for information.

That linearisation sets the weights, and keeps moving a little from step to step, which can shift a
misfit by tens. Fits that are to be compared therefore start where the first of them ended, and keep
its weights in the blocks before their events differ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leakflow.tasks.hydraulics.network import Place
from leakflow.tasks.hydraulics.numerics import Floats, Ints
from leakflow.tasks.inference.problem import Problem
from leakflow.tasks.model.boundary.flow import CERTAIN_SD
from leakflow.tasks.model.equations import Equations, linearise
from leakflow.tasks.model.events import Change, Event
from leakflow.tasks.model.parameters import Parameters, friction_trends
from leakflow.tasks.model.pipeline import PipelineModel
from leakflow.tasks.model.timeline import NEW_SENSOR_SD

# All of these are engineering judgement.
# The iteration ends when a step would lower the misfit by less than this. One standard error in a
# parameter changes the misfit by 1.
_ENOUGH = 0.05
# A fit that only ranks explanations may stop sooner, because their prior costs are uncertain by 2.
_ENOUGH_TO_COMPARE = 1.0
# With unmetered customers, the linearisation moves at every step, so the tolerance is wider.
_ENOUGH_AMONG_CUSTOMERS = 2.0
# The limit on Gauss-Newton steps, which bounds the cost of a fit that does not converge.
MOST_STEPS = 12
# The prior sd of a leak's position, in pipe lengths. It is almost flat along the pipe, but keeps
# the variance finite when the data give no position.
FRACTION_SD = 3.0
# The prior sd of an old leak's weight on each gauge's pressure. Without a time before the leak, the
# orifice law alone would give its size and place, and real cracks widen under pressure.
_OLD_LAW_SD = 0.5
# The largest step of a nonlinear parameter, in prior sds, over which the linearisation is trusted.
_LARGEST_STEP_SD = 3.0
# Roughness is damped once successive steps reverse by about this many prior sds.
_SWINGS_SD = 0.1
# The prior sds of a step in ln(friction), and of the step's slope against ln(flow). An air
# pocket costs about the same head at any flow, so a local loss has a slope of its own size.
_FRICTION_STEP_SD, _LOCAL_LOSS_SD = (0.2, 0.02), (0.2, 0.2)
# The least prior sd of a sensor's shift, as a share of its usual reading: a few accuracy classes.
_SHIFT_SD = 0.02

FitError = np.linalg.LinAlgError  # the readings are too far from any state of the model


@dataclass(frozen=True)
class Linearised:
    """The model at one estimate. Parameters are counted in prior standard deviations."""

    equations: Equations
    residual: Floats  # of the readings as recorded
    by_reading: Floats
    by_parameter: Floats
    values: Floats  # the readings as recorded, corrected
    leak_kg_s: Floats  # [block, leak]
    ln_friction: Floats  # by block, over the baseline's
    by_friction: Floats  # [block, row]
    local_loss: Floats  # [block, pipe]: a further head loss, as a share of the pipe's own

    def gram(self, problem: Problem, *columns: Floats) -> tuple[Floats, float]:
        """Return the Gram matrix of the columns, whitened, and the log determinant."""
        stacked = np.concatenate([c if c.ndim == 3 else c[:, :, None] for c in columns], axis=2)
        by_pipe = self.equations.by_friction
        whitened, log_determinant = problem.whiten(self.by_reading, by_pipe, stacked)
        with np.errstate(over="ignore", invalid="ignore"):  # callers refuse what is not finite
            return whitened.T @ whitened, log_determinant


@dataclass(frozen=True)
class Fit:
    """The best estimate for one list of events. `events` carry the fitted places."""

    problem: Problem
    events: tuple[Event, ...]
    misfit: float  # chi-square, priors included
    estimate: Floats  # the baseline's parameters, then the events'
    covariance: Floats
    unbounded: Floats  # the estimate if leaks could lie beyond their pipes' ends
    unbounded_misfit: float
    columns: tuple[Ints, ...]  # each event's parameters; a leak's first is its fraction
    linearised: Linearised
    prior_offset: Floats  # the linearisation point less the prior mean, in prior sds
    complexity: float  # ln det(J'J + I), which with the misfit gives -2 ln(marginal likelihood)
    terms: tuple[tuple[Event, Ints], ...]  # the events and the declared steps, with their columns
    reconciled: Floats  # the readings [block, sensor], adjusted so that they meet the equations

    @property
    def misfit_scale(self) -> float:
        """The ratio of the residuals' variance to that expected from the baseline; at least 1."""
        return max(1.0, self.misfit / self.linearised.residual.size)

    @property
    def parameters(self) -> Parameters:
        """Friction and sensor corrections."""
        return self.problem.calibration.parameters.at(self.estimate)

    def deviance(self, problem: Problem) -> float:
        """Return -2 ln(marginal likelihood) under the errors and priors of another problem."""
        gram, information, log_determinant = self._weighed_as(problem)
        explained = gram[0, 1:] @ np.linalg.solve(information, gram[0, 1:])
        return float(gram[0, 0] - explained + log_determinant + np.linalg.slogdet(information)[1])

    def error_growth(self, problem: Problem, column: int) -> float:
        """Return a parameter's mean square error if another problem's error model is the true one.

        The result is a multiple of the variance that this fit gives the parameter.
        """

        def posterior(weighed: Problem) -> tuple[float, float]:
            gram, information, _ = self._weighed_as(weighed)
            covariance = np.linalg.inv(information)[column]
            return float(covariance @ gram[0, 1:]), float(covariance[column])

        (own, own_variance), (other, variance) = posterior(self.problem), posterior(problem)
        return (variance + (other - own) ** 2) / own_variance

    def _weighed_as(self, problem: Problem) -> tuple[Floats, Floats, float]:
        """Return the Gram matrix at the prior mean, the information, and the log determinant."""
        linear, wider = self.linearised, np.ones(len(self.estimate))
        prior_sd = problem.calibration.parameters.prior_sd
        wider[: len(prior_sd)] = prior_sd / self.parameters.prior_sd
        at_prior = linear.residual - linear.by_parameter @ self.prior_offset
        gram, log_determinant = linear.gram(problem, at_prior, linear.by_parameter * wider)
        return gram, gram[1:, 1:] + np.eye(len(gram) - 1), log_determinant

    def leak_number(self, event: int) -> int:
        """Return an event's index among the leaks."""
        return sum(earlier.is_leak for earlier in self.events[:event])


def fit_events(
    problem: Problem,
    events: Sequence[Event],
    iterations: int = MOST_STEPS,
    like: Fit | None = None,
) -> Fit:
    """Fit by Gauss-Newton, keeping each leak on its pipe.

    The fit starts from the baseline's calibration, or from `like`, a fit of the same problem.
    """
    if not len(problem.series):
        raise FitError("no block has a steady state")
    unknowns = _Unknowns(problem, events)
    estimate, reconciled, enough = unknowns.first_guess(like), problem.readings, _ENOUGH
    if like:
        reconciled, enough = like.reconciled, _ENOUGH_TO_COMPARE
        iterations = min(iterations, MOST_STEPS // 2)
    if not problem.model.boundary.is_fully_measured:
        enough, iterations = _ENOUGH_AMONG_CUSTOMERS, min(iterations, MOST_STEPS // 2)
    shifts = problem.model.boundary.shifts
    step, damping = np.zeros(len(estimate)), 0.0
    for iteration in range(iterations):
        linear = unknowns.at(estimate, problem.smoothed(reconciled), like)
        gram, _ = linear.gram(problem, linear.residual, linear.by_parameter)
        if not np.isfinite(gram).all():
            # Where the flows are partly a guess, the iteration can diverge.
            if iteration and not problem.model.boundary.is_fully_measured:
                return fit_events(problem, events, (iteration + 1) // 2, like)
            raise FitError("the equations have no finite value")
        offset = (estimate - unknowns.prior_mean) / unknowns.prior_sd
        information, gradient = gram[1:, 1:] + np.eye(len(offset)), gram[1:, 0] + offset
        # At a single flow, the data fix only a combination of roughness and friction. Steps can
        # then oscillate, so roughness is damped when they reverse.
        swing, last = unknowns.is_roughness, step
        step = unknowns.bounded_step(estimate, information + np.diag(damping * swing), gradient)
        if iteration > 1 and step @ (swing * last) < -(_SWINGS_SD**2):
            damping = max(3.0, 10 * damping)
            step = unknowns.bounded_step(estimate, information + np.diag(damping * swing), gradient)
        gain = -float(step @ (2 * gradient + information @ step))
        if iteration == iterations - 1 or (iteration and gain < enough):
            break
        step *= min(1.0, _LARGEST_STEP_SD / max(np.abs(step[unknowns.nonlinear]).max(), 1e-9))
        estimate = estimate + step * unknowns.prior_sd
        left = linear.residual + linear.by_parameter @ step
        pull = np.linalg.solve(problem.block_covariance(linear.by_reading), left[:, :, None])
        reconciled = problem.readings - problem.scatter * (linear.by_reading * pull).sum(axis=1)
        # A district's demand error lasts for many blocks. Its reconciled value would be correlated
        # with the residuals, so the linearisation keeps it at zero.
        reconciled[:, shifts] = 0.0
    covariance = np.linalg.inv(information)
    unbounded_step = -np.linalg.solve(information + np.diag(damping * swing), gradient)
    misfit = float(gram[0, 0] + offset @ offset)
    best = estimate + step * unknowns.prior_sd
    return Fit(
        problem=problem,
        events=unknowns.placed(best),
        misfit=misfit - gain,
        estimate=best,
        covariance=covariance * np.outer(unknowns.prior_sd, unknowns.prior_sd),
        unbounded=estimate + unbounded_step * unknowns.prior_sd,
        unbounded_misfit=misfit
        + float(unbounded_step @ (2 * gradient + information @ unbounded_step)),
        columns=tuple(unknowns.columns),
        linearised=linear,
        prior_offset=offset,
        terms=tuple(zip(unknowns.terms, unknowns.term_columns, strict=True)),
        complexity=float(np.linalg.slogdet(information)[1]),
        reconciled=reconciled,
    )


def linearised_at(problem: Problem, events: Sequence[Event], prior_offset: Floats) -> Linearised:
    """Return the model where an earlier fit ended. Events added since then have no size."""
    unknowns = _Unknowns(problem, events)
    prior_offset = np.pad(prior_offset, (0, len(unknowns.prior_sd) - len(prior_offset)))
    estimate = unknowns.prior_mean + prior_offset * unknowns.prior_sd
    return unknowns.at(estimate, problem.smoothed(problem.readings))


def friction_share(model: PipelineModel, event: Event) -> float:
    """Return the share of the pipes' length to which a friction event applies."""
    length_m = model.network.length_m
    return 1.0 if event.pipe is None else float(length_m[event.pipe] / length_m.sum())


def unknown_columns(problem: Problem, events: Sequence[Event]) -> list[Ints]:
    """Return the indices of each event's parameters, as in `Fit.columns`."""
    return _Unknowns(problem, events).columns


def _declared_steps(problem: Problem) -> list[tuple[Event, list[float]]]:
    """Return the site file's renewals since the baseline as events, each with its prior sds."""
    model, calibration, steps = problem.model, problem.calibration, []
    for start_s, sensor, pipe, added_kg_s in model.timeline.renewals:
        if start_s < calibration.end_s:
            continue
        changes = (Change(start_s, start_s),)
        if sensor is None:
            event = Event(changes, is_friction=True, pipe=pipe)
            steps.append((event, [sd / friction_share(model, event) for sd in _FRICTION_STEP_SD]))
        else:
            zero_sd = np.hypot(NEW_SENSOR_SD * calibration.profile.level[sensor], added_kg_s)
            steps.append((Event(changes, suspects=(sensor,)), [zero_sd, NEW_SENSOR_SD]))
    return steps


def _identity(event: Event) -> tuple[object, ...]:
    """Return what makes two events of different logs the same term of a fit."""
    detected_s = (change.detected_s for change in event.changes)
    return (*detected_s, event.suspects[:1], event.is_friction, event.pipe)


class _Unknowns:
    """The vector of unknowns: the baseline's parameters, the declared steps', then each event's.

    A leak has its position as a fraction of the pipe and, for each change, a flow at the usual
    pressure. If it may depart from the orifice law, it also has a weight on each gauge's pressure.
    A sensor shift has a zero and a gain for each change. A change of friction has its size in
    ln(friction) and a slope against ln(flow), because roughness matters more at high flows. A local
    head loss has the same two, as shares of its pipe's head loss, and enters linearly.
    """

    def __init__(self, problem: Problem, events: Sequence[Event]) -> None:
        self.problem, self.events = problem, tuple(events)
        model, series, profile = problem.model, problem.series, problem.calibration.profile
        declared = _declared_steps(problem)
        self.terms = (*events, *(event for event, _ in declared))
        self.shapes = [event.shapes(series.start_s, series.end_s) for event in self.terms]
        middle_s = 0.5 * (problem.calibration.start_s + problem.calibration.end_s)
        self.trends = friction_trends(series.middle_s - middle_s)
        self.leaks = [index for index, event in enumerate(events) if event.is_leak]
        usual_m = profile.level[model.heads].mean() / model.pa_per_m if len(model.heads) else 1.0
        self.orifice_per_kg_s = 1 / (model.density_kg_m3 * np.sqrt(usual_m))
        follows = np.sqrt(np.abs(problem.readings / profile.level))[:, model.gauges] - 1
        law_sd, calibrated = model.fluid.priors.leak_law_sd, problem.calibration.parameters
        self.follows = follows if law_sd or any(e.is_old for e in events) else follows[:, :0]
        weights, sd = self.follows.shape[1], list(calibrated.prior_sd)
        self.nonlinear = np.r_[calibrated.columns("friction"), calibrated.columns("roughness")]
        # With unmetered flows, the first steps can give single pipes extreme friction. Limit those
        # too.
        if not model.boundary.is_fully_measured:
            own = np.r_[calibrated.columns("pipe_friction"), calibrated.columns("pipe_roughness")]
            self.nonlinear = np.concatenate([self.nonlinear, own])
        declared_columns = []
        for _, step_sd in declared:
            declared_columns.append(len(sd) + np.arange(len(step_sd)))
            sd += step_sd
        mean = [0.0] * len(sd)
        self.columns: list[Ints] = []
        for event in events:
            first = len(sd)
            scales = [abs(change.size) + change.size_sd for change in event.changes]
            if event.is_leak:
                mean += [
                    0.5,
                    *(change.size for change in event.changes),
                    *[0.0] * weights,
                ]
                sd += [
                    FRACTION_SD,
                    *(2 * scale for scale in scales),
                    *[max(law_sd, _OLD_LAW_SD if event.is_old else CERTAIN_SD)] * weights,
                ]
            elif event.is_friction:
                mean += [0.0] * (2 * len(scales))
                own_sd = _FRICTION_STEP_SD if event.pipe is None else _LOCAL_LOSS_SD
                sd += [*np.repeat(own_sd, len(scales)) / friction_share(model, event)]
            elif event.suspects:
                mean += [0.0] * (2 * len(scales))
                level = profile.level[event.suspects[0]]
                shares = np.maximum(np.divide(scales, level), _SHIFT_SD)
                sd += [*(shares * level), *shares]
            self.columns.append(np.arange(first, len(sd)))
        self.term_columns = [*self.columns, *declared_columns]
        self.prior_mean, self.prior_sd = np.array(mean), np.array(sd)
        self.is_roughness = np.zeros(len(sd))
        for group in ("roughness", "pipe_roughness"):
            self.is_roughness[calibrated.columns(group)] = 1.0
        self.fractions = np.array([self.columns[leak][0] for leak in self.leaks], np.int64)

    def first_guess(self, like: Fit | None) -> Floats:
        """Return the calibration, or what another fit found for the unknowns that it shares."""
        estimate, calibrated = self.prior_mean.copy(), self.problem.calibration.parameters.value
        estimate[: len(calibrated)] = like.estimate[: len(calibrated)] if like else calibrated
        if like:
            found = {_identity(event): like.estimate[columns] for event, columns in like.terms}
            for event, columns in zip(self.terms, self.term_columns, strict=True):
                if len(own := found.get(_identity(event), ())) == len(columns):
                    estimate[columns] = own
        estimate[self.fractions] = [self._place(leak).fraction for leak in self.leaks]
        return estimate

    def _place(self, event: int) -> Place:
        return self.events[event].place or Place(0, 0.5)

    def _places(self, estimate: Floats) -> list[Place]:
        fractions = np.clip(estimate[self.fractions], 0.0, 1.0).tolist()
        return [
            Place(self._place(leak).pipe, f) for leak, f in zip(self.leaks, fractions, strict=True)
        ]

    def placed(self, estimate: Floats) -> tuple[Event, ...]:
        places = dict(zip(self.leaks, self._places(estimate), strict=True))
        return tuple(replace(event, place=places.get(i)) for i, event in enumerate(self.events))

    def bounded_step(self, estimate: Floats, information: Floats, gradient: Floats) -> Floats:
        """Return the Gauss-Newton step, with each leak stopped at the ends of its pipe."""
        step, free = np.zeros(len(estimate)), np.ones(len(estimate), bool)
        while True:
            pull = gradient[free] + information[np.ix_(free, ~free)] @ step[~free]
            step[free] = -np.linalg.solve(information[np.ix_(free, free)], pull)
            reached = estimate[self.fractions] + (step * self.prior_sd)[self.fractions]
            outside = free[self.fractions] & ((reached < 0) | (reached > 1))
            if not outside.any():
                return step
            stopped = self.fractions[outside]
            step[stopped] = np.clip(reached[outside], 0, 1) - estimate[stopped]
            step[stopped] /= self.prior_sd[stopped]
            free[stopped] = False

    def _keep_weights(self, equations: Equations, like: Fit) -> None:
        """Give the equations another fit's derivatives, until the two fits' events differ."""
        ours, theirs = (
            {(e.onset_s, e.suspects[:1], c.onset_s) for e in log for c in e.all_changes}
            for log in (self.events, like.events)
        )
        differ_s = min((onset_s for *_, onset_s in ours ^ theirs), default=np.inf)
        shared, held = self.problem.series.end_s <= differ_s, like.linearised.equations
        equations.by_value[shared] = held.by_value[shared]
        equations.by_friction[shared] = held.by_friction[shared]

    def at(self, estimate: Floats, reconciled: Floats, like: Fit | None = None) -> Linearised:
        """Linearise the equations at an estimate and at the reconciled readings."""
        problem, model = self.problem, self.problem.model
        parameters = problem.calibration.parameters.at(estimate)
        gain = np.tile(1 + parameters["gain"], (len(reconciled), 1))
        zero = np.tile(parameters["zero"], (len(reconciled), 1))
        sizes_kg_s, by_own = [], []
        level = problem.calibration.profile.level
        flow = np.abs(reconciled[:, model.meters]).sum(axis=1) / level[model.meters].sum()
        ln_flow = np.log(flow.clip(0.2, 5))
        ln_friction = self.trends @ parameters["friction_trend"]
        local_loss = np.zeros((len(reconciled), model.network.pipe_count))
        for event, shapes, columns in zip(self.terms, self.shapes, self.term_columns, strict=True):
            if event.is_leak:
                sizes, weights = np.split(estimate[columns[1:]], [shapes.shape[1]])
                size, factor = shapes @ sizes, 1 + self.follows @ weights
                sizes_kg_s.append(np.maximum(size * factor, 0.0))
                by_own.append(np.hstack([shapes * factor[:, None], self.follows * size[:, None]]))
            elif event.is_friction:
                sizes, slopes = np.split(estimate[columns], 2)
                added = shapes @ sizes + shapes @ slopes * ln_flow
                if event.pipe is None:
                    ln_friction += added
                else:
                    local_loss[:, event.pipe] += added
            elif event.suspects:
                zeros, gains = np.split(estimate[columns], 2)
                zero[:, event.suspects[0]] += shapes @ zeros
                gain[:, event.suspects[0]] += shapes @ gains
        orifice = self.orifice_per_kg_s * np.array(sizes_kg_s).reshape(-1, len(reconciled)).T
        packing = problem.series.clear_packing_kg_s
        equations = linearise(
            model,
            parameters,
            reconciled * gain + zero,
            np.nan_to_num(problem.series.packing_kg_s) + packing * parameters["packing"],
            self._places(estimate),
            orifice,
            np.exp(ln_friction.clip(-3, 3)),
        )
        if like:
            self._keep_weights(equations, like)
        nodes = model.network.node_count
        per_orifice = model.density_kg_m3 * np.sqrt(np.maximum(equations.pressure_m[:, nodes:], 0))

        jacobian = np.zeros((*equations.residual.shape, len(estimate)))
        by = {
            "friction": equations.by_friction.sum(axis=2, keepdims=True),
            "friction_trend": equations.by_friction.sum(axis=2, keepdims=True)
            * self.trends[:, None],
            "roughness": equations.by_roughness.sum(axis=2, keepdims=True),
            "packing": (equations.by_packing * packing[:, None])[:, :, None],
            "pump_droop": equations.by_droop[:, :, None],
            "pipe_friction": equations.by_friction,
            "pipe_roughness": equations.by_roughness,
            "gain": equations.by_value * reconciled[:, None],
            "zero": equations.by_value,
        }
        for group, derivative in by.items():
            is_shared = len(parameters[group]) < derivative.shape[2]  # by all the pipes
            own = by[group.removeprefix("pipe_")] if is_shared else derivative
            jacobian[:, :, parameters.columns(group)] = own
        for index, (event, columns) in enumerate(zip(self.terms, self.term_columns, strict=True)):
            shapes = self.shapes[index][:, None]
            if event.is_leak:
                leak = self.leaks.index(index)
                by_size = equations.by_draw[:, :, nodes + leak] * per_orifice[:, leak, None]
                jacobian[:, :, columns[0]] = equations.by_fraction[:, :, leak]
                jacobian[:, :, columns[1:]] = (
                    self.orifice_per_kg_s * by_size[:, :, None] * by_own[leak][:, None]
                )
            elif event.is_friction:
                pipe = event.pipe
                by_size = by["friction"] if pipe is None else equations.by_friction[:, :, [pipe]]
                parts = [by_size * shapes, by_size * shapes * ln_flow[:, None, None]]
                jacobian[:, :, columns] = np.concatenate(parts, axis=2)
            elif event.suspects:
                parts = [by[n][:, :, event.suspects[0], None] * shapes for n in ("zero", "gain")]
                jacobian[:, :, columns] = np.concatenate(parts, axis=2)
        by_reading = equations.by_value * gain[:, None]
        unreconciled = (by_reading * (problem.readings - reconciled)[:, None]).sum(axis=2)
        local = (equations.by_friction * local_loss[:, None]).sum(axis=2)
        return Linearised(
            equations=equations,
            residual=equations.residual + unreconciled + local,
            by_reading=by_reading,
            by_parameter=jacobian * self.prior_sd,
            values=problem.readings * gain + zero,
            leak_kg_s=orifice * per_orifice,
            ln_friction=ln_friction,
            by_friction=by["friction"][:, :, 0],
            local_loss=local_loss,
        )
