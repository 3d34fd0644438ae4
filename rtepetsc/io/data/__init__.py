"""Files of measurements: boundary tables and scans."""
