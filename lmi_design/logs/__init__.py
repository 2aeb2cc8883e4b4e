"""Recordings of a loop: reading them, fitting the noise to them, and checking a rule on them."""
