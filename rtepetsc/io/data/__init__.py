"""Files of measurements: boundary tables and scans."""

from typing import Any

from ...measurement.scan import Scan

Contents = dict[str, Any]
"""What a file holds, under the names of the fields of `Data` or of `Scan`."""

NEWEST_VERSION = 4
"""Version 2 adds scans and `turn`, and 4 a scan's `parallel` and `angles`. No data file has version 3."""


def version_of(scan: Scan) -> int:
    """The oldest version that holds the scan. So an older release reads what it can, and refuses the rest."""
    return 4 if scan.parallel or scan.angles is not None else 2
