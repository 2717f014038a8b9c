"""Sweeps over grids of any size: plan the chunks, run the missing ones, collect the results.

axes, spec     read and check a sweep file
outputs        what can be asked for, and the compiled function that computes it
plan           cut each law's grid into chunks of a few shapes
execution      run chunks on the local devices or on a dask cluster
store          the Zarr store, and what makes it safe to resume
run, verdicts  `sweep` and `verify`
table          export to CSV
"""

from aoii_jax._sweeps.run import sweep
from aoii_jax._sweeps.verdicts import verify

__all__ = ["sweep", "verify"]
