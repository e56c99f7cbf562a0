"""A genetic study as it is stored: PLINK files beside a table of phenotypes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import zarr
from bed_reader import open_bed, to_bed
from numpy.testing import assert_allclose

import plam
from plam import PlamError
from plam.columns.bed import BedMatrix

N, P = 200, 24
FORMULA = "y ~ age + rs1 + s(.)"
BIM = pd.DataFrame(
    {
        "sid": [f"rs{j}" for j in range(P)],
        "chromosome": "23",
        "bp_position": 100 * np.arange(1, P + 1),
        "allele_1": "A",
        "allele_2": ["G", "C", "T"] * (P // 3),
    }
)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    def write(G, bim=BIM, **people):
        path = tmp_path_factory.mktemp("plink") / "study.bed"
        fields = {"iid": G.index.tolist(), **people, **bim.to_dict("list")}
        to_bed(path, G.to_numpy(float, copy=True), fields)
        return path

    return write


@pytest.fixture(scope="module")
def study(write):
    rng = np.random.default_rng(0)
    G = pd.DataFrame(rng.binomial(2, np.linspace(0.5, 0.15, P), (N, P)), [f"p{i}" for i in range(N)], BIM.sid)
    table = pd.DataFrame({"age": rng.normal(size=N)}, G.index)
    table["y"] = table.age + G.rs1 + G.rs5 + 1.5 * (G.rs9 == 1) + 0.5 * G.rs22 + rng.normal(0, 0.5, N)
    table = table.sample(frac=1, random_state=0)
    return G, table, plam.fit(FORMULA, table, candidates=write(G), n_jobs=1)


def swapped(G, bim=BIM):
    """Every variant with the other allele counted, in reverse order."""
    return (2 - G).iloc[::-1, ::-1], bim.rename(columns={"allele_1": "allele_2", "allele_2": "allele_1"})[
        ::-1
    ]


def assert_predicts_alike(results, table, path, G):
    for average in (False, True):
        expected = results.predict(table.join(G), average=average)
        assert_allclose(results.predict(table, candidates=path, average=average), expected, atol=1e-5)


@pytest.mark.parametrize("count_A1", [True, False])
@pytest.mark.parametrize("n", [8, 9, 11])
def test_genotypes_are_decoded_as_bed_reader_decodes_them(n, count_A1, tmp_path):
    G = np.random.default_rng(n).integers(0, 3, (n, 6)).astype(float)
    G[[0, n - 1], [4, 5]] = np.nan
    to_bed(tmp_path / "some.bed", G)
    bed, people = open_bed(tmp_path / "some.bed", count_A1=count_A1), np.array([n - 1, 0, 3, 3])
    expected, swapped = bed.read(), np.arange(6) % 2 == 1
    for columns in np.s_[:], np.s_[1:4], np.s_[5:], np.s_[::2], np.s_[2:2]:
        assert_allclose(BedMatrix(bed)[1:, columns], expected[1:, columns])
        turned = np.where(swapped, 2 - expected, expected)[people]
        assert_allclose(BedMatrix(bed, people, swapped)[:, columns], turned[:, columns])
    assert BedMatrix(bed)[:, :4].dtype == np.int8


def test_the_fit_is_that_of_the_joined_table(study):
    G, table, results = study
    expected = plam.fit(FORMULA, table.join(G), n_jobs=1)
    assert results.selected == expected.selected and {"rs5", "rs9"} < set(results.selected)
    pd.testing.assert_series_equal(results.fittedvalues, expected.fittedvalues, atol=1e-4)


def test_no_rows_have_no_predictions(study, write):
    G, table, results = study
    for average in (False, True):
        assert results.predict(table[:0], candidates=write(G), average=average).empty


def test_swapped_alleles_are_turned_round_in_every_term(study, write, tmp_path):
    G, table, results = study
    results.save(tmp_path / "model")
    gappy = G.astype(float)
    gappy.iloc[3, 5] = np.nan
    for model in (results, plam.load(tmp_path / "model")):
        assert_predicts_alike(model, table, write(*swapped(gappy)), gappy)
        assert_predicts_alike(model, table, open_bed(write(G), count_A1=False), G)


def test_an_allele_that_nobody_carries_fits_either_way(study, write):
    G, table, results = study
    G, bim = G.assign(rs5=0, rs9=2), BIM.copy()
    bim.loc[[5, 9], ["allele_1", "allele_2"]] = [["0", "t"], ["0", "A"]]
    assert_predicts_alike(results, table, write(G.assign(rs9=0), bim), G)


def test_other_alleles_are_refused_where_the_variant_is_needed(study, write):
    G, table, results = study
    unused = next(label for label in G if label not in results.selected)
    path = write(G, BIM.assign(allele_1=np.where(BIM.sid == unused, "AT", "A")))
    assert_allclose(results.predict(table, candidates=path), results.fittedvalues)
    with pytest.raises(PlamError, match=f"'{unused}' is AT/. here and A/. in the model"):
        results.predict(table, candidates=path, average=True)
    with pytest.raises(PlamError, match="'rs1' is T/C here and A/C in the model"):
        results.predict(table, candidates=write(G, BIM.assign(allele_1=np.where(BIM.sid == "rs1", "T", "A"))))


def test_a_variant_without_an_id_is_known_by_its_position(study, write):
    G, table, results = study
    unnamed = BIM.assign(sid=".", chromosome="chrX")
    assert_predicts_alike(results, table, write(*swapped(G, unnamed)), G)
    # Two alleles at one position are two variants.
    unnamed.loc[4, "bp_position"] = unnamed.bp_position[5]
    blind = plam.fit("y ~ age + s(.)", table, candidates=write(G, unnamed), criterion="ebic", n_jobs=1)
    assert "chrX:600:A:T" in blind.selected
    for bim in (unnamed, unnamed.assign(sid=BIM.sid)):
        assert_allclose(blind.predict(table, candidates=write(*swapped(G, bim))), blind.fittedvalues)
    with pytest.raises(PlamError, match="no column 'rs1'"):
        results.predict(table, candidates=write(G, BIM.assign(sid="other" + BIM.sid)))


def test_absent_variants_count_as_their_mean_in_the_average(study, write):
    G, table, results = study
    absent = ["rs9", "rs22", "rs23"]
    path = write(G.drop(columns=absent), BIM[~BIM.sid.isin(absent)])
    with pytest.warns(plam.DataWarning, match=r"lack 3 of the model's 24 variants, with \d.*% of") as caught:
        fewer = results.get_prediction(table, candidates=path, average=True)
    assert caught[0].filename == __file__
    # The model is additive, so that is the mean over the training rows' genotypes at those variants.
    person = table.join(G).iloc[[0]]
    others = person.iloc[[0] * N].assign(**{label: G[label].to_numpy() for label in absent})
    assert fewer.predicted_mean.iloc[0] == pytest.approx(
        results.predict(others, average=True).mean(), abs=1e-4
    )
    assert (fewer.se_mean > results.get_prediction(average=True).se_mean).all()
    with pytest.raises(PlamError, match="no column 'rs9'"):
        results.predict(table, candidates=path)
    with pytest.raises(PlamError, match=r"lack 12 of .* a quarter at most"):
        results.predict(table, candidates=write(G.iloc[:, :12], BIM[:12]), average=True)
    with pytest.raises(PlamError, match="no column 'rs1'"):
        results.predict(table, candidates=write(G.drop(columns="rs1"), BIM.drop(1)), average=True)


def test_the_share_of_absent_variants_is_that_of_the_variance_they_explain(study, write):
    G = study[0]
    y = 2 * G.rs0 / G.rs0.std() + G.rs5 / G.rs5.std() + np.random.default_rng(1).normal(0, 0.1, N)
    results = plam.fit(y, write(G), n_jobs=1)
    with pytest.warns(plam.DataWarning, match=r"with (19|20)\.\d% of its squared effects: 'rs5'"):
        results.predict(write(G.drop(columns="rs5"), BIM.drop(5)), average=True)


def test_a_person_is_a_family_and_an_individual_where_ids_repeat(study, write, build):
    G, table, _ = study
    people = pd.DataFrame({"FID": np.arange(N) // 2, "IID": [1, 2] * (N // 2)}, G.index)
    path = write(G, fid=people.FID.astype(str).tolist(), iid=people.IID.astype(str).tolist())
    data = table.join(people)
    for levels in (["FID", "IID"], ["IID", "FID"]):
        design = build("y ~ rs5", data.set_index(levels), candidates=path)
        assert_allclose(design.fixed[:, 1], G.rs5[table.index])
    with pytest.raises(PlamError, match="two levels, FID and IID"):
        build("y ~ rs5", data.set_index("IID"), candidates=path)
    with pytest.raises(PlamError, match=r"data.set_index\(\['FID', 'IID'\]\)"):
        build("y ~ rs5", data.reset_index(drop=True), candidates=path)
    # Where they do not repeat, either way of labelling will do.
    both = table.set_axis(pd.MultiIndex.from_arrays([[0] * N, table.index]))
    assert_allclose(build("y ~ rs5", both, candidates=write(G)).fixed[:, 1], G.rs5[table.index])


def test_phenotypes_in_another_order_are_told_how_to_match(study, write):
    G, table, _ = study
    with pytest.raises(PlamError, match=r"candidates=X\)\.$") as caught:
        plam.fit(table.y, write(G))
    assert "asarray" not in str(caught.value) and "to_numpy" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("my study.pgen", "plink2 --pfile '.*my study' --max-alleles 2 --make-bed"),
        ("a.vcf.gz", r"plink2 --vcf \S*a.vcf.gz .* --out \S*a_converted"),
        ("a.csv", "read_csv"),
        ("absent.bed", "PLINK files cannot be read"),
    ],
)
def test_another_file_is_told_what_to_do(study, tmp_path, name, words):
    _, table, results = study
    for path in (tmp_path / name, str(tmp_path / name)):
        with pytest.raises(PlamError, match=words):
            plam.fit(FORMULA, table, candidates=path)
        with pytest.raises(PlamError, match=words):
            results.predict(path)


@pytest.mark.parametrize("suffix", [".bed", ".bim", ".fam"])
def test_a_truncated_file_is_refused(study, write, suffix):
    G, table, _ = study
    part = (path := write(G)).with_suffix(suffix)
    part.write_bytes(part.read_bytes()[:-100])
    with pytest.raises(PlamError, match="PLINK files cannot be read"):
        plam.screen(FORMULA, table, candidates=path)
    with pytest.raises(PlamError, match=r"Pass '.*study\.bed'"):
        plam.screen(FORMULA, table, candidates=path.with_suffix(""))


@pytest.mark.parametrize(
    ("mean", "sd", "code"), [(170, 8, -9), (27, 5, -9), (0, 2, -9), (170, 8, 999), (0, 1, -999)]
)
def test_a_code_for_a_gap_in_the_response_is_named(build, mean, sd, code):
    y = np.random.default_rng(0).normal(mean, sd, N)
    data = {"x": np.arange(N) % 7, "y": np.where(np.arange(N) < 6, code, y)}
    with pytest.warns(plam.DataWarning, match=f"'y' holds {code}.0 in 6 rows"):
        build("y ~ x", data)


def test_a_code_among_cases_and_controls_is_named_and_counts_are_not(build):
    x = np.arange(30) % 7
    with pytest.raises(PlamError, match=r"'y' holds -9\.0 in 10 rows"):
        build("y ~ x", {"x": x, "y": [1, 2, -9] * 10}, family="binomial")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for y in ([0, 1, 0, 9, 0] * 6, np.arange(-9, 21), np.arange(70, 100), [-8, *range(1, 291, 10)]):
            build("y ~ x", {"x": x, "y": y})


def test_bed_readers_code_for_a_gap_is_named(study, build):
    G, table, results = study
    coded = G.astype("int8")
    coded.iloc[7, 20] = -127
    with pytest.warns(plam.DataWarning, match="'rs20' hold -127"):
        build("y ~ s(.)", table, candidates=coded)
    with pytest.warns(plam.DataWarning, match="of 20 hold -127"):
        build(table.y, zarr.array(coded.to_numpy()))
    with pytest.warns(plam.DataWarning, match="'rs20' hold -127"):
        results.predict(table, candidates=coded, average=True)


def test_an_estimator_turns_alleles_round_too(study, write):
    from plam.sklearn import PLAMRegressor

    G, table, _ = study
    model = PLAMRegressor(criterion="ebic").fit(write(G), table.y[G.index])
    other = write(2 - G, swapped(G)[1][::-1])
    assert_allclose(model.predict(other), model.results_.fittedvalues)
    assert_allclose(model.results_.predict(other), model.results_.fittedvalues)
