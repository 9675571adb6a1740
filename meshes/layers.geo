// The unit cube in two layers: hexahedra and prisms below, tetrahedra and pyramids above.
// Mesh it with: gmsh -3 layers.geo
Point(1) = {0, 0, 0, 0.5};
Point(2) = {0.5, 0, 0, 0.5};
Point(3) = {1, 0, 0, 0.5};
Point(4) = {1, 1, 0, 0.5};
Point(5) = {0.5, 1, 0, 0.5};
Point(6) = {0, 1, 0, 0.5};
For k In {1 : 6}
  Line(k) = {k, k % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Transfinite Curve{1, 5} = 3;
Transfinite Curve{6, 7} = 4;
Transfinite Surface{1};
Recombine Surface{1};

lower[] = Extrude {0, 0, 0.5} { Surface{1, 2}; Layers{2}; Recombine; };
upper[] = Extrude {0, 0, 0.5} { Surface{lower[0], lower[6]}; };

Physical Volume("lower") = {lower[1], lower[7]};
Physical Volume("upper") = {upper[1], upper[7]};
Physical Surface("bottom") = {1, 2};
Physical Surface("top") = {upper[0], upper[6]};
