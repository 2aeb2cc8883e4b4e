"""Each file format as a tree of named variables. Nothing here knows what a plant is."""
