"""Draw figures with Matplotlib, and save them in the formats that a paper needs."""
