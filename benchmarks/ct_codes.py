"""svmbir, mbirjax and RTK's FDK on an orbit about x2, with their defaults and on two cores. orbits.py runs this.

    python benchmarks/ct_codes.py CODE FOLDER

It needs only NumPy and the code, so another Python may run it. It reads FOLDER/orbit.npz, writes the image with axes
(x1, x2, y) to FOLDER/image.npy, and prints the seconds of the solve alone.
"""

import sys
from pathlib import Path
from time import perf_counter

import numpy as np


def svmbir(p, angles, pitch, offset, cells, cell, folder, **_):
    import svmbir

    start = perf_counter()
    image = svmbir.recon(
        p, angles - np.pi / 2, center_offset=offset, num_rows=cells[2], num_cols=cells[0], delta_channel=pitch,
        delta_pixel=cell, roi_radius=cell * max(cells[0], cells[2]), weight_type="transmission", num_threads=2,
        svmbir_lib_path=str(folder / "matrices"), verbose=0,
    )  # fmt: skip
    return image.transpose(2, 0, 1), perf_counter() - start


def mbirjax(p, angles, pitch, cells, cell, to_source, to_panel, **_):
    import mbirjax

    start = perf_counter()
    model = mbirjax.ConeBeamModel(p.shape, angles, source_detector_dist=to_source + to_panel, source_iso_dist=to_source)
    model.set_params(delta_det_channel=pitch, delta_det_row=pitch, verbose=0)
    model.set_params(delta_voxel=cell, recon_shape=(cells[2], cells[0], cells[1]))
    image = np.asarray(model.recon(p)[0])
    return image.transpose(1, 2, 0)[..., ::-1], perf_counter() - start


def fdk(p, angles, pitch, cells, cell, to_source, to_panel, **_):
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(2)
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in angles:
        geometry.AddProjection(to_source, to_source + to_panel, float(np.degrees(angle)))
    frames, volume = itk.image_from_array(p), itk.image_from_array(np.zeros(cells[::-1], "f"))
    frames.SetSpacing([pitch, pitch, 1.0])
    frames.SetOrigin([*(-pitch * (np.array(p.shape[:0:-1]) - 1) / 2), 0.0])
    volume.SetSpacing([cell] * 3)
    volume.SetOrigin([-cell * (n - 1) / 2 for n in cells])
    fdk = RTK.FDKConeBeamReconstructionFilter[type(volume)].New()
    fdk.SetInput(0, volume)
    fdk.SetInput(1, frames)
    fdk.SetGeometry(geometry)
    start = perf_counter()
    fdk.Update()
    return itk.array_from_image(fdk.GetOutput()).T[..., ::-1], perf_counter() - start


if __name__ == "__main__":
    code, folder = {each.__name__: each for each in (svmbir, mbirjax, fdk)}[sys.argv[1]], Path(sys.argv[2])
    given = {name: value if value.ndim else value.item() for name, value in np.load(folder / "orbit.npz").items()}
    image, seconds = code(**given | {"cells": given["cells"].tolist(), "folder": folder})
    np.save(folder / "image.npy", image)
    print(seconds)
