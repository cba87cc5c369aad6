"""The tables and figures of the four papers, from the public API alone."""
