"""Integrated orbit and formation control: sections 4 and 5 of Colangelo et al. (2016)."""
