"""The parts of the field trial: nonlinear plants, their ordinary operation, and a watermark."""
