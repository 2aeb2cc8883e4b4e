"""Decide which variable of a file plays which part of the plant, or refuse to guess."""
