"""Running a design on real measurements."""
