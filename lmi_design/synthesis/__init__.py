"""Finding a generator: the LMI iteration, the closed form and the baselines."""
