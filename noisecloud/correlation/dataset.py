"""`correlate`: the lazy cube of a Dataset of waveforms."""

import numpy as np
import xarray as xr

from noisecloud.core.settings import takes
from noisecloud.correlation import stage
from noisecloud.correlation.settings import CorrelationSettings
from noisecloud.waveforms.blocks import lazy_from


@takes(CorrelationSettings)
def correlate(waveforms: xr.Dataset, settings: CorrelationSettings) -> xr.Dataset:
    """Correlate waveforms into a lazy cube.

    C(lag) is the mean over t of a(t) b(t + lag), so a positive lag is a wave that goes from a to
    b. Pairs have a <= b by label. A step with no data is NaN, with `windows` = 0. The
    windows that are left out are logged, with the reason, as they are computed.

    waveforms: `waveform(station, channel, time)`, evenly sampled, with NaN in gaps.
    Returns `ccf(pair, component, time, lag)` and `windows(pair, component, time)`.
    """
    cube = lazy_from(waveforms, stage.plan, settings, "correlate")
    # Pairs are computed tile by tile, which is not the order of their labels.
    order = np.lexsort([cube[end].values.astype(str) for end in ("station_b", "station_a")])
    return cube if (np.diff(order) == 1).all() else cube.isel(pair=order)
