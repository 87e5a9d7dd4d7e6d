"""The warning of lost variance, and the limit on the search for a variance_fraction."""

import time

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._fields.kl import expansion

SQUARE = cf.Mesh.rectangle(cells=2)
CUBE = cf.Mesh.box(cells=1)
CORNER = cf.Mesh(SQUARE.points[:-1], SQUARE.cells[:-1])


def measured(count, dim=2):
    return {"observed": (np.random.default_rng(0).random((count, dim)), np.zeros(count)), "noise": 0.1} if count else {}


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize(
    ("mesh", "covariance", "terms"),
    [(SQUARE, cf.Exponential(2, 0.06), 25), (CORNER, cf.Matern(1, 0.15, 1.5), 8), (CUBE, cf.Matern(1, 0.3, 2.5), 8)],
)
def test_a_field_that_lacks_much_of_its_std_is_reported(mesh, covariance, terms, count):
    with pytest.warns(cf.Warning, match=f"truncation to {terms} terms keeps .*raise terms") as caught:
        field = cf.karhunen_loeve(mesh, covariance, terms=terms, **measured(count, mesh.dim))
    assert len(caught) == 1
    assert f"{100 * field.variance_fraction:.3g}%" in str(caught[0].message)
    assert np.median(field.at(mesh.points).std()) < 0.8 * covariance.std


@pytest.mark.parametrize("count", [0, 3])
@pytest.mark.parametrize("fraction", [0.05, 0.3, 0.5, 0.6, 0.75])
def test_a_low_fraction_that_was_asked_for_is_not_reported(fraction, count):
    field = cf.karhunen_loeve(SQUARE, cf.Matern(1, 0.2, 2.5), variance_fraction=fraction, **measured(count))
    assert fraction <= field.variance_fraction < fraction + 0.2


def test_the_limit_on_work_holds_for_a_fraction_and_the_advice_gets_round_it(monkeypatch):
    monkeypatch.setattr(expansion, "SEARCH_WORK", 5e7)
    covariance = cf.Exponential(1, 0.3)
    with pytest.raises(cf.TooLargeError, match=r"would take too long.*roughly \d+ terms") as caught:
        cf.karhunen_loeve(SQUARE, covariance, variance_fraction=0.92)
    terms = int(str(caught.value).split("roughly ")[1].split()[0])
    assert cf.karhunen_loeve(SQUARE, covariance, terms=terms).variance_fraction == pytest.approx(0.92, abs=0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:truncation")
@pytest.mark.parametrize(
    ("mesh", "covariance", "fraction", "count"),
    [
        (SQUARE, cf.Exponential(1, 0.11), 0.9, 30),
        (SQUARE, cf.Exponential(1, 0.11), 0.92, 0),
        (CORNER, cf.Exponential(1, 0.005), 0.05, 0),
        (SQUARE, cf.Matern(1, 0.1, 1.5), 0.9, 600),
        (SQUARE, lambda x, y: cf.Exponential(1, 0.3)(x, y), 0.96, 0),
        (CUBE, cf.Exponential(1, 0.5), 0.87, 0),
        (CUBE, cf.Exponential(1, 0.5), 0.8, 10),
        (CUBE, cf.SquaredExponential(1, 0.08), 0.98, 0),
    ],
)
def test_a_costly_fraction_ends_within_twenty_seconds(mesh, covariance, fraction, count):
    # The time of this thread alone, since idle threads of BLAS spin.
    start = time.thread_time()
    try:
        field = cf.karhunen_loeve(mesh, covariance, variance_fraction=fraction, **measured(count, mesh.dim))
        has_answer = field.variance_fraction >= fraction
    except cf.TooLargeError as error:
        has_answer = "out of reach" in str(error)
    assert has_answer
    assert time.thread_time() - start < 20
