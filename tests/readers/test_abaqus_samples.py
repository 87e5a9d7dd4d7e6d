"""Whole decks: those that Gmsh wrote, and one with many keywords."""

import shutil

import pytest

import chaosfem as cf
from support.deck_samples import (
    as_on_windows,
    assert_same_mesh,
    boundary_sizes,
    box,
    count_mutants_read,
    energy,
    read_with_warnings,
    region_sizes,
)
from support.mesh_samples import MESHES

SAMPLES = MESHES / "abaqus"
STEMS = ["plate", "plate_mixed_order2", "plate_order4", "bar_tetra", "bar_hex_order2", "bar_prisms_order2"]


def as_gmsh_exports(name, dim):
    return f"Physical{['Line', 'Surface', 'Volume'][dim - 1]}{name}" if name.isdigit() else name.replace(" ", "_")


@pytest.mark.parametrize("stem", STEMS)
def test_decks_of_gmsh_agree_with_its_msh_files(stem):
    mesh, _ = read_with_warnings(SAMPLES / f"{stem}.inp")
    reference, _ = read_with_warnings(SAMPLES / f"{stem}.msh")
    for sizes, dim in ((region_sizes, mesh.dim), (boundary_sizes, mesh.dim - 1)):
        # The deck also has a set for each of the model's entities.
        named = {name: size for name, size in sizes(mesh).items() if not name.startswith(("Line", "Surface", "Volume"))}
        assert named == {as_gmsh_exports(name, dim): size for name, size in sizes(reference).items()}
    names = ("sand", "argile sableuse é", "inlet", "outlet") if mesh.dim == 2 else ("steel", "copper", "hot", "cold")
    exported = [name.replace(" ", "_") for name in names]
    assert energy(mesh, *exported) == pytest.approx(energy(reference, *names), rel=1e-9)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("stem", ["plate", "bar_hex_order2", "assembly"])
def test_decks_saved_on_windows(tmp_path, stem, encoding):
    (tmp_path / "A.INP").write_bytes(as_on_windows((SAMPLES / f"{stem}.inp").read_bytes(), encoding))
    assert_same_mesh(read_with_warnings(tmp_path / "A.INP")[0], read_with_warnings(SAMPLES / f"{stem}.inp")[0])


@pytest.mark.parametrize("name", ["Line1", "line1", "OUTLET"])
def test_groups_of_gmsh_stay_apart_from_sets_with_like_names(tmp_path, name):
    text = (SAMPLES / "plate.inp").read_text("utf-8").replace("=inlet", f"={name}")
    (tmp_path / "a.inp").write_text(text, "utf-8")
    mesh, said = read_with_warnings(tmp_path / "a.inp")
    assert box(mesh.points[mesh.boundaries[name]]) == [0, 0, 0, 1]
    assert box(mesh.points[mesh.boundaries["outlet"]]) == [2, 0, 2, 1]
    assert name not in said


def test_names_in_a_legacy_code_page(tmp_path):
    (tmp_path / "a.inp").write_bytes(as_on_windows((SAMPLES / "plate.inp").read_bytes(), "cp1252"))
    mesh, said = read_with_warnings(tmp_path / "a.inp")
    assert "argile_sableuse_é" in mesh.regions
    assert said.count("Windows-1252") == 1


def test_an_assembly_with_many_keywords():
    mesh = cf.Mesh.read(SAMPLES / "assembly.inp")
    volumes = region_sizes(mesh)
    assert [volumes[name] for name in ("Steel", "B.All cells", "Corner", "Ends", "C")] == [2, 1, 0.25, 1, 0.5]
    areas = boundary_sizes(mesh)
    assert [areas[name] for name in ("Foil", "Outer", "Pins", "Base", "Skin")] == pytest.approx(
        [0.5, 2, 1, 0.5, 3 + 2**0.5]
    )
    u = cf.solve(cf.Diffusion(mesh, 1, dirichlet={"A.West": 1, "B.East": 0, "Base": 0}), None)
    assert u.quantity(cf.Flux("B.East")).mean() == pytest.approx(0.5)


@pytest.mark.parametrize("count", [80, pytest.param(2000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("stem", ["assembly", "plate", "bar_prisms_order2"])
def test_mutants_are_read_or_refused(tmp_path, stem, count):
    path = tmp_path / shutil.copy(SAMPLES / f"{stem}.inp", tmp_path)
    assert 0 < count_mutants_read(path, [path], count, seed=count) < count
