"""What a sweep returns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxcov.simulation.averaging import Average, Record, records

TABLE_AXES = "EKATP"  # the order in which `to_records` runs through them


class _Unpacked(NamedTuple):
    """The fields that a `Sweep` unpacks to, which are fixed by its first release."""

    estimators: tuple[str, ...]
    snapshots: tuple[int, ...]
    bound: Float[np.ndarray, " A"]
    sinr: Average
    loss: Average
    converged: Float[np.ndarray, "E K"]
    error: Average | None
    detection: Average | None


class Sweep(_Unpacked):
    """What `sweep` returns: linear averages over the trials.

    Each `Average` has a `mean` and its `stderr`. The axes are E estimators, K snapshot counts,
    A steering vectors, T targets and P thresholds. P is there only if `pfa` was a sequence, or the
    given `thresholds` had that axis.

    Attributes:
        estimators: Their names, along E.
        snapshots: The counts, along K.
        bound: (A,): the SINR with the covariance M and the target's vector p known, p^H M^-1 p.
        sinr: (E, K, A): the SINR of the estimate's weights, |w^H p|^2 / (w^H M w).
        loss: (E, K, A): `sinr` over `bound`, which is at most 1.
        converged: (E, K): the share of the trials in which the estimator converged.
        error: (E, K): ||estimate - M||^2 / ||M||^2 in the Frobenius norm, if it was asked for.
        detection: (E, K, A, T, P): the probability of detection, if targets were given. Its
            standard error includes that of the threshold.
        thresholds: (E, K, P): those that were used, if any. Another sweep can take them.
        false_alarm: (E, K, P): the rate at which exactly those are passed, over the whole search.
        target_sinr_db: The targets' ideal SINRs, along T.
        pfa: (P,): the rates that the thresholds were calibrated for; None if they were given.
    """

    thresholds: Average | None = None
    false_alarm: Average | None = None
    target_sinr_db: tuple[float, ...] = ()
    pfa: Float[np.ndarray, "*P"] | None = None

    def to_records(self) -> list[Record]:
        """The results as one long table, ready for `pandas.DataFrame` or `csv.DictWriter`.

        Returns:
            A dictionary of plain Python values for each estimator, count of snapshots, `direction`
            (the steering vector's index), target and threshold. Each measured quantity has a
            column, in linear units, and another that ends in `_stderr`.
        """
        columns = {
            "estimator": self._along("E", np.array(self.estimators, object)),
            "snapshots": self._along("K", np.array(self.snapshots)),
            "direction": self._along("A", np.arange(len(self.bound))),
        }
        if self.target_sinr_db:
            columns["target_sinr_db"] = self._along("T", np.array(self.target_sinr_db))
        if self.pfa is not None:
            columns["pfa"] = self._along("P", self.pfa)
        columns["bound"] = self._along("A", self.bound)
        columns["converged"] = self._along("EK", self.converged)
        for name, axes, average in (
            ("sinr", "EKA", self.sinr),
            ("loss", "EKA", self.loss),
            ("error", "EK", self.error),
            ("threshold", "EKP", self.thresholds),
            ("false_alarm", "EKP", self.false_alarm),
            ("detection", "EKATP", self.detection),
        ):
            if average is not None:
                columns[name] = self._along(axes, average.mean)
                columns[f"{name}_stderr"] = self._along(axes, average.stderr)
        return records(columns)

    @staticmethod
    def _along(axes: str, values: np.ndarray) -> np.ndarray:
        """Values with these axes, of which a last P may be absent, ready to broadcast."""
        lengths = dict(zip(axes, np.shape(values), strict=False))
        return np.reshape(values, [lengths.get(axis, 1) for axis in TABLE_AXES])
