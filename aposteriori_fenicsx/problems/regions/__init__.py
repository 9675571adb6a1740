"""The set of points on the boundary where a `where` holds: how the test is read, and how sides are cut to fit it."""
