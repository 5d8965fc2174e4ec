"""Gravity: the Earth's spherical harmonics, the Sun and the Moon, and the solid tides."""
