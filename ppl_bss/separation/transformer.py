"""The instantaneous method as a scikit-learn transformer."""

import warnings
from numbers import Integral
from typing import Any, Self, cast

import numpy as np

from ppl_bss._errors import InputError
from ppl_bss.separation import api
from ppl_bss.separation.arrays import unmasked
from ppl_bss.separation.methods.instantaneous.separator import InstantaneousSeparator
from ppl_bss.separation.preprocess.conditioning import condition
from ppl_bss.separation.preprocess.limits import MAX_SOURCES
from ppl_bss.separation.streaming import Stream
from ppl_bss.separation.types import Estimate, Options

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError('BayesianICA needs scikit-learn 1.6 or later: pip install ".[sklearn]"') from error

_WHITENINGS = ("unit-variance", "arbitrary-variance")


class BayesianICA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Independent component analysis by shape, colour and changing power, with the interface of `FastICA`.

    `fit` takes the rows as consecutive samples. NaN means missing.

    Args:
        n_components: The number of sources. None takes one for each usable sensor, and "auto" counts them.
        denoise: Whether `transform` gives the engine's posterior mean, which removes noise, drift and hum,
            and fills gaps from neighbouring rows. Otherwise it treats each row alone, as `FastICA` does.
        rate: Samples a second, by which mains hum and drift are recognised.
        noise: The standard deviation of the sensor noise. Estimated if None.
        ar_order: The highest order of a source's autoregression. None leaves it to the model.
        whiten: "unit-variance" or "arbitrary-variance". Both give sources of unit variance, noise included.
        random_state: An int, a `RandomState` or None.

    Attributes:
        mixing_: (n_features, n_components).
        components_: (n_components, n_features), the demixing matrix. It ignores redundant sensors.
        mean_: (n_features,).
        noise_variance_: (n_features,), NaN for a sensor that was set aside.
    """

    def __init__(
        self,
        n_components: int | str | None = None,
        *,
        denoise: bool = False,
        rate: float | None = None,
        noise: float | None = None,
        ar_order: int | None = None,
        whiten: str = "unit-variance",
        random_state: Any = None,
    ) -> None:
        self.n_components, self.denoise, self.rate, self.noise = n_components, denoise, rate, noise
        self.ar_order, self.whiten, self.random_state = ar_order, whiten, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: None = None) -> Self:
        """Learns the mixing, and returns this estimator. What may be wrong is given as warnings.

        Args:
            X: (n_samples, n_features), in the order of time. NaN means missing.
            y: Not used.

        Raises:
            InputError: If an argument is out of range, or `X` is too short for it.
        """
        X = validate_data(self, unmasked(X), dtype=np.float64, ensure_all_finite="allow-nan")
        if self.whiten not in _WHITENINGS:
            raise InputError(f"whiten must be one of {_WHITENINGS}, not {self.whiten!r}")
        if len(X) <= X.shape[1]:
            raise InputError(f"X must be (n_samples, n_features), with more samples than features: {X.shape}")
        signal, seed = condition(X, keep_extremes=True), self.random_state
        counts: dict[Any, Any] = {None: min(signal.shape[1], MAX_SOURCES), "auto": None}
        options = Options(
            num_sources=counts.get(self.n_components, self.n_components),
            rate=self.rate,
            model="instantaneous",
            inference={"passes": 2, "predictions": False, "stream": {"segment": 256}},
            seed=int(seed if isinstance(seed, Integral) else check_random_state(seed).randint(2**31 - 1)),
            ar_order=self.ar_order,
            noise=self.noise,
        )
        stream = cast(Stream, api.begin(signal, options))
        settings, notes, channel = api.describe(signal, stream)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        learned, mixing = (
            cast(InstantaneousSeparator, stream.separator).mixing,
            api.mixing_of(signal, settings, channel),
        )
        assert mixing is not None
        self._sensors, self._scales, self._state = list(signal.sensors), signal.scales, stream.state_dict()
        self.mean_ = np.nansum(X, 0) / np.maximum(np.isfinite(X).sum(0), 1)
        self.noise_variance_ = np.full(X.shape[1], np.nan)
        self.noise_variance_[self._sensors] = learned.noise * signal.scales**2
        self.mixing_, self.components_ = mixing, np.zeros(mixing.T.shape)
        self.components_[:, self._sensors] = learned.demixing / signal.scales
        self._deviations = self._row_by_row(X - self.mean_).std(0)
        self.mixing_, self.components_ = (
            mixing * self._deviations,
            self.components_ / self._deviations[:, None],
        )
        self._n_features_out = mixing.shape[1]
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Separates sensor data.

        Args:
            X: (n_samples, n_features). NaN means missing.

        Returns:
            The sources, (n_samples, n_components).

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self, "components_")
        X = validate_data(self, unmasked(X), dtype=np.float64, ensure_all_finite="allow-nan", reset=False)
        centred = X - self.mean_
        if not self.denoise:
            return self._row_by_row(centred)
        separator, rows = api.restore(self._state), centred[:, self._sensors] / self._scales
        pieces = [
            separator.feed(rows[low : low + api.BLOCK_STEPS]) for low in range(0, len(rows), api.BLOCK_STEPS)
        ]
        return Estimate.join([*pieces, separator.flush()]).dry / self._deviations

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Mixes sources back to the sensors.

        Args:
            X: (n_samples, n_components).

        Returns:
            (n_samples, n_features).

        Raises:
            NotFittedError: Before `fit`.
        """
        check_is_fitted(self, "components_")
        return check_array(unmasked(X), dtype=np.float64) @ self.mixing_.T + self.mean_

    def _row_by_row(self, centred: np.ndarray) -> np.ndarray:
        """A row with gaps gets the posterior mean given its other sensors."""
        sources, kept = np.nan_to_num(centred) @ self.components_.T, self._sensors
        deviations = np.sqrt(self.noise_variance_[kept])
        whitened, rows = self.mixing_[kept] / deviations[:, None], centred[:, kept] / deviations
        for row in np.flatnonzero(np.isnan(rows).any(1)):
            heard = whitened[present := ~np.isnan(rows[row])]
            sources[row] = np.linalg.solve(
                heard.T @ heard + np.eye(heard.shape[1]), rows[row, present] @ heard
            )
        return sources
