// An aquifer, in metres. Mesh it with: gmsh -2 aquifer.geo
size = 110;
Point(1) = {0, 0, 0, size};
Point(2) = {1000, 0, 0, size};
Point(3) = {1060, 300, 0, size};
Point(4) = {960, 600, 0, size};
Point(5) = {0, 600, 0, size};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5}; Line(5) = {5, 1};
Curve Loop(1) = {1:5};

// The silt lens.
Point(6) = {200, 330, 0, size};
Point(7) = {420, 280, 0, size};
Point(8) = {480, 450, 0, size};
Point(9) = {260, 500, 0, size};
Line(6) = {6, 7}; Line(7) = {7, 8}; Line(8) = {8, 9}; Line(9) = {9, 6};
Curve Loop(2) = {6:9};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};
Physical Surface("sand") = {1};
Physical Surface("silt") = {2};
Physical Curve("river") = {2, 3};
Physical Curve("lake") = {5};
