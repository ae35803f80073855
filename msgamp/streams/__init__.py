"""Frames in a long stream: their shapes, the matched filters, and reporting each frame once."""
