"""From a log to a calibrated design, in one call."""
