"""Sequential design of expensive computer experiments, as BoTorch acquisition functions."""

import lazy_loader

from .legacy import register_moved_modules as _register_moved_modules

__version__ = "0.3.0"

# Names load at first use, so that the command line answers without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_register_moved_modules()
