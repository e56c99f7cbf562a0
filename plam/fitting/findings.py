"""What a user should be told about a fit: warnings, and advice for the summary."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from plam._typing import BoolArray, FloatArray, IntArray
from plam.design import Design
from plam.design.numbering import is_pair, members_of
from plam.exceptions import ConvergenceWarning, DataWarning, PlamWarning, SeparationWarning
from plam.families import FAMILIES, robust_scale
from plam.families.outcomes import sort_key
from plam.families.robust import median
from plam.fitting.model import Model
from plam.fitting.row_checks import far_values, repeated_rows, serial_correlation
from plam.posterior.chain import SETTLED_ERROR
from plam.posterior.signals import LIKELY
from plam.posterior.summaries import Posterior
from plam.regression import Fit
from plam.regression.problem import Rows
from plam.regression.separation import columns_separate, ordinary_codes, pure_levels
from plam.runtime import limits
from plam.runtime.threads import blas_limit
from plam.runtime.wording import as_term, count, listing, quote
from plam.selection.pair_search import strong_pair
from plam.selection.pilot import Pilot
from plam.selection.stage import Selected

# A lack of fit this significant is worth a larger basis.
_LACK_OF_FIT_ALPHA = 1e-4
# The background is worth a note when it is this probable, and has this share of the fit's variance.
_SURE_BACKGROUND, _MUCH_DIFFUSE = 0.9, 0.25
# Dropping this share of the rows for nothing is worth a note.
_MUCH_DROPPED = 0.1
# With this share of its cells filled, a column's correlation with its exact copy is down to about 0.75.
_MUCH_IMPUTED = 0.25
# With this share of the plausible columns' probability outside the shortlist, a set may overclaim by as much.
_MUCH_UNLISTED = 0.1
# Predictions for a typical group that miss the total by this share are worth a note.
_MUCH_OF_TOTAL = 0.05
# Any column can part so few rows from the rest.
_RARE_CLASS = 2
_TIME = re.compile(r"time|surv|days|months|years|duration|follow", re.IGNORECASE)
_STATUS = re.compile(r"event|^status|vital|censor|death|dead|died", re.IGNORECASE)
_CONTROL = re.compile(r"\b(controls?|ctrl|ctl|healthy|normal|unaffected)\b|^neg(ative)?$", re.IGNORECASE)


def leaks(design: Design, leaders: IntArray) -> list[str]:
    """A warning for the ordinary terms and leading candidates that are the response in other units."""
    leaders = leaders[~is_pair(leaders)][:20]
    labels = [
        *design.candidates.labels[leaders],
        *(name for term in design.fixed_terms for name in term.names),
    ]
    y = design.response if design.classes is None else 1.0 * design.classes.of_rows(design.response)
    response = _standardised(sort_key(y))
    columns, scale = (
        map(_standardised, [*design.candidates.take(leaders).T, *design.fixed.T[1:]]),
        1 / (1 + np.abs(response)),
    )
    copies = [
        label
        for label, x in zip(labels, columns, strict=True)
        if min(np.abs(x - response) @ scale, np.abs(x + response) @ scale) < 1e-5 * len(x)
    ]
    if not copies:
        return []
    return [
        f"Column {listing(copies)} copies the response {design.response_name!r}, up to shift and scale, "
        "and hides every other effect. Leave it out, with '- name' in the formula."
    ]


def _standardised(x: FloatArray) -> FloatArray:
    """Scaled by its typical rows: one huge value in both would make any two columns correlate."""
    x = np.array(x)
    x -= median(x)
    return x / robust_scale(np.abs(x))


def alerts(design: Design, model: Model) -> list[tuple[str, type[PlamWarning]]]:
    """What is worth a warning, each with its class."""
    family, estimate = FAMILIES[model.options.family], model.estimate
    found: list[tuple[str, type[PlamWarning]]] = [
        (message, DataWarning) for message in leaks(design, model.positions[model.active])
    ]
    found += [(message, DataWarning) for message in _data_warnings(design, model)]
    of_levels, is_pure = _pure_levels(design, model)
    # Events cannot be softened, so among them a level without any is itself a separation.
    is_separated = estimate.separated and not (
        design.survival is not None and is_pure.any() and not _separates_rows(design, model, ~is_pure)
    )
    if not is_separated:
        found += [(message, SeparationWarning) for message in of_levels]
    if rare := _rare_classes(design):  # which are all but bound to be separated
        found.append((rare, DataWarning))
    elif is_separated:
        message = (
            f"The terms separate {family.labels.separated} perfectly, so the likelihood has no finite "
            "maximum. A weak ridge keeps the estimates finite; their sizes and p-values mean little."
        )
        if model.posterior is not None and model.posterior.error > SETTLED_ERROR:
            message += f" The probabilities are uncertain by {model.posterior.error:.2f}."
        found.append((message, SeparationWarning))
    elif cause := family.convergence_warning(design.response, design.offset, design.response_name):
        found.append((cause, ConvergenceWarning))
    elif not estimate.converged:
        found.append((_unconverged(model), ConvergenceWarning))
    if model.posterior is not None:
        messages = _sampling_warnings(model.posterior, is_separated)
        found += [(message, ConvergenceWarning) for message in messages]
    return found


def _unconverged(model: Model) -> str:
    cause = (
        "Groups that nearly all have one value of the response throughout are the usual cause. If it is a "
        "trait of the group, give each group one value: the model is then fitted to the groups' means."
        if model.grouping is not None and model.grouping.variance > 0 and model.options.tuning.lambdas is None
        else "Nearly collinear columns with very small lambdas are the usual cause: keep fewer columns, or "
        "give larger lambdas."
    )
    return f"The fit did not converge, so its coefficients are approximate. {cause}"


def _rare_classes(design: Design) -> str | None:
    if design.classes is None:
        return None
    counts = np.bincount(design.classes.of_rows(design.response))
    if not design.family.are_sampling_weights(design.response, design.offset, design.weights):
        counts = np.bincount(design.classes.of_rows(design.response), np.maximum(design.weights, 1.0))
    if not (rare := [design.classes.labels[k] for k in np.flatnonzero(counts <= _RARE_CLASS)]):
        return None
    return (
        f"Class {listing(rare)} of {design.response_name!r} has only one or two rows, too few to learn what "
        "marks it. Its probabilities are finite but mean little. Merge it with another class, or drop "
        "its rows."
    )


def _sampling_warnings(posterior: Posterior, is_separated: bool) -> Iterator[str]:
    if posterior.error > SETTLED_ERROR and not is_separated:  # that has a warning of its own
        yield (
            f"The sampling has not settled: after {posterior.sweeps:,} sweeps, chains from different starts "
            f"leave a probability uncertain by {posterior.error:.2f}. Quite different sets of columns "
            "explain these data about equally well; compare the signals under another random_state."
        )
    if posterior.unlisted_share > _MUCH_UNLISTED:
        yield (
            "More columns could stand in for the signals than the sampler has room for, so some sets lack "
            "members and claim too much. Thin out near-copies, or fit one region of the columns at a time."
        )


def _data_warnings(design: Design, model: Model) -> list[str]:
    messages = [text for text, is_code in _far_values(design, model) if is_code] + _own_slopes(design, model)
    if len(design.candidates):
        family, estimate = FAMILIES[model.options.family], model.estimate
        rows = family.residuals(design.response, estimate.eta, design.weights, estimate.scale)
        warning = repeated_rows(design) or serial_correlation(design, rows.observed - rows.expected)
        messages += filter(None, [warning])
    if (imputed := design.share_imputed()) >= _MUCH_IMPUTED:
        messages.append(
            f'missing="impute" filled {imputed:.0%} of the cells of the candidates, each with the typical '
            "value of its column. That weakens effects, favours the columns with fewest gaps, and can make a "
            "signal of who was measured. Fill the gaps from related columns, or leave out the emptiest ones."
        )
    if design.survival is None and _TIME.search(design.response_name) and design.response.min() >= 0:
        for label, x, _ in _columns_in_use(design, model):
            if _STATUS.search(str(label)) and len(np.unique(x)) <= 3:
                messages.append(
                    f"{quote(label)} was selected, and looks like the mark of an event. If the times are "
                    f"censored, write Surv({as_term(design.response_name)}, {as_term(label)}) ~ ... ."
                )
    if design.event is not None and _CONTROL.search(design.event):
        name = as_term(design.response_name)
        messages.append(
            f"The event is {quote(design.event)}, the later of the two labels, so every sign is that of "
            f"being a control. For the other class write I({name} != {quote(design.event)}) ~ ..., or make "
            "it the last category of an ordered Categorical."
        )
    return messages


def _own_slopes(design: Design, model: Model) -> list[str]:
    """A warning of groups that differ in more than their level."""
    if model.grouping is None or not (places := model.grouping.own_slopes):
        return []
    names = [None, *(name for term in design.fixed_terms for name in term.names)]
    labels = design.candidates.labels_at(model.positions[model.active])
    names += labels.repeat(model.estimate.sizes[model.active]).tolist()
    named = [names[place] for place in places if place]
    along = ["the order of their rows"] * (0 in places) + ([listing(named, 3)] if named else [])
    group = "group" if design.group_column is None else as_term(design.group_column.label)
    selection = (
        " The selection does not, so a column that drifts within groups may be a false signal. To give each "
        f"group a slope of its own, add an ordinary term such as C({group}):time."
    )
    return [
        f"The groups have their own trends along {' and along '.join(along)}, and the model gives each only "
        "its own level. The standard errors allow for that." + selection * bool(len(design.candidates))
    ]


def _typical_totals(design: Design, model: Model) -> list[str]:
    """A note where the typical group's mean is not that over all groups."""
    if model.grouping is None:
        return []
    family, eta = FAMILIES[model.options.family], model.estimate.eta
    typical, whole = (design.weights @ family.mean(at) for at in (eta, model.for_population(eta)))
    if abs(typical - whole) <= _MUCH_OF_TOTAL * abs(whole):
        return []
    return [
        f"predict() is for a typical group, and adds up to {typical / whole:.0%} of the total over all "
        'groups. For totals use level="population", and for a known group level="group".'
    ]


