"""Closed forms, NUTS, calibration, checks and the paper's studies.

The public names are exported by ``calsolve``. Nothing is imported here, so that a plain solve
loads neither NumPyro nor ArviZ.
"""
