"""Compare cells: paired differences, the best algorithm, costs, and the claims of the MSGAMP paper."""