def _singles(model: Model) -> IntArray:
    positions = model.positions[model.active]
    return positions[~is_pair(positions)]


def _columns_in_use(design: Design, model: Model) -> Iterator[tuple[Any, FloatArray, Sequence[Any] | None]]:
    """Each selected candidate's label, values, and levels if it has any."""
    positions, candidates = _singles(model), design.candidates
    return zip(
        candidates.labels[positions],
        candidates.take(positions).T,
        map(candidates.levels, positions),
        strict=True,
    )


def _far_values(design: Design, model: Model) -> list[tuple[str, bool]]:
    columns = [(label, x) for label, x, levels in _columns_in_use(design, model) if levels is None]
    columns += [
        (term.label, design.fixed[:, term.columns.start])
        for term in design.fixed_terms
        if len(term.names) == 1
    ]
    return list(filter(None, itertools.starmap(far_values, columns)))


def _pure_levels(design: Design, model: Model) -> tuple[list[str], BoolArray]:
    """A sentence for each term with a level that has no finite effect, and the rows of those levels."""
    family, messages, is_pure = FAMILIES[model.options.family], [], np.zeros(len(design.response), bool)
    factors = list(ordinary_codes(design)) if family.support.bounds() else []
    is_refit = model.options.tuning.refit and model.options.tuning.criterion != "cv"
    sizes, edf = model.estimate.sizes[model.active], model.estimate.edf[len(model.fixed_transform) :]
    is_free = np.bincount(np.repeat(np.arange(len(sizes)), sizes), edf, len(sizes)) > sizes - 1e-4
    is_free |= model.estimate.separated & (sizes == 1)  # only the weak ridge holds it
    # A term that is smoothed or shrunk is finite in any case.
    sizes = (sizes * is_free)[~is_pair(model.positions[model.active])]
    for (label, x, levels), size in (
        zip(_columns_in_use(design, model), sizes, strict=True)
        if family.support.bounds() and is_refit
        else ()
    ):
        values, codes = np.unique(x, return_inverse=True)
        if len(values) == size + 1:
            factors.append((label, codes, values.tolist() if levels is None else levels))
    for label, rows, levels in factors:
        pure = pure_levels(family, design.response, rows)
        is_pure |= np.isin(rows, list(pure))
        for bound in sorted(set(pure.values())):
            own = [level for level, each in pure.items() if each == bound]
            messages.append(
                f"Level {listing([levels[level] for level in own])} of {quote(label)} has "
                f"{family.support.bounds()[bound]} in its "
                f"{count(int(np.isin(rows, own).sum()), 'row')}, so its own effect has no finite "
                "estimate. The other terms are fitted as they would be without those rows."
            )
    return messages, is_pure


