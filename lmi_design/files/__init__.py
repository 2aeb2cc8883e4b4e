"""Reading plants, and saving and loading designs."""
