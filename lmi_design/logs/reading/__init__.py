"""Read a log: a reader for each format gives a table, whose rows are then placed in time."""
