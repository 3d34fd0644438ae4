"""cluster-compare.py RESULT REFERENCE RANKS [full]: fails unless that many ranks gave the image of one.

With `full`, the result must also come from two views, with the first stage on the whole grid.
"""

import sys

import numpy as np

import rtepetsc

TOLERANCE = 1e-3


def require(holds: bool, failure: str) -> None:
    if not holds:
        sys.exit(f"FAILED: {failure}")


def main(folder: str, reference_folder: str, ranks: str, start: str = "") -> None:
    result, reference = rtepetsc.load_result(folder), rtepetsc.load_result(reference_folder)
    for summary, wanted in (result.summary, int(ranks)), (reference.summary, 1):
        require(summary["ranks"] == wanted, f"a result is from {summary['ranks']} ranks, not {wanted}")
        require(summary["converged"], f"the solve on {wanted} ranks did not converge")
    if start == "full":
        cells = result.summary["start_cells"]
        require(cells == result.summary["grid"]["cells"], f"the first stage had only {cells} cells")
        print(f"  the first stage had all {' x '.join(map(str, cells))} cells")
        for summary in result.summary, reference.summary:
            views = len(summary["data"].get("views", [summary["data"]]))
            require(views == 2, f"the solve on {summary['ranks']} ranks had {views} views, not 2")
        print("  it had two views")
    for name in "mu_a_convexification", "mu_a":
        image = reference.gather(name)
        difference = np.linalg.norm(result.gather(name) - image) / np.linalg.norm(image)
        print(f"  {name} from {ranks} ranks differs from that of one by {difference:.1e}", flush=True)
        require(bool(difference <= TOLERANCE), f"that is not within {TOLERANCE:g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
