"""Sequential design of expensive computer experiments, as BoTorch acquisition functions."""

import lazy_loader

__version__ = "0.3.0"

# Names load at first use, so that the command line answers without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
