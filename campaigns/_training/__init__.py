"""Draws for training learned detectors."""
