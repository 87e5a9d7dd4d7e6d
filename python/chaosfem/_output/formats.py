"""What `write` does: the extension of the path picks a table, a raster or a grid for ParaView."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Floats
from .._mesh.location import Located
from .._results import doubts
from .._results.capture import Zone
from .._results.flux_field import FluxMaps
from .._results.nodal import Nodal, OnMesh
from .._results.over_time import OverTime, SampledOverTime
from .._results.sampled import Sampled
from .._results.values import DEFAULT_SAMPLES, RandomValues, Uncertain
from .atomic import PathArgument, check_writable, checked_path
from .export import export, export_arrays, export_in_time
from .raster import write_raster
from .summary import statistics, statistics_at
from .table import key_columns, write_table

_RASTERS = (".tif", ".tiff")
_GRIDS = (".vtu", ".xdmf", ".xmf")


def write_result(
    values: Uncertain,
    path: PathArgument,
    probabilities: Floats,
    *,
    modes: bool = False,
    flux: bool = False,
    find_flux: Callable[..., FluxMaps] | None = None,
    names: Sequence[str] | None = None,
    **raster: Any,
) -> None:
    """`raster` has the options of `write_raster`, `names` is that of `key_columns`, and the rest those of `export`."""
    given = checked_path("path", path)
    suffix = Path(given).suffix.lower()
    switches = {"draws" if isinstance(values, Sampled) else "modes": modes, "flux": flux}
    for name, choice in switches.items():
        if not isinstance(choice, bool | np.bool_):
            raise InputTypeError(f"{name} must be True or False, not {choice!r}")
    for_rasters = {name: option is not None for name, option in raster.items()}

    if suffix == ".csv":
        _refuse(suffix, switches | for_rasters)
        _write_statistics(values, given, probabilities, names)
        return
    if not isinstance(values, OnMesh | OverTime | SampledOverTime):
        what = "these values are not on a mesh" if names is None else "the ensemble has kept only its outputs"
        raise InputError(f"{what}, so path must end in .csv, unlike {given!r}")
    if suffix in _RASTERS:
        _refuse(suffix, switches)
        _write_map(values, given, probabilities, raster)
        return
    is_steady = isinstance(values, OnMesh)
    if suffix not in (_GRIDS if is_steady else (".pvd", *_GRIDS)):
        grids = ".vtu or .xdmf" if is_steady else ".pvd or .xdmf"
        raise InputError(f"path must end in {grids}, or in .tif or .csv, unlike {given!r}")
    _refuse(suffix, for_rasters | {"quantiles": len(probabilities) > 0})
    if isinstance(values, OnMesh):
        export(values, given, modes=modes, flux=flux, find_flux=find_flux)
    else:
        export_in_time(values.instants, values.fields, given, modes=modes, flux=flux, find_flux=find_flux)


def write_zone(zone: Zone, path: PathArgument, **raster: Any) -> None:
    """`raster` has the options of `write_raster`."""
    given = checked_path("path", path)
    suffix = Path(given).suffix.lower()
    if suffix not in (".csv", *_RASTERS, *_GRIDS):
        raise InputError(f"path must end in .tif, .csv, .vtu or .xdmf, unlike {given!r}")
    with running(comm=zone.comm):
        if suffix in _RASTERS:
            write_raster(given, zone.mesh, lambda at: {"probability": zone.probabilities(at)}, comm=zone.comm, **raster)
            return
        _refuse(suffix, {name: option is not None for name, option in raster.items()})
        if not zone.comm.is_root:
            return
        check_writable(given)
        nodes = zone.mesh.topology.node_points(zone.order)
        found = {"probability": zone.on_map(nodes)}
        if suffix == ".csv":
            write_table(given, dict(zip("xyz", nodes.T, strict=False)) | found)
        else:
            export_arrays(zone.mesh, zone.order, found, given)


def _refuse(suffix: str, is_given: Mapping[str, bool]) -> None:
    for name in filter(is_given.get, is_given):
        formats = {"quantiles": ".tif and .csv", "cell_size": ".tif", "crs": ".tif", "plane": ".tif"}
        raise InputError(f"{name} is for {formats.get(name, 'VTU and XDMF')} files, and not for {suffix}")


def _write_statistics(values: Uncertain, path: str, probabilities: Floats, names: Sequence[str] | None) -> None:
    with running():
        if values.comm.is_root:
            check_writable(path)
        found = statistics(values, probabilities)
        if values.comm.is_root:
            write_table(path, key_columns(values, names) | found)
        if isinstance(values, Sampled):
            values.warn_of_tail("a quantile", probabilities)
        elif isinstance(values, RandomValues):
            doubts.warn_of_spread(values)
            doubts.warn_of_quantiles(values, np.array(list(found.values())[2:]))


def _write_map(
    values: OnMesh | OverTime | SampledOverTime, path: str, probabilities: Floats, options: Mapping[str, Any]
) -> None:
    fields: dict[str, OnMesh]
    if isinstance(values, OnMesh):
        fields = {"": values}
    else:
        fields = {f" at t={time!r}": field for time, field in zip(values.instants.tolist(), values.fields, strict=True)}

    def bands_at(located: Located) -> dict[str, Floats]:
        return {
            name + ending: band
            for ending, field in fields.items()
            for name, band in statistics_at(field, probabilities, located).items()
        }

    with running():
        write_raster(path, values.mesh, bands_at, comm=values.comm, **options)
        if isinstance(values, Sampled):
            values.warn_of_tail("a quantile", probabilities)
        elif isinstance(values, Nodal):
            doubts.warn_of_map(values, probabilities, DEFAULT_SAMPLES)
