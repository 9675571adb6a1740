"""The paper's multiphase estimate (Sections 7.8 to 7.10), and what it assumes.

| Module | Makes |
|---|---|
| `estimator` | the estimate of a time step, from all the others |
| `face_fluxes` | the face normal fluxes of Section 7.8, on the model's own cells |
| `point_values` | the phase pressures' point values of Section 7.8 |
| `norms` | the elementwise estimators of Section 7.10 |
| `assumptions` | the sentences of `Report.assumes` |
"""
