"""Files and frames as people save them, turned into checked values."""
