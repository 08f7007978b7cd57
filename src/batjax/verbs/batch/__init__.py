"""One model fitted to many data sets: `bat_batch`, and `bat_calibrate` on top of it.

Besides these, the plots use the `Details` of a `Calibration`, and `central_levels`. Toys call a
user's `simulate` as a `Simulator`.
"""

from batjax.verbs.batch._batch import bat_batch as bat_batch
from batjax.verbs.batch._calibrate import bat_calibrate as bat_calibrate
from batjax.verbs.batch._calibration import Calibration as Calibration
from batjax.verbs.batch._calibration import Details as Details
from batjax.verbs.batch._calibration import central_levels as central_levels
from batjax.verbs.batch._simulator import Simulator as Simulator
