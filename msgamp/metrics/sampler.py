"""Whether a sampler's chains agree; `msgamp.algorithms.gibbs` defines the quantities."""

from __future__ import annotations

from typing import Any

from msgamp.estimates import Estimate
from msgamp.metrics.registry import ON_REQUEST, Metric, measures
from msgamp.models.draw import Draw


@measures(
    Metric(
        "chain_disagreement",
        "Fraction of the variance that lies between the chains",
        "ratio",
        ("variance_between_chains", "variance_of_chains"),
        given=ON_REQUEST,
        reserved=False,
    )
)
def chain_variances(truth: Draw, estimate: Estimate) -> dict[str, Any]:
    """Return B and B + W. Both are 0 for an estimator that has no chains, whose result is then undefined."""
    between = estimate.extras.get("between_chains", 0.0)
    within = estimate.extras.get("within_chains", 0.0)
    return {"variance_between_chains": between, "variance_of_chains": between + within}
