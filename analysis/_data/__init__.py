"""Read cells and their per-trial tables from MLflow, and group the cells into curves and views."""
