"""Held-out error on real data, beside glmnet, SuSiE, PLS and mgcv, which it runs in R on the same folds."""

import functools

import numpy as np
import pandas as pd
from scipy.special import xlogy

import plam
from benchmarks import ablation, common

# "name:j" stands for predicting column j of a set from its other predictors.
GROUPS = {
    "prediction": (
        "gaussian",
        "cardiomyopathy riboflavin rat_eye_18975 tecator gasoline cookie wheat soil_ph aquatic_tox fred_gdp",
    ),
    "classes": ("binomial", "colon leukemia prostate_singh"),
    "others": (
        "gaussian",
        "ames communities_crime la_ozone srbct:100 lymphoma:100 prostate_singh:100 nki_vijver:100 colon:100",
    ),
}
GROUP_NAMES = {"prediction": "ten sets", "classes": "two classes", "others": "eight others"}
PREDICTORS = {"short model": False, "average": True}
CV = '`criterion="cv"`'


def read(name: str) -> tuple[pd.Series, pd.DataFrame]:
    """The response and the predictors, in the complete rows."""
    name, _, column = name.partition(":")
    data = common.read_data(name).dropna()
    if not column:
        return data.iloc[:, 0], data.iloc[:, 1:]
    numbers = data.iloc[:, 2:].select_dtypes("number")
    return numbers.iloc[:, int(column)], numbers.drop(columns=numbers.columns[int(column)])


def error(y: pd.Series, predicted: np.ndarray, family: str) -> float:
    """Squared error ÷ variance, or log loss."""
    if family == "binomial":
        return -float(np.mean(xlogy(y, predicted) + xlogy(1 - y, 1 - predicted)))
    return float(np.mean((y - predicted) ** 2) / y.var(ddof=0))


def peer_predictions(y: pd.Series, X: pd.DataFrame, family: str) -> dict[str, np.ndarray]:
    """Each peer's held-out predictions. Factors reach them as indicators."""
    lines = common.run_r("peers.R", y, pd.get_dummies(X, dtype=float), family).splitlines()
    fields = (line.split(",") for line in lines)
    return {name: np.array(values, float) for name, *values in fields}


def with_known_levels(new: pd.DataFrame, training: pd.DataFrame) -> pd.DataFrame:
    """A level that the training rows lack counts as their commonest."""
    factors = training.select_dtypes(exclude="number")
    return new.assign(
        **{label: new[label].where(new[label].isin(own), own.mode()[0]) for label, own in factors.items()}
    )


def held_out(y: pd.Series, X: pd.DataFrame, family: str) -> pd.DataFrame:
    """What the default fit to the other folds says of each row. Row i is in fold i mod 5."""
    parts, folds = [], np.arange(len(y)) % 5
    for is_held in (folds == fold for fold in range(5)):
        new = with_known_levels(X[is_held], X[~is_held])
        with ablation.recorded() as stack:
            results = plam.fit(y[~is_held], X[~is_held], family=family, **common.SERIAL)
        part = ablation.predictions(results, stack, new).assign(terms=len(results.selected))
        for name, average in PREDICTORS.items():
            frame = results.get_prediction(new, average=average).summary_frame()
            part[name] = frame["mean"]
            if family == "gaussian":
                part[f"inside, {name}"] = y[is_held].between(frame.obs_ci_lower, frame.obs_ci_upper)
        parts.append(part)
    return pd.concat(parts).loc[y.index]


def measure(case: tuple[str, str]) -> dict[str, object]:
    """All figures of one set."""
    (family, name), (y, X) = case, read(case[1])
    fit, rows = functools.partial(plam.fit, y, X, family=family, **common.SERIAL), held_out(y, X, family)
    rows[CV] = fit(criterion="cv").cross_validate(np.arange(len(y)) % 5).predictions
    peers = pd.Series({peer: error(y, each, family) for peer, each in peer_predictions(y, X, family).items()})
    row = {label: error(y, rows[label].to_numpy(), family) for label in (*PREDICTORS, CV, *ablation.STACKS)}
    default = fit()
    for label, average in PREDICTORS.items():
        estimated = default.loocv(approximate=True, average=average).predictions.to_numpy()
        row[f"{label} ÷ peer"] = row[label] / peers.min()
        row[f"estimate, {label}"] = error(y, estimated, family) / row[label] if len(y) >= 60 else np.nan
    shares = rows.filter(like="inside").mean().to_dict()
    return (
        {"data": name, "most terms": rows.terms.max(), "best peer": peers.min(), "peer": peers.idxmin()}
        | row
        | shares
    )


