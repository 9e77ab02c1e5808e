"""A chain that is given as implied vols, in a long table or a matrix."""
