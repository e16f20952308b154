"""The worked examples of Credit Suisse First Boston (1997), CreditRisk+.

The obligors and the results are quoted from that document's example workbook.
"""

import numpy as np
import pytest

import jaxcredit as jc

RATES = {"A": 0.015, "B": 0.016, "C": 0.03, "D": 0.05, "E": 0.075, "F": 0.1, "G": 0.15, "H": 0.3}
SECTORS = "US", "Japan", "Europe"
# Exposure, rating, the sector in Example 2, and the percentages in those sectors in Example 3.
OBLIGORS = [
    (358_475, "H", "US", (30, 10, 10)),
    (1_089_819, "H", "Japan", (25, 25, 25)),
    (1_799_710, "F", "Japan", (25, 20, 30)),
    (1_933_116, "G", "US", (5, 10, 10)),
    (2_317_327, "G", "Europe", (10, 10, 30)),
    (2_410_929, "G", "Europe", (20, 10, 20)),
    (2_652_184, "H", "US", (10, 10, 55)),
    (2_957_685, "G", "Japan", (25, 20, 30)),
    (3_137_989, "D", "Europe", (25, 25, 25)),
    (3_204_044, "D", "Europe", (10, 5, 10)),
    (4_727_724, "A", "US", (10, 10, 30)),
    (4_830_517, "D", "Europe", (20, 10, 20)),
    (4_912_097, "D", "Europe", (25, 25, 25)),
    (4_928_989, "H", "Japan", (10, 10, 55)),
    (5_042_312, "F", "Europe", (25, 30, 20)),
    (5_320_364, "E", "Europe", (10, 5, 10)),
    (5_435_457, "D", "US", (20, 10, 20)),
    (5_517_586, "C", "US", (10, 10, 30)),
    (5_764_596, "E", "US", (25, 20, 30)),
    (5_847_845, "C", "US", (10, 10, 55)),
    (6_466_533, "H", "US", (25, 20, 30)),
    (6_480_322, "H", "Europe", (10, 5, 10)),
    (7_727_651, "B", "Japan", (25, 20, 30)),
    (15_410_906, "F", "Europe", (20, 10, 20)),
    (20_238_895, "E", "US", (10, 10, 5)),
]
LEVELS = 0.5, 0.75, 0.95, 0.975, 0.99, 0.995, 0.9975, 0.999
MEANS = {"1A": 14_221_863, "1B": 11_162_856, "2": 14_221_863, "3": 14_221_863}
PERCENTILES = {
    "1A": [11089455, 20498062, 38908486, 46152128, 55311503, 62033181, 68612540, 77133478],
    "1B": [9191511, 16114274, 28823669, 33733871, 39946857, 44482660, 48915922, 54644673],
    "2": [11638427, 20130908, 36057338, 42221594, 49931502, 55540041, 60993272, 68017542],
    "3": [11879523, 20017506, 34771678, 40396985, 47368235, 52374307, 57208805, 63422062],
}
# Each rate's standard deviation is half its mean.
MODEL = jc.CreditRiskPlus(np.full(3, 0.25))


def in_loss_units(example):
    """The book and its unit. Exposures round up to whole units, and rates keep the mean loss."""
    ead, ratings, sectors, percentages = zip(*OBLIGORS, strict=True)
    ead, pd = np.array(ead, float), np.array([RATES[rating] for rating in ratings])
    if example == "1B":
        # It lacks the two largest obligors.
        ead[-2:] = 0
    shares = {
        "1": np.eye(3)[[0] * len(ead)],
        "2": np.eye(3)[[SECTORS.index(sector) for sector in sectors]],
        "3": np.array(percentages) / 100,
    }[example[0]]
    unit = np.ceil(ead.max() / 100)
    units = np.ceil(ead / unit)
    return jc.Portfolio(
        ead=units, pd=pd * ead / (np.maximum(units, 1) * unit), loadings=shares
    ), unit


@pytest.mark.slow
@pytest.mark.parametrize("example", PERCENTILES)
def test_the_published_percentiles(example):
    """The document interpolates linearly on the distribution function."""
    book, unit = in_loss_units(example)
    assert unit * jc.expected_loss(book, model=MODEL).value == pytest.approx(MEANS[example], abs=1)
    for level, figure in zip(LEVELS, PERCENTILES[example], strict=True):
        var = float(jc.value_at_risk(book, level, model=MODEL).value)
        below, at = (1 - jc.tail_probability(book, x, model=MODEL).value for x in (var - 1, var))
        assert unit * (var - (at - level) / (at - below)) == pytest.approx(figure, abs=1)
