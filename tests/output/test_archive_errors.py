"""Damaged, foreign and newer files are refused by name, whether or not their checksums hold."""

import contextlib
import copy
import os
import pickle
import runpy
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf
from chaosfem._output import archive
from support.solution_samples import grid, npy, pack, problem_on, unpacked

PROBLEM = problem_on(grid("triangle").with_regions({"near": lambda x: x[0] < 1}))


@pytest.fixture(scope="module")
def good(tmp_path_factory):
    path = tmp_path_factory.mktemp("good") / "run"
    cf.adapt(PROBLEM, tol=1e-9, checkpoint=path, callback=lambda step: step.indices > 3 and step.cells > 8)
    return path


LEVELS = Path(__file__).parents[1] / "data" / "formats" / "levels" / "meshes.chaosfem"


def refusal(path):
    with pytest.raises(cf.FileFormatError) as caught:
        cf.load(path)
    assert str(caught.value).startswith(f"{path}: ")
    return str(caught.value).removeprefix(str(path))


def test_paths_that_name_no_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        cf.load(tmp_path / "absent")
    with pytest.raises(PermissionError if os.name == "nt" else IsADirectoryError):
        cf.load(tmp_path)
    for path in (0, None, b"u"):
        with pytest.raises(TypeError, match="path must be a string or a Path"):
            cf.load(path)


def test_foreign_files(tmp_path, good):
    path = tmp_path / "other.npz"
    np.savez(path, modes=[1.0])
    for data in (path.read_bytes(), b"$MeshFormat\n", pickle.dumps([1]), npy([1.0]), bytes(100)):
        path.write_bytes(data)
        assert "not a file written by chaosfem" in refusal(path)
    for header in ([], {"format": "other", "version": 1}):
        assert "not a file written by chaosfem" in refusal(pack(path, header, {}))
    assert "packed anew" in refusal(pack(path, *unpacked(good), zipfile.ZIP_DEFLATED))
    path.write_bytes(b"")
    assert "empty" in refusal(path)


def test_a_newer_file_is_named_as_such_whatever_it_holds(tmp_path):
    path = pack(tmp_path / "u", {"format": "chaosfem solution", "version": 99}, {})
    assert "version 99, which is newer" in refusal(path)


def test_truncation(tmp_path, good):
    data = good.read_bytes()
    for size in [*range(2, len(data), 97), len(data) - 1]:
        (tmp_path / "u").write_bytes(data[:size])
        assert "truncated" in refusal(tmp_path / "u")


def test_a_flipped_bit_in_the_modes(tmp_path, good):
    data = bytearray(good.read_bytes())
    data[data.index(b"modes.npy") + 300] ^= 1
    (tmp_path / "u").write_bytes(data)
    assert "modes.npy is cut short or fails its checksum" in refusal(tmp_path / "u")


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("version", "1", "version"),
        ("cell_type", "prism", "'prism' is unknown"),
        ("cell_type", "quad", "cells has the shape"),
        ("order", 2, "modes has the shape"),
        ("order", 3, "order is 3"),
        ("order", True, "no valid 'order'"),
        ("quadrature", 10**6, "quadrature"),
        ("energy", float("nan"), "energy is nan"),
        ("indices", 10**12, "index_levels has the shape"),
        ("levels", [None] * 9, "a level has no index"),
        ("regions", [["near", 1], ["near", 1]], "repeats a name"),
        ("regions", [["near", -1]], "no valid 'regions'"),
        ("regions", {"near": -1}, "no valid 'regions'"),
        ("fluxes", ["elsewhere"], "fluxes"),
        ("distributions", [{"kind": "Normal", "mean": 0, "std": -1}] * 2, "std must be positive"),
        (
            "distributions",
            [{"kind": "TruncatedNormal", "mean": 1e308, "std": 1, "low": 0, "high": 1}] * 2,
            "description",
        ),
        ("distributions", [{"kind": "scipy", "name": "describe"}] * 2, "no continuous distribution"),
    ],
)
def test_bad_headers(tmp_path, good, key, value, cause):
    header, arrays = unpacked(good)
    with np.errstate(all="ignore"):
        assert cause in refusal(pack(tmp_path / "u", header | {key: value}, arrays))


