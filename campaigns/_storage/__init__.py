"""Reading and writing a campaign's results folder, whose layout docs/storage.md describes.

PyArrow is slow to import. So `parquet` and `sums`, which need it, are imported only inside the functions that use them.
"""
