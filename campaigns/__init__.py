"""Monte Carlo campaigns: a grid of cells, run in batches on Ray and recorded in MLflow."""

from campaigns import _offline  # noqa: F401 (must come before any import of Ray or MLflow)
from campaigns._api import run_campaign, training_batches
from campaigns._errors import CampaignError, ConfigError, exit_status

__all__ = ["CampaignError", "ConfigError", "exit_status", "run_campaign", "training_batches"]
