"""The kernels that `Kriging` knows by name. Each file is one formula, and lists its `SPECS`."""

from ...legacy import keep_old_names
from . import additive, anova, closed_form, general_matern, quadratic
from .base import NamedKernel as NamedKernel
from .levelled import LevelledKernel as LevelledKernel
from .product import ProductKernel as ProductKernel
from .quadratic import QuadraticKernel as QuadraticKernel

# Selection tries them in this order, so a kernel comes after those whose scores it looks at.
_MODULES = (closed_form, general_matern, anova, additive, quadratic)
KERNELS = {spec.name: spec for module in _MODULES for spec in module.SPECS}

keep_old_names(__name__)
