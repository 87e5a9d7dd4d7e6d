"""Saving and loading ensembles. docs/files.md specifies the format."""

import math
import re
import uuid
from typing import Any

import numpy as np

from .._base.errors import FileFormatError
from .._base.runtime import running
from .._base.types import Floats
from .._fields.draws import MOST_DIMENSIONS, Design, Source, Stream
from .._mesh.mesh import Mesh
from .._results.ensemble import Ensemble, Table
from .._results.inputs import own_token
from .._results.quantities import Average, BoundaryAverage, Extreme, Gradient, Outflow, PointValue, Quantity
from .._results.sampled import Resampled, needed_variants
from .._results.standard_errors import failed_draws
from .._terms.domains import Boundary, Cells, Seepage, Store
from .atomic import PathArgument, check_writable, replacing
from .container import Container, Member, damaged, holds_ensemble, opened, write_container
from .members import (
    VERSION_WITH_TIME,
    checked_finite,
    finite_member,
    header_field,
    mesh_arrays,
    mesh_names,
    outlet_entry,
    read_mesh,
    read_outlets,
    read_times,
    require,
)
from .posterior_members import VERSION_WITH_POSTERIOR, posterior_members, read_posterior

VERSION = 3
_VERSION_WITH_FAILURES = 5


def save_ensemble(ensemble: Ensemble, path: PathArgument) -> None:
    design = ensemble.design
    header = {
        "kind": "ensemble",
        "cell_type": ensemble.mesh.cell_type,
        **mesh_names(ensemble.mesh),
        "order": ensemble.order,
        "draws": ensemble.count,
        "entropy": design.entropy,
        "inputs": [
            {"name": name, "id": token.hex, "size": size, "stream": design.streams[token]}
            for token, _, name, size in design.sources
        ],
        "outputs": ensemble.outputs and [{"name": name, **_entry(each)} for name, each in ensemble.outputs.items()],
        "fluxes": list(map(outlet_entry, ensemble.outlets)),
        "sobol": len(ensemble.tables) > 1,
    }
    arrays: dict[str, Member] = dict(mesh_arrays(ensemble.mesh))
    if ensemble.fineness:
        header["fineness"] = ensemble.fineness
    if ensemble.failures:
        header["failures"] = list(ensemble.failures.items())
    if ensemble.times is not None:
        header["times"] = len(ensemble.times)
        arrays["times"] = np.asarray(ensemble.times, "<f8")
    for prefix, inputs in _variants(design, len(ensemble.tables) > 1).items():
        values, flows = ensemble.tables[inputs]
        arrays |= {f"{prefix}values": np.asarray(values, "<f8"), f"{prefix}fluxes": np.asarray(flows, "<f8")}
    version = VERSION_WITH_TIME if ensemble.fineness else VERSION
    if any(failed_draws(table.values).any() for table in ensemble.tables.values()) or ensemble.failures:
        header.setdefault("failures", [])
        version = _VERSION_WITH_FAILURES
    if design.given or ensemble.fit:
        entries, members = posterior_members(design, ensemble.fit)
        header |= entries
        arrays |= members
        version = VERSION_WITH_POSTERIOR
    with running():
        check_writable(path)
        with replacing(path) as (stream,):
            write_container(stream, header, arrays, version)


def _variants(design: Design, has_sobol: bool) -> dict[str, Resampled]:
    """By the prefix of their members."""
    others = needed_variants(design) if has_sobol else []
    return {"": frozenset(), **{f"variant{number}_": inputs for number, inputs in enumerate(others)}}


def is_ensemble(path: PathArgument) -> bool:
    with running(), opened(path) as file:
        return holds_ensemble(file)


def load_ensemble(path: PathArgument) -> Ensemble:
    with running(), opened(path) as file:
        if not holds_ensemble(file):
            raise FileFormatError("it holds an expansion, and not an ensemble")
        return _read(file)


def _read(file: Container) -> Ensemble:
    mesh = read_mesh(file)
    order, count = (header_field(file.header, name, int) for name in ("order", "draws"))
    require(order in (1, 2), f"the order is {order}")
    require(count > 0, "it has no draws")
    design, fit = read_posterior(file, _design(file.header), count)
    outputs = None if file.header.get("outputs") is None else _outputs(header_field(file.header, "outputs", list), mesh)
    outlets = read_outlets(file.header, mesh)
    width = mesh.topology.nodes(order).count if outputs is None else len(outputs)

    times, fineness = read_times(file)

    def member(name: str, columns: int) -> Floats:
        shape = count, columns * (1 if times is None else len(times))
        if "failures" not in file.header:
            return finite_member(file, name, *shape)
        values = file.array(name, "<f8", *shape)
        checked_finite(name, values[~np.isnan(values).all(axis=1)])
        return values

    tables = {
        inputs: Table(member(f"{prefix}values", width), member(f"{prefix}fluxes", len(outlets)))
        for prefix, inputs in _variants(design, header_field(file.header, "sobol", bool)).items()
    }
    return Ensemble(
        mesh, order, design, outputs, tuple(outlets), tables, None, times, fineness, _failures(file.header, count), fit
    )


