"""From a log to a running loop: identify, fit, check, calibrate and commission."""
