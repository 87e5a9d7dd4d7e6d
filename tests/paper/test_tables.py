"""The paper's tables, and an independent implementation's values for the formula as it is written."""

import json
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._cli import reproduce
from chaosfem._paper.printed import ADAPTIVE_TABLES, EFFECTIVITY_TABLES, MISPRINTS

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "paper_reference.json").read_text(encoding="utf-8"))
RUNS = [(field, kind, run) for field, kind, runs in ADAPTIVE_TABLES.values() for run in runs]


def quadrature_error(cells):
    """Of the reference values."""
    return {2: 1e-2, 4: 1e-3, 8: 1e-5}.get(cells, 3e-6)


@pytest.mark.parametrize(("field", "kind", "printed"), RUNS, ids=[f"{f}-{run.amplitude}" for f, _, run in RUNS])
def test_adaptive_runs_give_the_printed_values(field, kind, printed):
    result = reproduce.adaptive_run(field, kind, printed.amplitude)
    assert result.converged
    assert len(result.history) - 1 == printed.steps
    assert result.history[-1].dofs == printed.dofs
    assert f"{result.estimate.total:.4e}" == f"{printed.eta:.4e}"
    for number, step in enumerate(result.history, start=1):
        assert set(step.added) == {tuple(map(int, index)) for index in printed.added.get(number, "").split()}


@pytest.mark.parametrize(("field", "kind", "amplitude", "steps"), REFERENCE["adaptive"])
def test_adaptive_runs_with_the_formula_as_written(field, kind, amplitude, steps):
    history = reproduce.adaptive_run(field, kind, amplitude, as_published=False).history
    assert [(step.cells, step.indices, step.detail) for step in history] == [(s[0] ** 2, s[1], s[2]) for s in steps]
    for step, (cells, _, _, *values) in zip(history, steps, strict=True):
        assert [step.energy**2, step.spatial, step.parametric] == pytest.approx(values, rel=quadrature_error(cells))


@pytest.mark.parametrize("table", EFFECTIVITY_TABLES)
def test_effectivity_indices_are_the_printed_ones(table):
    references = {tuple(row[:2]): row[5] ** 0.5 for row in REFERENCE["effectivity"]}
    field, entries = EFFECTIVITY_TABLES[table]
    for entry in entries:
        computed = reproduce.effectivities(field, entry, references[field, entry.amplitude])
        assert computed == pytest.approx([MISPRINTS.get(theta, theta) for theta in entry.theta], abs=2e-4)


@pytest.mark.parametrize("field", ["kl", pytest.param("cosine", marks=pytest.mark.slow)])
def test_estimates_match_the_independent_implementation(field):
    indices = cf.IndexSet.total_degree(3, 2)
    for _, amplitude, cells, degree, energy, _, written, published in (
        r for r in REFERENCE["effectivity"] if r[0] == field
    ):
        u = cf.solve(cf.gallery.bespalov_xu(field, "exp", amplitude, terms=3, cells=cells), indices)
        assert u.energy**2 == pytest.approx(energy, rel=1e-7)
        detail = cf.IndexSet.total_degree(3, degree) - indices
        for as_published, expected in ((False, written), (True, published)):
            estimates = [cf.estimate(u, detail, form=form, as_published=as_published) for form in ("B0", "B1")]
            parts = np.ravel([(e.spatial, e.parametric) for e in estimates])
            assert parts == pytest.approx(expected, rel=quadrature_error(cells))


@pytest.mark.slow
def test_reference_solutions_have_the_independent_energies():
    for (field, amplitude), energy in {tuple(row[:2]): row[5] for row in REFERENCE["effectivity"]}.items():
        assert reproduce.reference_energy(field, amplitude) ** 2 == pytest.approx(energy, rel=1e-7)
