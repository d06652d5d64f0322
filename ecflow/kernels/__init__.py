"""The innermost loops. Serial and free of the GIL: dask supplies the parallelism."""
