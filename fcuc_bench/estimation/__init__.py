"""Estimators of UFLS, their certificates, the paper's pipeline for learning one, and outage data to train on."""

import lazy_loader

# The public names are listed in __init__.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
