"""Find a plant's model from a log. docs/logs.md gives the method."""
