"""Designs against partial replays and for a disk margin, by a sequence of convex programs."""
