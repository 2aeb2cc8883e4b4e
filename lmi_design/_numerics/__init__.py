"""Checked linear algebra, Riccati equations, frequency responses and level sets."""
