"""Many runs from one command, on Dask."""
