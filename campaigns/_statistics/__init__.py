"""Statistics of a running cell: sums over its trials, the results that follow from them, and the decision to stop."""
