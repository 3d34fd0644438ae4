"""Files in and out: cases, data, results and checkpoints."""
