"""What is a quantile of the output?"""

from .goal import Quantile as Quantile
