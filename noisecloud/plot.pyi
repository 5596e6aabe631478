# Written by docs/reference.py: change the code, and run that again.
# ruff: noqa
# fmt: off
from typing import Any
from matplotlib.axes import Axes
from xarray import Dataset
def alarms(result:Dataset, *, part:Any='change', station:Any=None, pair:Any=None, group:Any=None,
    ax:Any=None, events:Any=None)->Axes:
    """Draw a result of `detect_changes`, with falls in red and rises in blue."""
def availability(dataset:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw how much data each station has over time."""
def clocks(result:Dataset, *, stations:Any=None, ax:Any=None, events:Any=None)->Axes:
    """Draw the clock errors of `solve_clocks`, each in a band of one standard deviation."""
def coherence(result:Dataset, *, pair:Any=None, component:Any=None, ax:Any=None)->Axes:
    """Draw how well the correlations repeat, against lag and band, from `measure_coherence`."""
def correlations(cube:Dataset, *, pair:Any=None, component:Any=None, dvv:Any=None, ax:Any=None,
    events:Any=None)->Axes:
    """Draw one pair's correlations over time, each scaled to its peak; by default the first pair."""
def delays(result:Dataset, *, time:Any=None, component:Any=None, ax:Any=None)->Axes:
    """Draw the delay of each pair in each lag window at one time; those not in the fit are grey."""
def depth(result:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw the change of shear velocity against time and depth."""
def dispersion(result:Dataset, *, component:Any=None, kind:Any=None, ax:Any=None)->Axes:
    """Draw the unflagged curves of up to 300 pairs, and the network's with its error."""
def dvv(result:Dataset, *, pair:Any=None, component:Any=None, station:Any=None, group:Any=None,
    truth:Any=None, label:Any=None, ax:Any=None, events:Any=None)->Axes:
    """Draw dv/v over time in a band of one standard deviation, from `measure_dvv`."""
def dvv_map(result:Dataset, *, time:Any=None, variable:Any='dvv', limit:Any=None,
    ax:Any=None)->Axes:
    """Draw a map of `map_dvv` with the stations, by default for the last step with data."""
def explanation(result:Dataset, alarms:Any=None, *, part:Any=None, station:Any=None, pair:Any=None,
    group:Any=None, ax:Any=None, events:Any=None)->Axes:
    """Draw dv/v with its model from `explain_dvv`, and below them each term and the residual."""
def fk(result:Dataset, *, ax:Any=None)->Axes:
    """Draw the reference's power against wavenumber and frequency, with the picked modes."""
def frequency_dvv(result:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw the network's dv/v against time and frequency, from the method "wavelet"."""
def frequency_time(cube:Dataset, *, dispersion:Any=None, pair:Any=None, component:Any=None,
    ax:Any=None)->Axes:
    """Draw a pair's envelopes against frequency and group velocity, with its picks."""
def l_curve(result:Dataset, *, ax:Any=None)->Axes:
    """Draw the L-curve of `map_dvv` or `monitor_ballistic`, and mark the damping in use."""
def layers(result:Dataset, *, ax:Any=None)->Axes:
    """Draw the shear velocity of `invert_layers`, and dashed one standard deviation each way."""
def layers_fit(result:Dataset, *, ax:Any=None)->Axes:
    """Draw the phase velocities that `invert_layers` fitted, and dashed those of its model."""
def misfit(result:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw the misfit reduction of `map_dvv`, `monitor_ballistic` or `invert_sources`."""
def phase_change(result:Dataset, *, mode:Any=None, ax:Any=None, events:Any=None)->Axes:
    """Draw a mode's change of phase velocity against time and frequency; by default the first."""
def profile(result:Dataset, *, time:Any=None, ax:Any=None)->Axes:
    """Draw the change of shear velocity with depth, and dashed one standard deviation each way."""
def quality(result:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw how far to trust a result of `measure_dvv`, over time."""
def reference(cube:Dataset, *, pair:Any=None, component:Any=None, dvv:Any=None, time:Any=None,
    ax:Any=None)->Axes:
    """Draw one pair's reference, and over it the step at `time`, by default the last with data."""
def section(dataset:Dataset, *, component:Any=None, ax:Any=None)->Axes:
    """Draw each pair's stack at its distance, scaled to its peak."""
def similarity(result:Dataset, *, pair:Any=None, component:Any=None, ax:Any=None,
    events:Any=None)->Axes:
    """Draw a pair's similarity matrix, with the measured dv/v on it."""
def source_map(result:Dataset, *, time:Any=None, variable:Any='source', ax:Any=None)->Axes:
    """Draw a map of `invert_sources`, scaled to its peak, by default the last step with data."""
def spectra(result:Dataset, *, station:Any=None, channel:Any=None, ax:Any=None)->Axes:
    """Draw the median noise spectrum of every station, from `measure_spectra`."""
def spectrogram(result:Dataset, *, station:Any=None, channel:Any=None, ax:Any=None,
    events:Any=None)->Axes:
    """Draw a station's noise against time and frequency; by default the first one and channel."""
def station_dvv(result:Dataset, *, ax:Any=None, events:Any=None)->Axes:
    """Draw the mean dv/v of each station's pairs over time, a row for each station."""
def station_matrix(result:Dataset, *, time:Any=None, ax:Any=None)->Axes:
    """Draw the dv/v between each two stations at one time, by default the last with data."""
def stations(dataset:Dataset, *, ax:Any=None)->Axes:
    """Draw the stations of any Dataset that has their positions, on one scale east and north."""
def velocity_map(result:Dataset, *, frequency:Any=None, variable:Any='velocity', limit:Any=None,
    ax:Any=None)->Axes:
    """Draw a map of `map_velocity` with the stations. Flagged nodes of the velocity are hatched."""