def errors_table(rows: pd.DataFrame) -> pd.DataFrame:
    ratios = [f"{label} ÷ peer" for label in PREDICTORS]
    table = rows[["data", "most terms", *PREDICTORS, CV, "best peer", "peer", *ratios]].astype(
        {"most terms": "Int64"}
    )
    means = np.exp(np.log(rows[ratios]).mean()).to_dict()
    return pd.concat((table, pd.DataFrame([{"data": "geometric mean"} | means])))


def honesty_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The estimated error over the real one, and the share of rows inside the 95% intervals."""
    table = rows[["data", *(f"{what}, {label}" for what in ("estimate", "inside") for label in PREDICTORS)]]
    return pd.concat((table, pd.DataFrame([{"data": "mean"} | table.iloc[:, 1:].mean().to_dict()])))


def ablation_table(rows: pd.DataFrame) -> pd.DataFrame:
    """The error of each smaller stack over that of the whole, as a geometric mean in each group of sets."""
    logs = np.log(rows[list(ablation.STACKS)].div(rows["average"], axis=0))
    means = np.exp(logs.groupby(rows.group.map(GROUP_NAMES), sort=False).mean())
    return means.T.reset_index(names="stack")


def known_answers() -> pd.DataFrame:
    """Sets on which a user knows what to expect."""
    hyper, rice, breast = map(common.read_data, ("qtl_hyper", "rice44k", "breast_tcga"))
    terms = plam.fit("bp ~ s(.)", hyper).terms.query("kind != 'zero'")
    chromosomes = terms.index.str.extract(r"^c(\w+?)_", expand=False)
    rice = rice.dropna(subset="height")
    height = plam.fit("height ~ s(.) - na_root - flower", rice, missing="impute")
    basal = plam.fit("I(subtype == 'Basal') ~ s(.)", breast, family="binomial")
    height, basal = (each.cross_validate(np.arange(each.nobs) % 5) for each in (height, basal))
    answers = {
        "qtl_hyper: chromosomes of the findings": ", ".join(chromosomes[~terms.proxy].unique()),
        "qtl_hyper: those of the proxies, by falling effect": ", ".join(chromosomes[terms.proxy].unique()),
        "rice height: error ÷ variance": f"{height.relative_error:.2f}",
        "Basal against the other subtypes: AUC": f"{basal.auc:.3f}",
    }
    return pd.DataFrame({"measure": list(answers), "short model": list(answers.values())})


def leave_one_out() -> pd.DataFrame:
    """The full leave-one-out error of the paper's example."""
    fit = functools.partial(plam.fit, *read("cardiomyopathy"))
    default = fit()
    validations = {
        "default": default.loocv(),
        "`average=True`": default.loocv(average=True),
        'published: `screen="ncrs", keep=16, refit=False`': fit(screen="ncrs", keep=16, refit=False).loocv(),
    }
    errors = [each.relative_error for each in validations.values()]
    return pd.DataFrame({"fit": list(validations), "error ÷ variance": errors})


def main() -> None:
    """Run every data set and publish the tables."""
    options = common.parser_for("prediction", __doc__, replications=0).parse_args()

    @functools.cache
    def rows(region: str) -> pd.DataFrame:
        cases = [(GROUPS[region][0], name) for name in GROUPS[region][1].split()]
        measured = common.replicate(measure, cases, description=region, n_jobs=options.n_jobs)
        return pd.DataFrame(measured).assign(group=region)

    for region in GROUPS:
        common.publish(region, lambda region=region: errors_table(rows(region)), options, ".3f")
    everything = pd.concat(map(rows, GROUPS), ignore_index=True)
    common.publish("honesty", functools.partial(honesty_table, everything), options)
    common.publish("ablation", functools.partial(ablation_table, everything), options, ".3f")
    common.publish("known", known_answers, options)
    common.publish("loocv", leave_one_out, options)


if __name__ == "__main__":
    main()
