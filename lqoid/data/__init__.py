"""Datasets: the layer that knows xarray. Its public names are exported by `lqoid`."""
