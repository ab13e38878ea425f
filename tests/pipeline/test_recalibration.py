"""Training only what should train, the rate that `describe` claims, and `recalibrate`."""

import dataclasses

import jax
import numpy as np
import optax
import pytest

import jaxcov as jc
from benchmarks.recordings import simulated
from jaxcov import files
from jaxcov.pipeline import Pipeline, Radar
from jaxcov.pipeline.stages import network
from tests import reference as ref
from tests.pipeline.test_fit import fit, realised

pytestmark = pytest.mark.usefixtures("single_precision")
CLAIM = "for a rate of"


def noise(seed, count=32):
    return ref.normal(np.random.default_rng(seed), (count, 8, 2, 64)).astype("c8")


@pytest.fixture
def receiver():
    settings = Pipeline(estimator=jc.FNE(1.0, 30.0), radar=Radar(compressed=True), pfa=1e-2)
    return settings.fit(noise(0))


def with_network(receiver):
    """One that moves each level by some dB, as a function of its neighbours."""
    weights = network.initial(jax.random.key(0))
    weights["out"] = weights["out"].at[network.FEATURES - 1].set(1.5)
    return receiver.with_trainable({"network": weights})


def test_no_rate_is_claimed_once_any_number_has_moved(receiver, tmp_path):
    leaves, structure = jax.tree.flatten(receiver)
    changed = [dataclasses.replace(receiver, pfa=1e-6), with_network(receiver)]
    changed.append(receiver.with_trainable({"estimator": jc.CML(1.0, 30.0)}))
    for i, leaf in enumerate(leaves[: -len(receiver.calibration)]):  # those only describe it
        moved = leaf + 1e-6 * max(abs(leaf), 1)
        changed.append(structure.unflatten([*leaves[:i], moved, *leaves[i + 1 :]]))
    for each in changed:
        files.save_receiver(tmp_path / "r.json", each)
        for stale in each, files.load_receiver(tmp_path / "r.json"):
            assert not stale.is_calibrated
            assert CLAIM not in stale.describe() and "recalibrate" in stale.describe()


def test_the_rate_is_still_claimed_after_what_changes_no_number(receiver, tmp_path):
    files.save_receiver(tmp_path / "r.json", receiver)
    other = receiver.recalibrate(2 * noise(1))
    stacked = jax.tree.map(lambda *each: jax.numpy.stack(each), other, receiver)
    for same in (
        jax.jit(lambda r: r)(receiver),
        files.load_receiver(tmp_path / "r.json"),
        receiver.with_trainable(receiver.trainable),
        jax.tree.map(lambda both: both[1], stacked),
    ):
        assert same.is_calibrated and f"{CLAIM} 0.01" in same.describe()
    assert other.seal != receiver.seal


def test_an_optimiser_given_the_trainable_part_leaves_the_thresholds(receiver):
    rule = optax.adamw(0.1, weight_decay=0.1)
    trainable = receiver.trainable
    updates, _ = rule.update(trainable, rule.init(trainable), trainable)
    moved = jax.jit(receiver.with_trainable)(optax.apply_updates(trainable, updates))
    assert moved.estimator.sigma2 == pytest.approx(1 - 0.1 * (1 + 0.1))
    assert moved.tuning[2:] == pytest.approx(receiver.tuning[2:]) and not moved.is_calibrated
    with pytest.raises(ValueError, match=r"start from receiver\.trainable"):
        receiver.with_trainable({"threshold_db": 3.0})


def test_recalibrating_an_unchanged_receiver_repeats_fit(receiver):
    again = receiver.recalibrate(noise(0))
    assert jax.tree.leaves(again) == jax.tree.leaves(receiver)
    assert again.describe() == receiver.describe()


def test_recalibrating_restores_the_rate_and_keeps_what_was_trained(receiver):
    changed = with_network(receiver)
    assert realised(changed, noise(1)) > 2
    for pfa in None, 3e-2:
        again = changed.recalibrate(noise(0), pfa=pfa)
        assert again.is_calibrated and again.pfa == (pfa or 1e-2)
        assert again.estimator is changed.estimator and again.network is changed.network
        assert realised(again, noise(1)) == pytest.approx(1, abs=0.25)


def test_words_that_are_given_are_kept_until_it_is_recalibrated(receiver):
    worded = dataclasses.replace(receiver, clutter="spiky", reason="as at sea")
    assert "clutter: spiky, as at sea" in jax.jit(lambda r: r)(worded).describe()
    assert worded.recalibrate(noise(0)).describe() == receiver.describe()


@pytest.mark.slow
def test_receivers_for_two_seas_stack_and_share_a_program():
    settings = Pipeline(radar=Radar(compressed=True), adapt="pulses", train=16, pfa=1e-3)
    seas = [simulated(name, 24).frames.astype("c8") for name in ("sea, spiky", "sea, calm")]
    receivers = [
        settings.fit(seas[0]),
        dataclasses.replace(settings, clutter="gaussian").fit(seas[1]),
    ]
    assert [each.clutter for each in receivers] == ["spiky", "gaussian"]
    both = jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *receivers)
    levels = jax.vmap(lambda receiver: receiver(seas[0][0]).level_db)(both)
    for i, receiver in enumerate(receivers):
        np.testing.assert_allclose(levels[i], receiver(seas[0][0]).level_db, atol=0.01)
        assert jax.tree.map(lambda leaf, i=i: leaf[i], both).describe() == receiver.describe()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"frames": noise(0)[:, :4]}, "was fitted to"),
        ({"frames": 0 * noise(0)}, "all zeros"),
        ({"frames": noise(0), "background": noise(0)[:, :4]}, "the background's frames"),
        ({"frames": noise(0), "pfa": 2.0}, "pfa"),
        ({"frames": noise(0), "clutter": "rough"}, "clutter"),
    ],
)
def test_bad_arguments_are_refused(receiver, arguments, words):
    with pytest.raises(ValueError, match=words):
        receiver.recalibrate(**arguments)


@pytest.mark.slow
def test_a_sea_that_turns_spiky_is_judged_anew_unless_the_clutter_was_given():
    calm = simulated("sea, calm", 32)
    calm = calm._replace(frames=ref.normal(np.random.default_rng(0), calm.frames.shape))
    spiky, later = (simulated("sea, spiky", 32, seed).frames for seed in (1, 2))
    receiver = fit(calm, pfa=3e-3)
    assert receiver.clutter == "gaussian" and realised(receiver, later) > 2
    for again in receiver.recalibrate(spiky), receiver.recalibrate(calm.frames, background=spiky):
        assert (again.clutter, again.blend, again.local) == ("spiky", 0, 1)
        assert 0.5 < realised(again, later) < 2
    assert fit(calm, pfa=3e-3, clutter="gaussian").recalibrate(spiky).clutter == "gaussian"