def _failures(header: dict[str, Any], count: int) -> dict[int, str]:
    entries = header_field(header, "failures", list) if "failures" in header else []
    for entry in entries:
        is_pair = type(entry) is list and list(map(type, entry)) == [int, str]
        require(is_pair and 0 <= entry[0] < count, "its header has no valid 'failures'")
    return dict(entries)


def _design(header: dict[str, Any]) -> Design:
    entropy = header_field(header, "entropy", int)
    require(entropy >= 0, "its entropy is negative")
    sources = []
    streams = {}
    for entry in header_field(header, "inputs", list):
        require(type(entry) is dict, "its header has no valid 'inputs'")
        require(re.fullmatch("[0-9a-f]{32}", header_field(entry, "id", str)), "one of its inputs has no valid id")
        numbers = header_field(entry, "stream", list)
        size = header_field(entry, "size", int)
        are_numbers = len(numbers) == 3 and all(type(number) is int and number >= 0 for number in numbers)
        require(are_numbers, "one of its inputs has no valid stream")
        stream = Stream(*numbers)
        fits = stream.dimensions <= size and stream.first + stream.dimensions <= MOST_DIMENSIONS
        require(fits, "one of its inputs has too many dimensions")
        token = own_token(uuid.UUID(entry["id"]))
        sources.append(Source(token, 0, header_field(entry, "name", str), size))
        streams[token] = stream
    require(len(streams) == len({stream.key for stream in streams.values()}) == len(sources), "two inputs are the same")
    return Design(entropy, tuple(sources), streams)


def _entry(quantity: Quantity) -> dict[str, Any]:
    match quantity:
        case PointValue(point):
            return {"kind": "point", "x": point.tolist()}
        case Gradient(point, direction):
            return {"kind": "gradient", "x": point.tolist(), "direction": direction.tolist()}
        case Average(region):
            return {"kind": "average", "region": region}
        case BoundaryAverage(boundary):
            return {"kind": "average", "boundary": boundary}
        case Outflow(str(boundary)):
            return {"kind": "outflow", "boundary": boundary}
        case Outflow(Seepage(boundary)):
            return {"kind": "seepage", "boundary": boundary}
        case Outflow(Cells() as cells):
            return {"kind": "outflow", "region": next(iter(cells.regions), None)}
        case Outflow(Store(cells)):
            return {"kind": "storage", "region": next(iter(cells.regions), None)}
        case Extreme(sign, domain):
            kind = "maximum" if sign > 0 else "minimum"
            if isinstance(domain, Boundary):
                return {"kind": kind, "boundary": domain.name}
            return {"kind": kind, "region": next(iter(domain.regions), None)}
    raise AssertionError(quantity)


def _outputs(entries: list[Any], mesh: Mesh) -> dict[str, Quantity]:
    require(entries and all(type(entry) is dict for entry in entries), "its header has no valid 'outputs'")
    outputs = {header_field(entry, "name", str): _quantity(entry, mesh) for entry in entries}
    require(len(outputs) == len(entries), "two of its outputs have the same name")
    return outputs


def _quantity(entry: dict[str, Any], mesh: Mesh) -> Quantity:
    def vector(name: str) -> Floats:
        numbers = header_field(entry, name, list)
        are_finite = all(type(number) is float and math.isfinite(number) for number in numbers)
        require(are_finite and len(numbers) == mesh.dim, f"one of its outputs has no valid {name!r}")
        return np.array(numbers)

    match entry:
        case {"kind": "point"}:
            return PointValue(vector("x"))
        case {"kind": "gradient"}:
            return Gradient(vector("x"), vector("direction"))
        case {"kind": "average", "boundary": str(boundary)}:
            return BoundaryAverage(boundary)
        case {"kind": "average", "region": str() | None as region}:
            return Average(region)
        case {"kind": "outflow", "boundary": str(boundary)}:
            return Outflow(boundary)
        case {"kind": "outflow", "region": str() | None as region}:
            return Outflow(Cells.of(region))
        case {"kind": "seepage", "boundary": str(boundary)}:
            return Outflow(Seepage(boundary))
        case {"kind": "storage", "region": str() | None as region}:
            return Outflow(Store(Cells.of(region)))
        case {"kind": "maximum" | "minimum" as kind, "boundary": str(boundary)}:
            return Extreme(1 if kind == "maximum" else -1, Boundary(boundary))
        case {"kind": "maximum" | "minimum" as kind, "region": str() | None as region}:
            return Extreme(1 if kind == "maximum" else -1, Cells.of(region))
    raise damaged("one of its outputs is no quantity")
