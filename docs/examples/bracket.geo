// A steel bracket under an aluminium block, in metres. Mesh it with: gmsh -3 bracket.geo
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.08, 0.04, 0.01};
Box(2) = {0, 0, 0, 0.01, 0.04, 0.04};
BooleanUnion(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Box(4) = {0.05, 0.01, 0.01, 0.02, 0.02, 0.01};
BooleanFragments{Volume{3, 4}; Delete;}{}   // so that the two parts share their nodes
MeshSize{PointsOf{Volume{:};}} = 0.014;

e = 1e-5;
wall() = Surface In BoundingBox{-e, -e, -e, e, 1, 1};
chip() = Surface In BoundingBox{0.05 - e, -e, 0.02 - e, 1, 1, 0.02 + e};
air() = Abs(CombinedBoundary{Volume{:};});
air() -= {wall(), chip()};
Physical Volume("steel") = {3};
Physical Volume("aluminium") = {4};
Physical Surface("wall") = {wall()};
Physical Surface("chip") = {chip()};
Physical Surface("air") = {air()};
