"""The default engine's shards on the workers of a Dask cluster."""
