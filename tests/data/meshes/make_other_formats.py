"""Write the samples in the folder `others`. Needs `pip install gmsh netgen-mesher`; the tests do not.

The models are the plate and the bar of make_meshes.py.
"""

import gmsh
from make_meshes import FOLDER, bar, options, plate
from netgen import geom2d, occ

OTHERS = FOLDER / "others"


def from_gmsh():
    plate(quads=(2,))
    for name in ("plate.su2", "plate.med", "entities.mesh"):
        gmsh.write(str(OTHERS / name))
    bar(quads=(1,), layered=True)
    gmsh.write(str(OTHERS / "bar.su2"))
    for number, form in enumerate(("free", "small", "large")):
        with options(BdfFieldFormat=number, SaveElementTagType=2):
            gmsh.write(str(OTHERS / f"bar_{form}.bdf"))


def from_netgen():
    numbered = geom2d.SplineGeometry()
    numbered.AddRectangle((0, 0), (2, 1), bcs=(3, "outlet", 3, 1))
    numbered.GenerateMesh(maxh=5).Save(str(OTHERS / "numbered.vol"))

    """Several sides share the name "outer wall"."""
    left = occ.Rectangle(1, 1).Face()
    right = occ.MoveTo(1, 0).Rectangle(1, 1).Face()
    left.name = "sand"
    right.name = "argile sableuse é"
    shape = occ.Glue([left, right])
    shape.edges.name = "outer wall"
    for name, x in (("inlet", 0), ("fault", 1), ("outlet", 2)):
        shape.edges.Nearest(occ.Pnt(x, 0.5, 0)).name = name
    occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.7).Save(str(OTHERS / "plate.vol"))

    shape = occ.Glue([occ.Box((0, 0, 0), (1, 1, 1)).mat("steel"), occ.Box((1, 0, 0), (2, 1, 1)).mat("copper")])
    shape.faces.Min(occ.X).name = "hot"
    shape.faces.Max(occ.X).name = "cold"
    occ.OCCGeometry(shape).GenerateMesh(maxh=2).Save(str(OTHERS / "bar.vol"))
    # What follows the mesh is the geometry.
    for path in OTHERS.glob("*.vol"):
        path.write_bytes(b"".join(path.read_bytes().partition(b"endmesh\n")[:2]))


if __name__ == "__main__":
    OTHERS.mkdir(exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    from_gmsh()
    gmsh.finalize()
    from_netgen()
