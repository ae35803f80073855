"""Choose the figures and tables of a report, and write them as one HTML page."""
