"""Run the default method's shards on the workers of a Dask cluster."""
