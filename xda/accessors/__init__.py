"""Signatures and docstrings of ``ds.da`` and ``ds.rfm``."""
