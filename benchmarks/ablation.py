"""The averaged predictor without some members of its stack, from the same fit."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import plam
from plam.selection import stack

# The members that each smaller stack goes without.
STACKS = {
    "the posterior alone": {"refit", "marginal", "background"},
    "without the refit of the signals": {"refit"},
    "without the ridge on marginal slopes": {"marginal"},
    "without the ridge on the background's slopes": {"background"},
    "without either ridge": {"marginal", "background"},
}


@contextlib.contextmanager
def recorded() -> Iterator[dict[str, Any]]:
    """Notes what a fit that is made meanwhile has stacked."""
    with (
        mock.patch.object(stack, "stacking_weights", wraps=stack.stacking_weights) as weighing,
        mock.patch.object(stack, "mixed", wraps=stack.mixed) as mixing,
    ):
        yield (seen := {})
    seen["null"], seen["members"] = weighing.call_args.args
    seen["posterior"] = mixing.call_args.args[0]


def predictions(results: plam.PLAMResults, seen: dict[str, Any], new: pd.DataFrame) -> pd.DataFrame:
    """A column for each of `STACKS`, whose members are weighted anew."""
    members, record, columns = seen["members"], results._record, {}
    names = ["posterior", *["refit"] * any(member.terms for member in members), "marginal", "background"]
    for label, absent in STACKS.items():
        kept = np.flatnonzero([name not in absent for name in names[: len(members)]])
        weights = np.zeros(len(members))
        weights[kept] = stack.stacking_weights(seen["null"], [members[place] for place in kept])
        posterior = replace(
            record.model.posterior, average=stack.mixed(seen["posterior"], members[1:], weights)
        )
        smaller = copy.copy(results)
        smaller._record = replace(record, model=replace(record.model, posterior=posterior))
        columns[label] = smaller.predict(new, average=True)
    return pd.DataFrame(columns)
