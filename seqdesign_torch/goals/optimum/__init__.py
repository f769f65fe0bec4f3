"""Where is the optimum of the output, or of a measure of it over an environment?"""

from .goal import Maximize as Maximize
from .goal import Minimize as Minimize
