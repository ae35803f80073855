"""The execution of a campaign: the driver hands batches of trials to workers, and stores and counts their results."""
