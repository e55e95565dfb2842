"""From formula text to design matrices. The only layer that touches formulaic."""
