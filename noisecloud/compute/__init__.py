"""From the description of work to Dask graphs and lazy Datasets."""
