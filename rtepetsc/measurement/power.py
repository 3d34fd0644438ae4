"""The power of each shot, as an offset to its readings in ln u. Arrays are (rows, shots, columns)."""

from dataclasses import dataclass

import numpy as np

from ..experiment.geometry import Array
from .robust import by_detector, differences, median, rms, spread

SHORT = 0.26
"""Rays that cross less of the prism's depth than this show the power, if they agree with each other."""
FEWEST = 4
"""So many such rays are needed in a shot."""
LEAST = 1e-3
"""Smaller changes of power are left alone: exact data of a model have them."""
GROUPS = 6
"""Jitter is what so many parts of the detector have in common."""
TREND = 4
"""The highest degree of the polynomial in the source's place that is put down to the object, not to the power."""


@dataclass(frozen=True, eq=False)
class Power:
    """`offsets`, one for each shot, are to be subtracted. Errors of size `unknown` are left."""

    offsets: Array
    unknown: float = 0.0


def shot_power(w: Array, along: Array, paths: Array, noise: float, slack: float) -> Power:
    """All zeros, unless there is evidence. See Sheet for `paths` and `slack`."""
    table = by_detector(w)
    chain = np.append(0.0, np.cumsum(np.nan_to_num(median(np.diff(table, axis=1)))))
    for longest in (0.0, SHORT):
        clear = np.where(paths <= longest, w, np.nan)
        if np.mean(np.isfinite(clear).sum(axis=(0, 2)) >= FEWEST) > 0.5:
            if found := _from_clear_rays(by_detector(clear), along, chain, noise, slack):
                return found
            break
    offsets = _without_trend(chain, along) if _jitters(table, along) else np.zeros(len(along))
    excess = _excess(np.where(np.isnan(paths), np.nan, w - offsets[:, None]), noise, slack)
    return Power(offsets + excess, rms(offsets + excess))


def hidden_power(clipped: Array, live: Array, noise: float, shots: int) -> Power:
    """Where most readings are clipped well above the blank, the power is at least that, and may be far more."""
    least = float(median(clipped.ravel()))
    if np.isfinite(clipped).sum() > np.isfinite(live).sum() and least > 5 * noise + 10 * LEAST:
        return Power(np.full(shots, least), 1.0)
    return Power(np.zeros(shots))


def _from_clear_rays(clear: Array, along: Array, chain: Array, noise: float, slack: float) -> Power | None:
    """Their median in each shot, if it is further from 0 than noise and their disagreement can explain."""
    count = np.isfinite(clear).sum(axis=0)
    known, level = count >= FEWEST, median(clear)
    scatter = rms(np.array([spread(shot, 0.7) for shot in (clear - level).T[known]]))
    noise = min(spread(np.diff(clear - level, axis=1)) / np.sqrt(2), scatter) or min(noise, scatter)
    uneven, error = np.sqrt(scatter**2 - noise**2), 1.25 * noise * rms(count[known] ** -0.5)
    if rms(level[known]) <= 3 * uneven + max(3 * error, noise / 2) + LEAST + slack:
        return None
    unknown = float(np.hypot(error, uneven if uneven > noise / 2 else 0.0)) + slack
    offsets = chain + np.interp(along, along[known], (level - chain)[known])
    return Power(offsets, unknown if unknown > noise / 10 and unknown > LEAST / 10 else 0.0)


def _jitters(table: Array, along: Array) -> bool:
    """Whether high differences from shot to shot are alike all over the detector."""
    if len(table) < 2 * GROUPS or len(along) < 5:
        return False
    rough = differences(table, along, 7 if len(along) > 10 else 4)
    parts = np.array([median(part) for part in np.array_split(rough, GROUPS)])
    common = median(parts)
    return rms(common) > 4 * rms(median(abs(parts - common))) + LEAST


def _without_trend(chain: Array, along: Array) -> Array:
    """The chain less the polynomial that Schwarz's criterion picks."""
    count = len(along)
    degrees = range(min(TREND, count // 4) + 1)
    rests = [chain - np.polynomial.Legendre.fit(along, chain, degree)(along) for degree in degrees]
    return rests[int(np.argmin([rms(rest) * count ** (degree / 2 / count) for degree, rest in enumerate(rests)]))]


def _excess(w: Array, noise: float, slack: float) -> float:
    """By how much the brightest tenth of the readings pass the blank, which no absorber explains."""
    live = w[np.isfinite(w)]
    top = float(np.quantile(live, 0.9)) if live.size else 0.0
    across = spread(np.diff(w, axis=2)) / np.sqrt(2)
    return top - 1.28 * noise if top > 5 * max(noise, across) + 10 * LEAST + slack else 0.0
