"""A sweep's checkpoints, those of earlier releases included."""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxcov.detection import Detector
from jaxcov.simulation.averaging import Tally
from jaxcov.simulation.plan import Plan
from jaxcov.simulation.resuming import Settings, Store, check_hosts_agree, digests, exact_digests
from jaxcov.simulation.scenario import Scenario, with_eigenvector_roots

# The setting that says which square root a checkpoint's draws went through. Version 0.1 has none.
HERMITIAN_ROOTS = {"roots": "Hermitian"}
MIN_RECORDED_SHARE = 1e-7  # of the highest rate: version 0.3 kept under three digits of a lower one


class Resumed(NamedTuple):
    settings: Settings  # to go on saving under
    scenario: Scenario  # to go on drawing from
    tally: Tally | None = None
    is_earlier: bool = False  # whether version 0.1 or 0.2 began it, by a method that has changed
    is_exact: bool = False  # whether version 0.4 or later did


def resume(checkpoint: Store, plan: Plan, detector: Detector, in_double: bool) -> Resumed:
    """Loads under today's settings or, failing that, those that versions 0.3, 0.2 and 0.1 stored.

    Args:
        checkpoint: It may be empty.
        plan: With the estimators as the user gave them.
        detector: Likewise.
        in_double: Whether the sweep will run in double precision, whatever JAX's is now.

    Raises:
        ValueError: If the checkpoint is from other settings.
    """
    scenario = plan.scene.scenario
    earlier = _earlier_settings(plan, detector)
    settings = earlier | _changed_settings(plan, detector, in_double)
    candidates = [
        Resumed(_exact_settings(plan, detector, in_double), scenario, is_exact=True),
        Resumed(settings | HERMITIAN_ROOTS, scenario),
    ]
    if not _uses_later_options(plan):
        is_earlier = earlier != settings
        candidates.append(Resumed(earlier | HERMITIAN_ROOTS, scenario, None, is_earlier))
        candidates.append(Resumed(earlier, with_eigenvector_roots(scenario), None, is_earlier))
    refusals = []
    for candidate in candidates:
        try:
            stored = checkpoint.load(candidate.settings)
        except ValueError as refusal:
            refusals.append(refusal)
            continue
        if candidate.is_earlier:
            warnings.warn(
                "this checkpoint is from jaxcov 0.2 or before, which left the threshold's error "
                "out of the detections' and kept to single precision where that is too little. It "
                "goes on; for today's results, use a new checkpoint",
                stacklevel=3,
            )
        elif not candidate.is_exact and plan.rates is not None and _is_blurred(plan.rates):
            warnings.warn(
                "this checkpoint is from jaxcov 0.3, which did not record the lowest of these "
                "false-alarm rates exactly; if they have changed since, use a new checkpoint",
                stacklevel=3,
            )
        tally = None
        if stored:
            trial_count, (mean, squares) = stored
            tally = Tally(trial_count, mean, squares)
        check_hosts_agree(tally or Tally.empty(()))
        return candidate._replace(tally=tally)
    raise refusals[0]


def _is_blurred(rates: np.ndarray) -> bool:
    return bool(rates.min() < MIN_RECORDED_SHARE * rates.max())


def _exact_settings(plan: Plan, detector: Detector, in_double: bool) -> Settings:
    detection = None
    if plan.decision:
        detection = plan.targets_db, plan.rates, plan.given, detector, plan.decision.swerling
    return exact_digests(
        scenario=(plan.scene.scenario, plan.scene.secondary),
        estimators=(str(list(plan.estimators)), list(plan.estimators.values())),
        steering=(plan.scene.steering, plan.target_steering),
        snapshots=plan.counts,
        trials=plan.trials,
        seed=plan.seed,
        error=plan.with_error,
        precision="float64" if in_double else jnp.result_type(float).name,
        detection=detection,
    )


def _earlier_settings(plan: Plan, detector: Detector) -> Settings:
    """Stored checkpoints hold digests of exactly these values, under these names."""
    detection = None
    if plan.rates is not None:
        detection = plan.targets_db, plan.rates.tolist(), detector
    return digests(
        scenario=plan.scene.scenario,
        estimators=(str(list(plan.estimators)), list(plan.estimators.values())),
        steering=plan.scene.steering,
        snapshots=plan.counts,
        trials=plan.trials,
        seed=plan.seed,
        error=plan.with_error,
        precision=jnp.result_type(float).name,
        detection=detection,
    )


def _changed_settings(plan: Plan, detector: Detector, in_double: bool) -> Settings:
    """What version 0.2 lacked replaces one of its digests, so that neither passes for the other."""
    changes: dict[str, PyTree] = {}
    if in_double and jnp.result_type(float) != jnp.float64:
        changes["precision"] = "float64, in place of float32"
    if plan.decision:
        changes["detection"] = (
            plan.targets_db,
            plan.rates,
            plan.given,
            detector,
            plan.decision.swerling,
        )
    if plan.scene.secondary is not None:
        changes["scenario"] = digests(scenario=plan.scene.scenario, secondary=plan.scene.secondary)
    if plan.target_steering is not None:
        changes["steering"] = plan.scene.steering, plan.target_steering
    return digests(**changes)


def _uses_later_options(plan: Plan) -> bool:
    later_options = plan.given, plan.scene.secondary, plan.target_steering
    has_several_rates = plan.rates is not None and plan.rates.ndim > 0
    is_fluctuating = plan.decision is not None and plan.decision.swerling == 1
    return has_several_rates or is_fluctuating or any(each is not None for each in later_options)
