"""Files of measurements: boundary tables and scans."""

from typing import Any

Contents = dict[str, Any]
"""What a file holds, under the names of the fields of `Data` or of `Scan`."""

NEWEST_VERSION = 2
"""Version 2 adds scans and `turn`. A table at turn 0 is still written as version 1."""