def _separates_rows(design: Design, model: Model, rows: BoolArray) -> bool:
    """Whether the ordinary columns and the selected terms' effects separate these rows by themselves."""
    effects = _effects(design, model)[1][:, len(design.fixed_terms) :]
    observed = Rows(design.response[rows], design.weights[rows], design.offset[rows], design.fixed[rows])
    return columns_separate(FAMILIES[model.options.family], observed, effects[rows])


def _needless_drop(design: Design, model: Model) -> list[str]:
    """A note where many rows were dropped for columns that the model does not use."""
    if design.dropped is None:
        return []
    used = {item.source.label for item in design.encoder(model.positions[model.active]).inputs}
    needless = design.dropped.rows - sum(gaps for label, gaps in design.dropped.gaps.items() if label in used)
    if needless < _MUCH_DROPPED * (len(design.response) + design.dropped.rows):
        return []
    return [
        f"At least {needless:,} of the dropped rows lack only columns that were not selected. "
        'missing="impute" would keep them.'
    ]


def _effects(design: Design, model: Model) -> tuple[list[Any], FloatArray]:
    """The label of each term in the model, and its part in the linear predictor."""
    positions, q = model.positions[model.active], design.fixed.shape[1]
    parts = model.matrix(design.fixed, design.candidates.take(positions)) * model.estimate.coef
    parts[:, :q] = design.fixed * (model.fixed_transform @ model.estimate.coef[:q])
    sizes = model.estimate.sizes[model.active]
    starts = [0, *(term.columns.start for term in design.fixed_terms), *(q + np.cumsum(sizes) - sizes)]
    labels = [*(term.label for term in design.fixed_terms), *design.candidates.labels_at(positions)]
    return labels, np.add.reduceat(parts, starts, axis=1)[:, 1:]


