"""How far to trust a result: its misfit to the data."""

import numpy as np

from ..runtime.progress import Progress
from ..transport.physical import Physical
from .evidence import Look
from .misfit import SHOT, without_offsets


def judge(look: Look, progress: Progress) -> None:
    """Records the misfit of the final image, and warns if it is too large. Collective.

    Besides the noise, the limit allows for the size of the cells a share of the signal, the empty medium's misfit.
    """
    evidence, sums = look.evidence, []
    sources: list[float] = []
    views = zip(evidence.views, evidence.terms, look.residuals, evidence.empties, strict=True)
    for view, (rays, _), residual, empty in views:
        live, slabs = rays.weight > 0, rays.slabs
        shadow = (rays.value - (0 if rays.relative else empty)) * live
        variance = live * (1 / rays.weight.clip(1e-30) + (2 * rays.gain) ** 2 + rays.power**2)
        parts = live, residual**2, without_offsets(rays, residual) ** 2, shadow**2, variance
        own = np.zeros((len(parts), slabs.shape[1]))
        own[:, slabs.box[1]] = [part.sum(axis=SHOT, dtype=float) for part in parts]
        sums.append(slabs.comm.allreduce(own))
        sources += view.sources.tolist() if len(view.sources) == slabs.shape[1] else range(slabs.shape[1])
    by_shot = np.hstack(sums)
    rms, shape, signal, noise = np.sqrt(by_shot[1:].sum(axis=1) / by_shot[0].sum()).tolist()
    cells = min(np.array(evidence.views[0].case.cells)[[0, -1]])
    limit = 3 * noise + 1e-3 + signal * (0.4 / cells if "second_stage" in progress.record else 2.5 / cells + 0.03)
    progress.record["misfit"] = {
        "rms": rms,
        "rms_without_gains": shape,
        "by_source": np.sqrt(by_shot[1] / by_shot[0].clip(1)).tolist(),
        "sources": sources,
        "noise": noise,
        "signal": signal,
        "limit": limit,
    }
    progress.say(f"misfit of a forward solve: {rms:.1e} in ln u, against noise of {noise:.1e}")
    if ratios := [model.ratio(look.image) for _, model in evidence.terms if isinstance(model, Physical)]:
        progress.record["scattered_to_direct"] = ratio = float(np.mean(ratios))
        progress.say(f"behind the prism, the scattered light is {ratio:.3g} times the direct")
    if rms > limit:
        progress.warn(
            f"the result does not explain the data: the misfit is {rms:.1e} in ln u, where noise and the grid account "
            f"for {limit:.1e} at most. Check mu_s, the kernel, the source strength and the axes"
        )
