"""One reader for each kind of file. To add one, give it a line in ``choice.py``."""
