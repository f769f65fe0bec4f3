"""Which parameters explain the measurements?"""

from .goal import Calibrate as Calibrate
