"""Differentiable state and disturbance observers in JAX.

The public names are those listed in `__init__.pyi`; submodules are private. They load on
first use, so that importing the package is instant and leaves JAX untouched.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
