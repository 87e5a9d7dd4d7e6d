"""The members that a posterior adds to the file of an ensemble. docs/files.md has the format."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.types import Floats
from .._fields.draws import REPLICATES, Design
from .._results.fit import Diagnosis, Fit, Progress
from .._solvers.time_steps import FINENESSES
from .container import Container, Member
from .members import finite_member, header_field, number_member, require

VERSION_WITH_POSTERIOR = 6

_LARGEST_R_HAT = 1e300
"""JSON has no infinity."""
_PLAY = 8


def posterior_members(design: Design, fit: Fit | None) -> tuple[dict[str, Any], dict[str, Member]]:
    """For the header, and the arrays. An ensemble of the most probable point has given values, but no fit."""
    tokens = [source.token for source in design.sources]
    header: dict[str, Any] = {
        "given": [design.given[token].shape[1:] if token in design.given else None for token in tokens]
    }
    arrays = {f"given{tokens.index(token)}": _rows(values) for token, values in design.given.items()}
    if fit:
        header["fit"] = {
            "labels": fit.labels,
            "diagnoses": [[name, effective, min(r_hat, _LARGEST_R_HAT)] for name, effective, r_hat in fit.diagnoses],
            "converged": fit.converged,
            "stretch": fit.metric[3],
            "has_times": fit.times is not None,
            **fit.progress._asdict(),
        }
        arrays |= {f"best{tokens.index(token)}": _rows(fit.best[token]) for token in design.given}
        times = np.zeros(len(fit.values)) if fit.times is None else fit.times
        arrays |= {"measured": np.column_stack([fit.values, fit.noises, times]), "residuals": fit.residuals}
        arrays["marks"] = fit.marks
        arrays |= dict(zip(("scores", "centre", "directions", "stds"), (fit.scores, *fit.metric[:3]), strict=True))
    members: dict[str, Member] = {name: np.ascontiguousarray(array, "<f8") for name, array in arrays.items()}
    if fit:
        members["quantities"] = np.asarray(fit.which, "<i4")
    return header, members


def _rows(values: Floats) -> Floats:
    return values.reshape(len(values), -1)


def read_posterior(file: Container, design: Design, count: int) -> tuple[Design, Fit | None]:
    if "given" not in file.header and "fit" not in file.header:
        return design, None
    shapes = header_field(file.header, "given", list)
    are_valid = (
        shape is None
        or (type(shape) is list and 0 < len(shape) <= 3 and all(type(size) is int and size > 0 for size in shape))
        for shape in shapes
    )
    require(len(shapes) == len(design.sources) and all(are_valid), "its header has no valid 'given'")

    def by_token(prefix: str, rows: int) -> dict[Any, Floats]:
        return {
            source.token: finite_member(file, f"{prefix}{number}", rows, math.prod(shape)).reshape(rows, *shape)
            for number, (source, shape) in enumerate(zip(design.sources, shapes, strict=True))
            if shape
        }

    fit = (
        _read_fit(file, header_field(file.header, "fit", dict), by_token("best", 1), count)
        if "fit" in file.header
        else None
    )
    require(not fit or len(fit.diagnoses) > max(len(fit.best), 1), "its header has no valid 'fit'")
    return replace(design, given=by_token("given", count)), fit


def _read_fit(file: Container, header: Mapping[str, Any], best: dict[Any, Floats], count: int) -> Fit:
    labels = header_field(header, "labels", list)
    rows = header_field(header, "diagnoses", list)
    are_rows = rows and all(type(row) is list and list(map(type, row)) == [str, float, float] for row in rows)
    require(are_rows and all(type(label) is str for label in labels), "its header has no valid 'fit'")
    kinds = int, int, float, float, int, int, float, float
    progress = Progress(*(header_field(header, name, kind) for name, kind in zip(Progress._fields, kinds, strict=True)))
    has_times = header_field(header, "has_times", bool)
    has_steps = FINENESSES[0] <= progress.fineness <= FINENESSES[1] if has_times else not progress.fineness
    require(
        min(progress) >= 0 and progress.stride and 0 < progress.angle * progress.careful_share < math.pi and has_steps,
        "its chains have no valid state",
    )

    values, noises, times = finite_member(file, "measured", None, 3).T
    which = number_member(file, "quantities", range(len(labels)), len(values))
    scores = finite_member(file, "scores", None, None)
    stds = finite_member(file, "stds", None)
    stretch = header_field(header, "stretch", float)
    size, chains = scores.shape
    are_whole = chains and chains % REPLICATES == 0 and count % chains == 0
    require(
        are_whole and len(values) and (noises > 0).all() and (stds > 0).all() and 1 <= stretch < math.inf,
        "its chains have no valid state",
    )
    metric = finite_member(file, "centre", size), finite_member(file, "directions", len(stds), size), stds, stretch
    # An interrupt may come between an iteration and the keeping of its draws, so their number has some play.
    is_in_step = progress.stride <= progress.iteration + 1 <= 4 * progress.stride * (count // chains + _PLAY)
    are_directions = np.allclose(np.linalg.norm(metric[1].clip(-2, 2), axis=1), 1)
    require(is_in_step and progress.walk_angle <= math.pi / 2 and are_directions, "its chains have no valid state")
    residuals = finite_member(file, "residuals", count, len(values))
    measured = labels, which, values, noises, times if has_times else None
    diagnoses = [Diagnosis(*row) for row in rows]
    converged, marks = header_field(header, "converged", bool), finite_member(file, "marks", None)
    return Fit(*measured, residuals, best, diagnoses, converged, progress, scores, metric, marks)
