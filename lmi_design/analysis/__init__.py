"""The analysis of any generator. It does not import synthesis, so it can judge each method."""
