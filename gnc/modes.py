"""The values of every GNC unit's `mode` output."""

POINTING, CALIBRATION, SCIENCE = 0, 1, 2
