import csv
import io
import re
import unicodedata
from html.parser import HTMLParser

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

import plam
from plam.results.text import probability


def test_the_summary_shows_the_funnel_and_each_kind_of_term(frame):
    results = plam.fit("y ~ age + C(site) + s(.)", frame, keep=6, criterion="ebic")
    summary = results.summary()
    assert isinstance(summary, Summary)
    text = " ".join(str(summary).split())
    assert "15 columns -> 6 screened -> 3 selected (1 linear, 1 nonlinear, 1 factor)" in text
    assert "ignore the selection; split_test()" in text
    tables = {table.data[0][0]: {row[0]: row[1:] for row in table.data[1:]} for table in summary.tables[1:]}
    assert {title: list(rows) for title, rows in tables.items()} == {
        "Linear terms": ["Intercept", "age", "line"],
        "Nonlinear terms": ["bend"],
        "Factors": ["C(site)", "g"],
        "Factor levels": ["C(site)[T.south]", "C(site)[T.west]", "g[T.b]", "g[T.c]"],
    }
    assert float(tables["Linear terms"]["line"][0]) == pytest.approx(results.params["line"], rel=1e-3)


def test_selected_terms_show_their_signals_and_only_ordinary_ones_a_p_value(frame):
    summary = plam.fit("y ~ age + C(site) + s(.)", frame.assign(twin=-frame.line)).summary()
    tables = {table.data[0][0]: table.data for table in summary.tables[1:]}
    assert [row[0] for row in tables["Ordinary terms"][1:]] == [
        "Intercept",
        "C(site)[T.south]",
        "C(site)[T.west]",
        "age",
    ]
    assert [row[-3:] for row in tables["Linear terms"]] == [
        ["P(signal)", "P(curve)", "stand-ins"],
        [">0.99", "<0.01", "twin"],
    ]
    assert tables["Nonlinear terms"][1][::4] == ["bend", ">0.99"] and tables["Factors"][1][::3] == [
        "g",
        ">0.99",
    ]
    tested = {title for title, rows in tables.items() if {"P>|t|", "p-value"} & set(rows[0])}
    assert tested == {"Ordinary terms", "Ordinary factors"}
    assert "\n  stand-ins: twin\n" in summary.as_text()


def test_few_rows_point_to_loocv_whose_error_then_leads_the_summary(make_frame):
    fit = plam.fit("y ~ s(bend) + s(line)", make_frame(25), n_jobs=1)
    assert "With only 25 rows, run loocv()" in str(fit.summary())
    full = fit.loocv()
    assert fit.loocv() is full
    shown = re.search(r"Held-out rows \(loocv\(\)\).*?predict\(\) +(\S+)", str(fit.summary()), re.S)
    assert float(shown[1]) == pytest.approx(full.mse, rel=1e-3)


def test_the_summary_names_the_event_and_the_rows_dropped(frame):
    frame["y"] = np.where(frame.y + 3 * frame.noise0 > frame.y.median(), "ill", "well")
    frame.loc["row0", "line"] = np.nan
    with pytest.warns(plam.PlamWarning):
        text = str(plam.fit("y ~ age + s(line)", frame, family="binomial").summary())
    assert "probability that y is 'well'" in text and "1 of 300 rows dropped" in text and "P>|z|" in text


def test_a_long_table_is_cut_and_says_so(results):
    assert "Ordinary terms: 2 of 4 are shown" in str(results.summary(max_rows=2))
    assert "are shown" not in str(results.summary(max_rows=None))


def test_everything_fits_80_columns(results, empty, awkward):
    for fit in (results, empty, awkward):
        for text in map(repr, (fit, fit.summary(), fit.screening, fit.screening.summary())):
            for line in text.splitlines():
                assert len(line) + sum(unicodedata.east_asian_width(sign) == "W" for sign in line) <= 80
    assert "No candidate was selected" in str(empty.summary())


def test_labels_stay_text_in_html(awkward):
    for page in (awkward.summary().as_html(), awkward._repr_html_(), awkward.screening._repr_html_()):
        parser, tags, texts = HTMLParser(), [], []
        parser.handle_starttag = lambda tag, _, tags=tags: tags.append(tag)
        parser.handle_data = texts.append
        parser.feed(page)
        assert {"<b>", "$a_{$"} <= set(texts)
        assert tags.count("b") == 1 and not {"i", "u"} & set(tags)


def test_labels_stay_text_in_latex(awkward):
    latex = awkward.summary().as_latex()
    for label in (r"\$a\_\{\$", r"\textless{}b\textgreater{}", r"TNF-\ensuremath{\alpha} \& 5\%", "{[}1{]}"):
        assert label in latex
    bare = re.sub(r"\\.", "", latex.replace(r"$\rightarrow$", ""))
    assert bare.count("{") == bare.count("}") and not set(bare) & set("$%#_^~")
    for columns, body in re.findall(r"(?s)begin{tabular}{(\w+)}(.*?)\\end{tabular}", latex):
        assert {row.count(" & ") for row in body.split("\\\\\n")[:-1]} == {len(columns) - 1}


def test_no_cell_of_the_csv_is_a_formula(awkward):
    cells = [cell for row in csv.reader(io.StringIO(awkward.summary().as_csv())) for cell in row]
    assert {"'=1+1", "'@g", "<b>"} <= set(cells)
    for cell in cells:
        if cell.startswith(("=", "+", "-", "@")):
            assert np.isfinite(float(cell))


def test_a_probability_is_not_rounded_up_to_selection_or_certainty():
    shown = [probability(value) for value in (0.004, 0.786, 0.799, 0.8, 0.806, 0.996)]
    assert shown == ["<0.01", "0.79", "0.79", "0.80", "0.81", ">0.99"]
