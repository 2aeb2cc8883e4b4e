"""What the user describes: the plant, its controller, a generator and its limits."""
