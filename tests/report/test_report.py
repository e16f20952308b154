"""The page, the plots, tables for notebooks, and users' text in all of them."""

import csv
import dataclasses
import html.parser
import json
import shlex

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcredit as jc
from jaxcredit.cli.main import main
from jaxcredit.io.examples.synthetic import sector_book
from jaxcredit.io.output import whole_file
from tests.books import EAD, LGD, PD, RHO, assert_covers, lumpy

IDS = ["<script>alert(1)</script>", "=1+1", "$a^$", "007", "\x1b[2J", "東京", "@SUM(A1)", "x" * 200]
DESKS = ["</svg><img src=x>", "-2+3"] * 4


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.words = [], [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [x for name, x in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.words.append(data.strip())


@pytest.mark.slow
def test_the_report_holds_the_run_and_text_stays_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with open("my book.csv", "w", newline="", encoding="utf-8") as file:
        rows = zip(IDS, EAD, PD, LGD, RHO, DESKS, strict=True)
        csv.writer(file).writerows([("id", "ead", "pd", "lgd", "rho", "<b>"), *rows])
    flags = "--level 0.99 --seed 5 --report out.html --contributions out.csv --json"
    assert main(["risk", "my book.csv", *flags.split()]) == 0
    result = json.loads(capsys.readouterr().out)["levels"][0]

    page = Page(first := (tmp_path / "out.html").read_text(encoding="utf-8"))
    assert page.tags.count("svg") == 4 and not {"script", "img", "link", "b"} & set(page.tags)
    assert all(link.startswith("#") for link in page.links)
    for words in (*IDS[:4], r"\x1b[2J", IDS[5], DESKS[0]):
        assert page.words.count(words) == 2
    assert (
        f"{result['es']['value']:.4f}" in page.words
        and f"{result['es']['error']:.4f}" in page.words
    )
    assert f"{result['var']['value'] - EAD * PD @ LGD:.4f}" in page.words

    with open("out.csv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["id"] for row in rows][1:4] == ["'=1+1", "$a^$", "007"]
    assert all(f"{float(row['capital_contribution']):z.4f}" in page.words for row in rows)
    command = shlex.split(next(x for x in page.words if x.startswith("jaxcredit risk")))
    assert main(command[1:]) == 0
    assert (tmp_path / "out.html").read_text(encoding="utf-8") == first


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file(path) as file:
        file.write("new")
        raise KeyboardInterrupt
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_frames_and_notebook_tables():
    shares = jc.es_contributions(lumpy(ids=IDS, labels={"desk": DESKS}), [0.95, 0.99])
    frame = shares.to_frame()
    assert frame.columns.tolist() == ["id", "desk", "level", "value", "error", "status"]
    assert frame.iloc[9].tolist() == [
        IDS[1],
        DESKS[1],
        0.99,
        shares.value[1, 1],
        shares.error[1, 1],
        "ok",
    ]
    sums = shares.to_frame(by="desk")
    np.testing.assert_allclose(
        sums["value"], frame.groupby(["level", "desk"], sort=False)["value"].sum()
    )
    assert shares.total.to_frame()["level"].tolist() == [0.95, 0.99]
    page = Page(shares._repr_html_())
    assert IDS[0] in page.words and "script" not in page.tags and page.tags.count("tr") == 11
    assert jc.expected_loss(lumpy()).to_frame()["value"].tolist() == pytest.approx([EAD * PD @ LGD])


def test_bars_are_the_contributions_and_their_labels_keep_apart():
    shares = jc.es_contributions(lumpy(ids=[x.replace("東京", "T") for x in IDS]), 0.99)
    ax = jc.plot_contributions(shares, top=6, ax=Figure())
    np.testing.assert_allclose([x.get_width() for x in ax.patches], np.sort(shares.value)[:1:-1])
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in (*ax.get_yticklabels(), *ax.texts)]
    assert all(box.count_overlaps(boxes) == 1 and ax.figure.bbox.contains(*box.p0) for box in boxes)
    with pytest.raises(ValueError, match="give it a loss_distribution"):
        jc.plot_tail(shares)


@pytest.mark.slow
def test_a_large_book_s_granular_var_is_the_formula_s_on_one_factor():
    ladder = jc.concentration_ladder(sector_book(1500, 1), 0.999)
    assert_covers(ladder["granular"], ladder["one_factor"].value, rtol=0.002)


def test_the_ladder_starts_at_the_basel_formula():
    book = lumpy(lgd=0.45)
    ladder = jc.concentration_ladder(book, 0.999)
    capital = jc.irb_capital(PD, 0.45, maturity=1)
    assert ladder["basel"].value == pytest.approx(float(EAD @ (capital + 0.45 * PD)))
    assert ladder["one_factor"].value == pytest.approx(float(ladder["granular"].value), rel=1e-6)
    assert ladder["book"].value == jc.value_at_risk(book, 0.999).value


def test_hedges_are_among_the_largest_bars_and_a_gain_has_no_shares():
    shares = jc.es_contributions(lumpy(), 0.99)
    shares = dataclasses.replace(shares, value=np.array([3.0, -9, 0.1, 5, -0.2, 0, 1, -2]))
    ax = jc.plot_contributions(shares, top=4, ax=Figure())
    assert [x.get_width() for x in ax.patches] == [5, 3, -2, -9] and ax.get_xlim()[0] < -10
    assert not any(text.get_text() for text in ax.texts)
