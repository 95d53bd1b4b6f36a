"""Fits by least squares: `curve_fit`, `least_squares`, and fits with shared parameters."""
