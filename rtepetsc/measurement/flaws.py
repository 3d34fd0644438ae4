"""Finds what is wrong with a sheet of counts, and how noisy the rest is. The same for scans and tables."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..errors import require
from ..experiment.geometry import Array
from .findings import Findings
from .noise_law import NoiseLaw, noise_law, read_noise
from .power import Power, hidden_power, shot_power
from .robust import by_detector, differences, mean, median, spread
from .sheet import Sheet
from .spikes import PERSISTENT, lone_readings, odd_detectors

NOISY = 3e-4
"""Data are noisy if even their smoothest fifth is this rough in ln u. Only then is a repeated value suspect."""
FLICKER = 3.0
"""A count whose noise is smaller than this may repeat by chance."""
PILE = 8
"""So many readings at the largest value, and three times those at the next, show that it is a limit."""
FAILED = 10.0
"""A shot has failed if it is so many times darker than is usual, or its blank is."""
DARK = 3.0
"""A reading within so many times the read noise has no light."""
BOUND = 0.5
"""The variance in ln u of the bound that a starved reading sets: a count of 0 allows a mean of 1 or 2."""


@dataclass(frozen=True, eq=False)
class Screened:
    """On a sheet's rows: ln(light / blank) less the shot's power, NaN where absent or flawed, and its variance.

    `law` is None, and the variance uniform, if the data show no noise. `floor` is the light of `starved` readings.
    """

    value: Array
    variance: Array
    starved: Array
    floor: float
    law: NoiseLaw | None
    power: Power
    findings: Findings


def screen(sheet: Sheet) -> Screened:
    """Collective. Each step leaves out what it finds, so that the next is not misled."""
    found, light = Findings(sheet), sheet.counts - sheet.dark
    constant = np.fmax.reduce(sheet.counts, axis=1) == np.fmin.reduce(sheet.counts, axis=1)
    constant &= np.isfinite(sheet.counts).sum(axis=1) >= 5
    read = read_noise(sheet.sample(np.where(constant[:, None], np.nan, light)))
    counts = sheet.sample(sheet.counts)
    whole = bool(np.all(counts == np.rint(counts), where=np.isfinite(counts)))
    least = sheet.whole(np.min(light, axis=(1, 2), where=light > 0, initial=np.inf)).min()
    floor = float(max(0.5 if whole else least / 2, DARK * read))
    dark, unlit = light < floor, sheet.blank < (floor if sheet.measured else 0)
    light = np.maximum(light, floor)
    blank = np.broadcast_to(np.maximum(sheet.blank, floor if sheet.measured else 0), light.shape)
    with np.errstate(divide="ignore"):
        w = np.log(light / blank)

    found.shots("failed shots", _failed_shots(sheet, light, blank), w)
    for kind, useless in (("dead", unlit), ("saturated", np.isposinf(sheet.blank))):
        if sheet.whole(np.broadcast_to(useless, w.shape).any(axis=(1, 2))).any():
            found.detectors(kind, np.broadcast_to(useless, w.shape).mean(axis=1) >= PERSISTENT, w)
            found.readings(f"{kind} readings of the flat or reference", useless, w)
    clipped = _clipped(sheet, np.where(dark, np.nan, w), counts, whole)
    _lifeless(sheet, found, w, light < 30 * floor, dark, clipped)
    glare = sheet.sample(np.where(clipped, w, np.nan))
    found.readings("saturated readings", clipped, w)
    noise, noisy = _roughness(sheet, np.where(dark, np.nan, w))
    if noisy:
        nominal = (abs(w) < 1e-6).any(axis=1) & (not sheet.measured)
        too_faint = (dark | (whole & (noise * light < FLICKER))).any(axis=1)
        found.detectors("stuck", constant & ~nominal & ~too_faint, w)
        found.shots("repeated frames", _repeated(counts, sheet.sample(np.isfinite(w) & ~dark)), w)

    lit = sheet.sample(np.where(dark, np.nan, w))
    live = np.isfinite(lit).any(axis=(0, 2))
    require(live.sum() >= 3, f"fewer than 3 shots have readings that can be used{found.summary()}")
    part = shot_power(
        lit[:, live] - sheet.air, sheet.along[live], sheet.paths(sheet.sampled)[:, live], noise, sheet.slack
    )
    part = part if part.offsets.any() else hidden_power(glare, lit, noise, live.sum())
    power = Power(np.zeros(len(live)), part.unknown)
    power.offsets[live] = part.offsets
    w -= power.offsets[:, None].astype(w.dtype)

    lit = (lit - power.offsets[:, None])[:, live]
    law, variance = _variance(sheet, lit, light, blank, live, max(read**2, whole / 12), sheet.photons or whole)
    if law is None or not (noisy or sheet.photons):
        law = NoiseLaw(noise**2, 0.0, 1 / 12) if whole else None
        variance = np.full_like(w, noise**2) if law is None else law(light)
    _spikes(sheet, found, w, np.where(dark, np.nan, np.sqrt(variance)), blank, constant)
    starved = dark & np.isfinite(w)
    found.readings("starved readings", starved)
    found.power(power)
    variance[starved] = BOUND
    return Screened(w, variance, starved, floor, law, power, found)


def _failed_shots(sheet: Sheet, light: Array, blank: Array) -> Array:
    """Compares each reading with its detector's upper quartile, so that the shape of the beam does not matter."""
    failed = np.zeros(light.shape[1], dtype=bool)
    for values in (light, blank):
        table = by_detector(sheet.sample(values))
        if len(table):
            count = np.isfinite(table).sum(axis=1, keepdims=True)
            usual = np.take_along_axis(np.sort(table, axis=1), 3 * count // 4, axis=1)
            with np.errstate(invalid="ignore"):
                failed |= mean(np.minimum(table / usual, 1), axis=0) < 1 / FAILED
    return failed


def _roughness(sheet: Sheet, w: Array) -> tuple[float, bool]:
    """The noise as differences along the shots show it, whatever their power, and whether it is more than rounding."""
    table = by_detector(sheet.sample(w))
    live = np.isfinite(table).any(axis=0)
    if live.sum() < 3:
        return 0.0, False
    rough = differences(table[:, live], sheet.along[live], 5)
    rough -= median(rough)
    return spread(rough), spread(rough, 0.2) > NOISY


def _clipped(sheet: Sheet, w: Array, counts: Array, whole: bool) -> Array:
    """The readings at the detector's limit, which is given, or else shows as a pile at the largest value."""
    top = sheet.whole(np.fmax.reduce(sheet.counts, axis=(1, 2), initial=-np.inf)).max()
    if top >= sheet.saturation or np.isnan(sheet.saturation):
        return sheet.counts >= sheet.saturation
    at_top, blank = sheet.counts == top, sheet.sample(sheet.blank)
    next_below = np.max(counts, where=counts < top, initial=-np.inf)
    piled = (counts == top).sum() >= max(PILE, 3 * (counts == next_below).sum())
    all_bits = whole and top >= 255 and int(top) & int(top + 1) == 0
    plateau = np.allclose(blank[np.isfinite(blank)], top - np.median(sheet.sample(np.asarray(sheet.dark))), rtol=1e-5)
    if not piled or not (all_bits or (not plateau and _roughness(sheet, np.where(at_top, np.nan, w))[1])):
        return np.zeros_like(at_top)
    return at_top | (
        (sheet.blank + sheet.dark >= top) & (sheet.blank + sheet.dark <= top * (1 + 1e-6)) & sheet.measured
    )


def _lifeless(sheet: Sheet, found: Findings, w: Array, dim: Array, dark: Array, clipped: Array) -> None:
    """Patches that are always dark, or always clipped, while the detectors around them never come near to it.

    The shadow of an opaque thing moves, and a glare fades, so those have a rim that is so in some of the shots.
    """
    live = np.isfinite(w)
    count = sheet.whole(live.sum(axis=1))
    for kind, extreme, near, share in (("dead", dark, dim, PERSISTENT), ("stuck", clipped, clipped, 1.0)):
        always = (sheet.whole((extreme & live).sum(axis=1)) >= share * count) & (count > 0)
        if always.any():
            labels, patches = ndimage.label(always)
            rims = np.where(always | (count == 0), 0, ndimage.maximum_filter(labels, 3))
            sometimes = sheet.whole((near & live).sum(axis=1)) >= 2
            votes = np.bincount(rims.ravel(), 1 - 2.0 * sometimes.ravel(), patches + 1)
            found.detectors(kind, (always & (votes[labels] > 0))[sheet.numbers], w)


def _repeated(counts: Array, live: Array) -> Array:
    """The shots that hold the very counts of the one before."""
    both = live[:, 1:] & live[:, :-1]
    return np.append(False, ((np.diff(counts, axis=1) == 0) & both).sum(axis=(0, 2)) > 0.95 * both.sum(axis=(0, 2)) + 4)


def _variance(
    sheet: Sheet, w: Array, light: Array, blank: Array, live: Array, read: float, photons: bool
) -> tuple[NoiseLaw | None, Array]:
    """The law of the light's noise, and the variance of each reading, with that of a blank for each shot."""
    along, known = sheet.along[live], read / light**2
    if sheet.blank.shape[1] > 1:
        sample = np.where(np.isnan(w), np.nan, sheet.sample(blank)[:, live])
        steps = np.cumsum(np.nan_to_num(median(np.diff(by_detector(np.log(sample)), axis=1))))
        steady = np.log(sample) - np.append(0.0, steps)[:, None]
        own = noise_law(steady, sample, along, np.zeros(w.shape), photons)
        whole = spread(differences(w, along, 5))  # the blank's noise is a part of this; the detectors' gains are not
        if (
            own is not None
            and max(spread(differences(steady, along, 5)), float(np.nanmedian(own(sample)) ** 0.5)) < whole
        ):
            known += own(blank)
    law = noise_law(w, sheet.sample(light)[:, live], along, sheet.sample(known)[:, live], photons)
    return law, known if law is None else known + law(light)


def _spikes(sheet: Sheet, found: Findings, w: Array, sigma: Array, blank: Array, constant: Array) -> None:
    at, height = lone_readings(w, sigma, np.log(np.where(np.isnan(w), np.nan, blank)), sheet.along)
    for kind, chosen in (("hot readings", height > 0), ("dropped readings", height < 0)):
        mask = np.zeros(w.shape, dtype=bool)
        mask[tuple(index[chosen] for index in at)] = True
        found.readings(kind, mask, w)
    least = float(median(sheet.sample(sigma).ravel())) / np.sqrt(w.shape[1])
    hot, weak = odd_detectors(w, sheet.whole(mean(w, axis=1)), sheet.numbers, sheet.drift_axis, constant, least)
    for kind, mask in (("stuck", (hot | weak) & constant), ("hot", hot), ("weak", weak)):
        found.detectors(kind, mask, w)
