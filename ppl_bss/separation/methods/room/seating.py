"""The seats as a run carries them: their shares of each segment, their shifts, and newcomers."""

from dataclasses import dataclass

import numpy as np

from ppl_bss.dsp import mixture
from ppl_bss.separation.methods.room import voices
from ppl_bss.separation.methods.room.seats import Points, likeness_of_direction

_PRIOR_POINTS = 60
"""What is known of a seat counts as much as this many new points in a bin: a few seconds of speech."""
_WEIGHT_ROUNDS = 20
"""With two microphones the classes overlap, and the weight of a silent seat falls slowly."""
NEWCOMER_ROUNDS = 6
_NEWCOMER_GAIN = 0.15
"""A further seat must add this share to the log likelihood of two seconds. Chance adds half that."""
_SHIFT_LIKENESS = 0.2
"""This far from unrelated towards identical, a new direction is taken for a known seat's; twice as far while
a talker is still awaited."""
_PRESENT_SHARE = 0.12
"""A seat with this share of the latest second is still in use."""


@dataclass
class Seating:
    """The seats, with the noise as a last class.

    Attributes:
        shapes: (bins, seats + 1, sensors, sensors), as in `dsp.mixture`.
        owners: The output of each seat; -1 for a talker who has none.
        taken: Whether anybody has been heard from each.
        floor: (bins, 1), the power of the noise.
        usual: The mean reliability of a frame with speech in it.
    """

    shapes: np.ndarray
    owners: list[int]
    taken: list[bool]
    voices: np.ndarray
    floor: np.ndarray
    usual: float

    def weigh(self, points: Points, bins: slice) -> mixture.Mixture:
        """The frames' weights under the present shapes, from `points`, which hold only the `bins`."""
        allowed = np.array([*self.taken, True], np.float32)[:, None]
        density, _ = mixture.densities(points.directions, self.shapes[bins])
        weights = mixture.fit_weights(density, points.reliability, allowed, _WEIGHT_ROUNDS)
        return mixture.posterior(self.shapes[bins], weights, density, points.reliability)

    def shares(self, points: Points, weighed: mixture.Mixture) -> np.ndarray:
        """Each seat's share of each frame, (seats, frames). In a nearly silent frame all are small."""
        return points.activity(weighed) / np.maximum(points.reliability.mean(0), self.usual)

    def newcomer(self, points: Points, known: mixture.Mixture) -> mixture.Mixture | None:
        """A fit with one more seat, before the noise, if the `known` ones explain `points` poorly."""
        density, _ = mixture.densities(points.directions, known.shapes)
        allowed = np.array([*self.taken, True, True], np.float32)[:, None]
        # The new seat starts from what the noise holds, and a little of everything.
        masks = np.insert(known.masks, -1, known.masks[:, -1] + 0.05, 1)
        inverse_form = np.ones((1, 1, 1), np.float32)
        for _ in range(NEWCOMER_ROUNDS):
            weighted = masks[:, -2:-1] * inverse_form * points.reliability[:, None]
            shape = mixture.normalised(mixture.scatter(points.directions, weighted), 1e-3)
            own, inverse_form = mixture.densities(points.directions, shape)
            weights = allowed * mixture.frame_weights(masks, points.reliability)
            shapes = np.insert(known.shapes, -1, shape[:, 0], 1)
            found = mixture.posterior(
                shapes, weights, np.insert(density, -1, own[:, 0], 1), points.reliability
            )
            masks = found.masks
        loud = points.activity(found)[-1].mean() > _PRESENT_SHARE * self.usual
        gain = found.log_likelihood - known.log_likelihood
        return found if loud and gain > _NEWCOMER_GAIN * found.log_likelihood else None

    def shifted(self, found: mixture.Mixture) -> int | None:
        """The known seat, if any, of which the newcomer in `found` is only a shift or a better view."""
        alike = likeness_of_direction(found.shapes)[-1, :-1] * self.taken
        sensors = found.shapes.shape[-1]
        # Unrelated directions have a likeness of one over the number of sensors.
        share = _SHIFT_LIKENESS * (1 if all(self.taken) else 2)
        return int(alike.argmax()) if alike.max() > 1 / sensors + share * (1 - 1 / sensors) else None

    def successor(self, points: Points, found: mixture.Mixture, voice: np.ndarray) -> tuple[int, bool] | None:
        """The seat that a newcomer with this `voice` takes over, and whether that is sure.

        It is a vacant seat, or else that of the silent talker who sounds most alike. None if all are
        speaking.
        """
        if not all(self.taken):
            return self.taken.index(False), True
        latest = points.activity(found)[:, -max(round(points.rate), 1) :].sum(1)
        silent = np.flatnonzero(latest[:-1] < _PRESENT_SHARE * latest.sum())
        alike = sorted((voices.likeness(self.voices[seat], voice), int(seat)) for seat in silent)
        if not alike:
            return None
        return alike[-1][1], voices.is_sure(alike[-1][0], alike[-1][0] - (alike[-2][0] if alike[1:] else 0))


def adapted(
    points: Points, shapes: np.ndarray, weights: np.ndarray, rounds: int, *, newcomer: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The masks of `points` under the frames' `weights`, and the seats' shapes moved towards those points.

    With `newcomer`, nothing is known yet of the last seat.
    """
    prior = _PRIOR_POINTS * shapes
    if newcomer:
        prior[:, -2] *= 1e-3
    for done in range(rounds + 1):
        density, inverse_form = mixture.densities(points.directions, shapes)
        masks, _ = mixture.responsibilities(density, weights)
        if done < rounds:
            weighted = masks * points.reliability[:, None]
            scatter = mixture.normalised(mixture.scatter(points.directions, weighted * inverse_form))
            moved = mixture.normalised(prior + weighted.sum(2)[..., None, None] * scatter, 0)
            shapes = np.concatenate([moved[:, :-1], shapes[:, -1:]], 1)
    return masks, shapes