def _missed_pair(selected: Selected) -> list[str]:
    """A note where an additive model plainly lacks an interaction."""
    task, problem, estimate = selected.task, selected.problem, selected.estimate
    if task.options.interactions or task.tuning.criterion == "cv" or not task.tuning.refit or problem.shape:
        return []
    coef = np.zeros(problem.matrix.shape[1])
    coef[problem.columns(estimate.sizes)] = estimate.coef
    survivors, fit = selected.survivors, Fit(coef, estimate.eta, True)
    with blas_limit(1):
        pair = strong_pair(Pilot(task, survivors.expander, survivors.terms, problem, estimate.sizes, fit))
    if pair is None:
        return []
    first, second = task.design.candidates.labels_at(members_of(pair))
    return [
        f"The residuals show an interaction of {quote(first)} and {quote(second)}. To search for pairs, fit "
        "with interactions=True."
    ]


def advice(design: Design, model: Model, selected: Selected) -> list[str]:
    """What is worth a line in the summary."""
    candidates, estimate = design.candidates, model.estimate
    notes, labels = _missed_pair(selected), candidates.labels_at
    copy_of = np.array([term.copy_of for term in model.terms], dtype=np.intp)
    repeats = np.isin(copy_of, model.positions[model.active])
    # A posterior lists them among the stand-ins.
    for original in np.unique(copy_of[repeats]) if model.posterior is None else ():
        copies = labels(model.positions[copy_of == original])
        notes.append(f"{listing(labels([original]))} also stands for its exact copies: {listing(copies)}.")
    stiff = model.positions[model.lack_of_fit_pvalues < _LACK_OF_FIT_ALPHA]
    if (stiff := stiff[~candidates.grows[stiff] & (candidates.k[stiff] < limits.MAX_K)]).size:
        k = min(2 * int(candidates.k[stiff].max()), limits.MAX_K)
        notes.append(f"The curves of {listing(labels(stiff))} miss some detail in the data. Try k={k}.")
    family, at = FAMILIES[model.options.family], (design.response, estimate.eta, design.weights)
    notes += family.advice(*at, partial(_effects, design, model))
    if far := [text for text, is_code in _far_values(design, model) if not is_code]:
        more = f" So {'do' if far[2:] else 'does'} {len(far) - 1:,} more of the columns in use."
        notes.append(far[0] + (more if far[1:] else ""))
    notes += _needless_drop(design, model) + _typical_totals(design, model)
    if estimate.df is not None and family.are_sampling_weights(*at):
        notes.append(
            "The weights are taken for sampling weights: only their ratios count, and the standard errors "
            "are robust ones."
        )
    if estimate.overdispersed:
        allowed = (
            "Selection and standard errors allow" if estimate.scale > 1 else "Standard errors do not allow"
        )
        notes.append(
            f"The counts are overdispersed (Pearson dispersion {estimate.pearson:.3g}). {allowed} for it."
        )
    if model.posterior is not None:
        notes += _posterior_advice(model.posterior, model, labels)
    elif model.options.tuning.criterion != "cv" and len(candidates):
        better = (
            "leave criterion= out, and use average=True" if selected.problem.shape else 'use criterion="cv"'
        )
        notes.append(f"This fit aims at a short model. For the best prediction {better}.")
    return notes


def _posterior_advice(posterior: Posterior, model: Model, labels: Callable[[Any], Any]) -> list[str]:
    notes, size = [], model.options.tuning.size
    if posterior.background_probability >= _SURE_BACKGROUND and posterior.diffuse_share >= _MUCH_DIFFUSE:
        notes.append(
            f"Much of the signal is diffuse: {min(posterior.diffuse_share, 0.99):.0%} of the fit comes from "
            "many small effects, none of which stands out."
        )
    if size is not None and len(model.active) < size:
        notes.append(
            f"size={size} is more than the columns or the rows allow, so the panel has {len(model.active)}."
        )
    selected = model.positions[model.active]
    likely = [signal.members for signal in posterior.signals if signal.probability >= LIKELY]
    if left := [members[0] for members in likely if not np.isin(members, selected).any()]:
        cause = (
            "the screen did not keep them" if not np.isin(left, model.positions).all() else "rows are too few"
        )
        cause = f"size={size} leaves no room" if len(model.active) == size else cause
        notes.append(f"Likely signals are not in the model, since {cause}: {listing(labels(left))}.")
    return notes