@pytest.mark.parametrize("text", [b"{", b"\xff\xfe\xfd", b"[" * 100_000], ids=["open", "binary", "deep"])
def test_headers_that_are_not_json(tmp_path, text):
    assert "not valid JSON" in refusal(pack(tmp_path / "u", text, {}))


@pytest.mark.parametrize(
    ("name", "place", "value", "cause"),
    [
        ("points", 0, np.inf, "points holds a value that is not finite"),
        ("points", slice(None), 0, "flat"),
        ("modes", (1, 1), np.nan, "modes holds a value that is not finite"),
        ("fluxes", 0, -np.inf, "not finite"),
        ("fingerprint", 0, np.nan, "not finite"),
        ("cells", (0, 0), -1, "cells holds a number out of range"),
        ("cells", (0, 0), 10**6, "cells holds a number out of range"),
        ("cells", slice(3), (0, 1, 4), "more than two cells"),
        ("parents", 0, 10**6, "parents holds a number out of range"),
        ("parents", (0, 0), 0, "its own ancestor"),
        ("parents", ([0, 1], 0), (1, 0), "its own ancestor"),
        ("parents", (0, 1), 1, "gap"),
        ("regions", 0, 10**6, "out of range"),
        ("regions", slice(2), 0, "rising order"),
        ("boundaries", 0, (0, 8), "no facet"),
        ("parameters", 0, 2, "out of range"),
        ("indices", slice(2), [(2, 0, 1), (1, 0, 2)], "rising order"),
        ("indices", (0, 1), 2, "out of range"),
        ("indices", (0, 2), 0, "out of range"),
        ("indices", (0, 2), 256, "out of range"),
        ("indices", slice(2), [(1, 0, 9), (2, 0, 9)], "repeated index"),
        ("step_counts", (0, -1), 2**62, "too few entries"),
        ("step_counts", (0, 0), -1, "negative"),
    ],
)
def test_bad_values(tmp_path, good, name, place, value, cause):
    header, arrays = unpacked(good)
    arrays[name][place] = value
    with pytest.raises(cf.FileFormatError, match=cause):
        cf.load(pack(tmp_path / "u", header, arrays))


def test_bad_arrays(tmp_path, good):
    header, arrays = unpacked(good)
    points = arrays["points"]
    claim = npy(points).replace(b"(%d, 2), }" % len(points) + b" " * 12, b"(%d000000000000, 2), }" % len(points))
    no_zero = np.array([(k, 0, k + 1) for k in range(header["indices"])], "<i4")
    for change, cause in [
        ({"points": claim}, "do not fit its shape"),
        ({"points": points.astype("<f4")}, "the type <f4"),
        ({"points": points.astype(object)}, "no valid array header"),
        ({"points": np.asfortranarray(points)}, "no valid array header"),
        ({"cells": arrays["cells"][:0]}, "no cells"),
        ({"parents": arrays["parents"][:, :0]}, "0 parents"),
        ({"indices": no_zero}, "zero index is missing"),
    ]:
        assert cause in refusal(pack(tmp_path / "u", header, arrays | change))
    for name in arrays:
        others = {other: array for other, array in arrays.items() if other != name}
        assert f"{name}.npy is missing" in refusal(pack(tmp_path / "u", header, others))


ROUNDS = [1, pytest.param(20, marks=pytest.mark.slow)]


@pytest.mark.parametrize("rounds", ROUNDS)
def test_mutated_bytes_are_refused_or_change_nothing(tmp_path, good, rounds):
    data, random, refused = good.read_bytes(), np.random.default_rng(0), 0
    directory = data.index(b"PK\x01\x02")
    for _ in range(250 * rounds):
        mutant, place = bytearray(data), random.integers(random.choice([0, directory]), len(data))
        size = random.choice([1, 1, 2, 4, 8])
        mutant[place : place + size] = random.choice([random.bytes(size), b"\xff" * size, b""])
        (tmp_path / "u").write_bytes(mutant)
        try:
            solution, history = archive.load(tmp_path / "u")
        except cf.FileFormatError:
            refused += 1
        else:
            archive.save(solution, tmp_path / "again", history)
            assert (tmp_path / "again").read_bytes() == data
    assert refused > 125 * rounds


