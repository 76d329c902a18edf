"""FIF and the other formats that MNE-Python reads, and conversions to and from its objects."""
