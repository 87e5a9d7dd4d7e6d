"""What an ensemble of a posterior has besides."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import listed
from .._base.errors import InputError, MissingExtraError
from .._base.runtime import running
from .._calibration.scores import Scores
from .._fields.draws import LANES, Design
from .._output.plots.calibration import plot_inputs
from .._results.ensemble import Ensemble
from .._results.fit import Fit
from .._results.posterior_inputs import named_inputs
from .._results.sampled import Sampled
from .._sampling.scenarios import solved
from .samples import Samples, public_samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PRIOR_DRAWS = 1024
_LISTED_INPUTS = 12


class Inputs(Mapping[str, Samples]):
    """Each is computed when it is asked for."""

    def __init__(self, finders: Mapping[str, Callable[[], Sampled]]) -> None:
        self._finders = finders

    def __getitem__(self, name: str) -> Samples:
        if name not in self._finders:
            raise KeyError(_no_input(name, self._finders))
        with running():
            return public_samples(self._finders[name]())

    def __contains__(self, name: object) -> bool:
        return name in self._finders

    def __iter__(self) -> Iterator[str]:
        return iter(self._finders)

    def __len__(self) -> int:
        return len(self._finders)

    def __repr__(self) -> str:
        return f"<inputs {listed(self._finders)}>"


def _no_input(name: str, finders: Mapping[str, object]) -> str:
    return f"no input is named {name!r}; the inputs are: {listed(finders)}"


def finders_of(ensemble: Ensemble) -> dict[str, Callable[[], Sampled]]:
    return named_inputs(ensemble.problem(), ensemble.design, ensemble.count)


def best_of(ensemble: Ensemble, fit: Fit) -> Ensemble:
    """A scenario's further inputs are at their medians. It combines with the best of another scenario only."""
    problem, design = ensemble.problem(), ensemble.design
    with running():
        scores = Scores(problem.numbering)
        medians = {token: each[None, ..., 0] for token, each in scores.values(np.zeros((scores.size, LANES))).items()}
        given = {token: (fit.best if token in design.given else medians)[token] for token in design.streams}
        return solved(
            problem, ensemble.order, replace(design, entropy=design.entropy ^ 1, given=given), 1, ensemble.times
        )


def prior_beside_posterior(ensemble: Ensemble, name: str | None) -> Figure:
    posterior = finders_of(ensemble)
    prior = named_inputs(ensemble.problem(), Design.of(ensemble.design.sources, 0), _PRIOR_DRAWS)
    if not posterior:
        raise InputError("this scenario has no random input to draw")
    if name is not None and name not in posterior:
        raise InputError(_no_input(name, posterior))
    with running():
        pairs = [(prior[each](), posterior[each]()) for each in (posterior if name is None else [name])]
    return plot_inputs(pairs, ensemble.origin)


def to_arviz(ensemble: Ensemble, fit: Fit) -> Any:
    try:
        from arviz_base import from_dict
    except ImportError as error:
        raise MissingExtraError('this needs ArviZ: run `pip install ".[arviz]"` in your clone of chaosfem') from error

    def by_chain(draws: Any) -> Any:
        return draws.reshape(-1, fit.chains, *draws.shape[1:]).swapaxes(0, 1)

    with running():
        inputs = {name.replace("/", "∕"): by_chain(find().draws) for name, find in finders_of(ensemble).items()}
    densities = -np.square(fit.residuals) / 2 - np.log(np.sqrt(2 * np.pi) * fit.noises)
    groups = {"posterior": inputs, "log_likelihood": {"measured": by_chain(densities)}}
    return from_dict({**groups, "observed_data": {"measured": fit.values}}, check_conventions=False)


def _moments(mean: float, std: float) -> str:
    """The mean has the digits that its std leaves, as a head above a datum needs."""
    digits = int(np.clip(np.log10(max(abs(mean) / std, 1)) + 3, 4, 12)) if std else 4
    return f"{mean:10.{digits}g}  {std:10.3g}"


def diagnostics(ensemble: Ensemble, fit: Fit) -> str:
    """A few lines, and a table that starts with the worst inputs if there are many."""
    progress = fit.progress
    rms = np.sqrt(np.square(fit.residuals).mean())
    lines = [
        f"{'converged' if fit.converged else 'NOT CONVERGED'}: {fit.chains} chains, {progress.solves:,} solves, "
        f"{progress.failures:,} proposals without a solution",
        f"{len(fit.values):,} measurement{'s' * (len(fit.values) > 1)}, missed by {rms:.2g} noises (rms)",
    ]
    rows = fit.diagnoses
    if len(rows) > _LISTED_INPUTS:
        rows = sorted(rows, key=lambda each: each.effective)[:_LISTED_INPUTS]
    tokens = {source.name: source.token for source in ensemble.design.sources}
    finders = finders_of(ensemble) if ensemble.origin else {}
    width = max(len(each.name) for each in rows)
    lines.append(f"{'':{width}}  {'mean':>10}  {'std':>10}  effective  R-hat")
    for name, effective, r_hat in rows:
        given = ensemble.design.given.get(tokens[name]) if name in finders and name in tokens else None
        draws = finders[name]().draws if given is not None and given[0].size == 1 else None
        moments = f"{'':22}" if draws is None else _moments(draws.mean(), draws.std())
        lines.append(f"{name:{width}}  {moments}  {effective:9,.0f}  {r_hat:5.2f}")
    return "\n".join(lines)
