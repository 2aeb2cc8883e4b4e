"""The monitor as code for other machines: C99, and a MATLAB function."""
