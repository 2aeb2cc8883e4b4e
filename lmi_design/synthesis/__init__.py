"""Finding a detector: the LMI iteration, the closed form and the baselines."""
