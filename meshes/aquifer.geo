// A vertical section of a sand aquifer, 100 m by 40 m, with two clay lenses.
// Water enters through the upper left side and leaves through the lower right side.
// Mesh it with: gmsh -2 aquifer.geo
size = 4;

Point(1) = {0, 0, 0, size};
Point(2) = {100, 0, 0, size};
Point(3) = {100, 16, 0, size / 2};
Point(4) = {100, 40, 0, size};
Point(5) = {0, 40, 0, size};
Point(6) = {0, 24, 0, size / 2};
For k In {1 : 6}
  Line(k) = {k, k % 6 + 1};
EndFor

Point(11) = {18, 24, 0, size / 2};
Point(12) = {52, 22, 0, size / 2};
Point(13) = {48, 29, 0, size / 2};
Point(14) = {24, 30, 0, size / 2};
Point(21) = {50, 9, 0, size / 2};
Point(22) = {80, 10, 0, size / 2};
Point(23) = {84, 17, 0, size / 2};
Point(24) = {56, 15, 0, size / 2};
For k In {1 : 4}
  Line(10 + k) = {10 + k, 11 + k % 4};
  Line(20 + k) = {20 + k, 21 + k % 4};
EndFor

Curve Loop(1) = {1 : 6};
Curve Loop(2) = {11 : 14};
Curve Loop(3) = {21 : 24};
Plane Surface(1) = {1, 2, 3};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Surface("sand") = {1};
Physical Surface("clay") = {2, 3};
Physical Curve("inlet") = {5};
Physical Curve("outlet") = {2};
