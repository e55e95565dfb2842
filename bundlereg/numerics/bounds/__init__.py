"""The criterion of Gandhi, Lu and Shi (2023), its cells and its minimisers."""
