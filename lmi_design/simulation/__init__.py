"""Running a loop many times, with and without a replay."""
