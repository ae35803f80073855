"""What `campaigns.replay` writes of one trial."""
