"""A design and its simulations, as tables and as a page."""