def mutate_header(header, random):
    holder = header
    while True:
        key = list(holder)[random.integers(len(holder))] if isinstance(holder, dict) else random.integers(len(holder))
        if not isinstance(holder[key], dict | list) or not holder[key] or random.random() < 0.2:
            break
        holder = holder[key]
    values = [
        None,
        -1,
        0,
        2,
        10**400,
        1e308,
        -1e-300,
        float("nan"),
        "",
        "scipy",
        "tabulated",
        [],
        [[]],
        {},
        True,
    ]
    holder[key] = values[random.integers(len(values))]


def mutate_array(arrays, random):
    name = random.choice(list(arrays))
    array = arrays[name]
    if random.random() < 0.2:
        arrays[name] = np.ascontiguousarray([array[1:], array[::-1], array.T, array.ravel()][random.integers(4)])
    else:
        odd = [0, 1e308, 1e-320, np.nan, 0.3] if array.dtype.kind == "f" else [-1, 0, 1, 2, 3, 255, 2**31 - 1]
        array.flat[random.integers(array.size)] = random.choice([*odd, *random.choice(array.ravel(), 4)])


@pytest.mark.slow
@pytest.mark.parametrize("rounds", ROUNDS)
def test_mutated_contents_are_refused_or_usable(tmp_path, good, rounds):
    contents, random, used = unpacked(good), np.random.default_rng(1), 0
    for _ in range(120 * rounds):
        header, arrays = copy.deepcopy(contents)
        mutate_header(header, random) if random.random() < 0.3 else mutate_array(arrays, random)
        path = pack(tmp_path / "u", header, arrays)
        try:
            u = cf.load(path)
        except cf.FileFormatError:
            continue
        # Values such as 1e308 are valid, and overflow.
        with warnings.catch_warnings(action="ignore"):
            try:
                assert u.sample(2).shape == (2, len(u.modes))
                u.quantity(cf.Average()), u.at([1, 0.5]).sobol(), u.mesh.refined([0]).refined()
                cf.estimate(cf.load(path, PROBLEM))
            except (cf.Error, ValueError) as error:
                assert isinstance(error, cf.Error) or "degree above 255" in str(error) or u.modes.max() == 1e308
                continue
        used += 1
    assert used > 10 * rounds


def test_levels_that_do_not_fit_together(tmp_path):
    header, arrays = unpacked(LEVELS)
    levels = arrays["index_levels"]
    for change, cause in [
        ({"index_levels": levels + 1}, "index_levels holds a number out of range"),
        ({"index_levels": 0 * levels}, "a level has no index"),
        ({"index_levels": levels[::-1].copy()}, "zero index is not on the finest level"),
        ({"level0_columns": arrays["level0_columns"] + 1}, "level0_columns holds a number out of range"),
        ({"level0_starts": arrays["level0_starts"][::-1].copy()}, "level0_starts does not fit"),
        ({"level0_weights": np.nan * arrays["level0_weights"]}, "not finite"),
        ({"level0_modes": arrays["level0_modes"][1:]}, "level0_modes"),
    ]:
        assert cause in refusal(pack(tmp_path / "u", header, arrays | change))


@pytest.mark.slow
@pytest.mark.parametrize("rounds", ROUNDS)
def test_mutated_levels_are_refused_or_usable(tmp_path, rounds):
    problem = runpy.run_path(LEVELS.with_name("make_samples.py"))["problem"]()
    header, arrays = unpacked(LEVELS)
    random = np.random.default_rng(2)
    used = 0
    for _ in range(80 * rounds):
        part = copy.deepcopy({"levels": header["levels"]})
        of_levels = {name: array.copy() for name, array in arrays.items() if "level" in name and array.size}
        mutate_header(part, random) if random.random() < 0.2 else mutate_array(of_levels, random)
        path = pack(tmp_path / "u", header | part, arrays | of_levels)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(cf.Error):
            u = cf.load(path, problem)
            assert u.std().shape == u.sample(1)[0].shape == u.modes[:, 0].shape
            u.flux_at([0.4, 0.3])
            cf.adapt(problem, rtol=0.5, start=path)
            used += 1
    assert used > 4 * rounds
