import os

from hypothesis import settings

# Tests run side by side, and none may pick up the developer's own cluster or tracking server.
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ.pop("RAY_ADDRESS", None)
os.environ.pop("MLFLOW_TRACKING_URI", None)

import campaigns  # noqa: F401 (keeps Ray and MLflow from calling out)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")
