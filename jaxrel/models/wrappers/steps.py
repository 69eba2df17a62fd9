"""Covariates as users state them: for each a value, or a path of steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ...data.table import checked_amount
from ...errors import InputError, check_limit


def as_steps(covariates: Mapping[str, Any], from_zero: bool = True) -> tuple[Float[np.ndarray, "steps"], list[dict]]:
    """The times at which any covariate changes, and those that have a value from each."""
    paths = {}
    for name, value in covariates.items():
        path = value if isinstance(value, Mapping) else {0.0: value}
        times = checked_amount(f"the times in the path of {name} (counted from its start, and not dates)", list(path))
        if not len(times) or (from_zero and times.min() > 0):
            raise InputError(f"the path of {name} must begin at 0")
        paths[name] = sorted(zip(times.tolist(), path.values(), strict=True), key=lambda step: step[0])
    starts = np.unique([0.0, *(time for path in paths.values() for time, _ in path)])
    check_limit("changes of covariates in a forecast", len(starts), "Give fewer steps.")
    settings = [
        {name: value for name, path in paths.items() for time, value in path if time <= start} for start in starts
    ]
    return starts, settings
