# Written by docs/reference.py: change the code, and run that again.
# ruff: noqa
# fmt: off
from typing import Any
from xarray import DataArray
from pandas import DataFrame
from xarray import Dataset
from pathlib import Path
from .core.errors import InputError as InputError
from .core.errors import NoisecloudError as NoisecloudError
from ._version import __version__ as __version__
from .project.alarms import list_alarms as list_alarms
from .cube.making import make_cube as make_cube
from .store.reading import open_dataset as open_dataset
from . import plot as plot
from .project.run import run as run
from .store.saving import save as save
from .project.status import status as status
from .project.verify import verify as verify
from .demo.write import write_demo as write_demo
from .project.report import write_report as write_report
def checkerboard_test(stations:Any, *, origin:Any=None, velocity:Any, mean_free_path:Any,
    kernel:Any='directional', spacing:Any=None, extent:Any=None, correlation_length:Any=None,
    model_std:Any=None, uniform_share:Any=0.5, error_scale:Any=None, kernel_error:Any=0.2, lags:Any,
    pairs:Any=..., noise:Any=0.0, seed:Any=0, square:Any=None, amplitude:Any=0.01,
    coda_windows:Any=1)->Dataset:
    """Show what a network resolves, by mapping its predicted measurements of a checkerboard."""
def coda_kernel(stations:Any, *, origin:Any=None, velocity:Any, mean_free_path:Any,
    kernel:Any='directional', spacing:Any=None, extent:Any=None, lags:Any, pairs:Any=...)->Dataset:
    """Compute the time that each pair's coda waves spend per unit of area."""
def correlate(waveforms:Dataset, *, band:Any=None, window:Any=None, overlap:Any=0.0,
    max_lag:Any=None, components:Any=None, pairs:Any=..., normalize:Any=None, whiten:Any=None,
    step:Any=86400.0, method:Any='correlation', detrend:Any=True, taper:Any=0.02,
    min_coverage:Any=0.9, reject:Any=None, clip:Any=3.0, running_mean:Any=None, smoothing:Any=None,
    water_level:Any=0.01, joint:Any=None, min_distance:Any=None, max_distance:Any=None,
    pair_list:Any=None, between:Any=None, preprocess:Any=None)->Dataset:
    """Correlate waveforms into a lazy cube."""
def detect_changes(measurements:Any, *, baseline:Any=None, false_alarms:Any=1.0,
    series:Any='network')->Dataset:
    """Raise an alarm where dv/v leaves the level of its baseline, by a cumulative sum (Page 1954)."""
def download(archive:Any, *, centre:Any, start:Any, end:Any, network:Any=..., station:Any=...,
    location:Any=..., channel:Any=None, region:Any=None, around:Any=None, connections:Any=1,
    request_rate:Any=3.0, retries:Any=4, timeout:Any=120.0, skip_empty:Any=False,
    dry_run:Any=False)->DataFrame:
    """Fill an SDS archive, and StationXML files in its folder `stations`, from an FDSN centre."""
def explain_dvv(measurements:Any, environment:Any=None, *, terms:Any=None, earthquakes:Any=...,
    trend:Any=False, period:Any=None, series:Any='network', stack:Any=None,
    stack_align:Any=None)->Dataset:
    """Fit dv/v as a sum of responses to the weather, healing after earthquakes, and a trend."""
def export(dataset:Dataset, path:Any, *, format:Any=None, variables:Any=None, crs:Any=None,
    overwrite:Any=False)->Path:
    """Write a result as CSV, MSNoise's DTT files, SAC, miniSEED, GeoTIFF or NetCDF."""
def import_correlations(source:Any, *, format:Any=None, select:Any=None, stations:Any=None,
    channels:Any='*', step:Any=None, zero_lag:Any=None, reverse:Any=False, pattern:Any=None,
    scratch:Any=None)->Dataset:
    """Read the correlations of MSNoise, SeisMIC, NoisePy or yam, SAC files, or an export."""
def ingest(archive:Any, store:Any='store.zarr', *, overwrite:Any=False, store_options:Any=None,
    stations:Any=None, sampling_rate:Any=None, start:Any=None, end:Any=None, channels:Any=...,
    response:Any='none', storage_options:Any=None, pattern:Any=None, priority:Any=...,
    max_gap:Any=1.0, flat_run:Any=1.0, spike_threshold:Any=10.0, pre_filter:Any=None,
    water_level:Any=60.0, quantity:Any=None)->Dataset:
    """Save an archive as the group `waveforms` of `store`, and open that."""
def invert_layers(dispersion:Dataset, *, max_depth:Any=None, components:Any=None,
    vp_vs:Any=None)->Dataset:
    """Invert an array's mean phase velocities for the shear velocity with depth."""
def invert_sources(cube:Dataset, *, medium:Any=None, velocity:Any=None, model:Any=None,
    force:Any='Z', time_step:Any=None, dispersion:Any=None, band:Any=None, spectrum:Any=None,
    components:Any=None, spacing:Any=None, extent:Any=None, basis:Any='grid',
    basis_spacing:Any=None, basis_width:Any=None, ring_radius:Any=None, measurement:Any='branches',
    gains:Any=True, refine_velocity:Any=True, window:Any='branch', group_velocity:Any=None,
    weighting:Any='snr', error_floor:Any=0.05, damping:Any=None, smoothing:Any=0.1,
    start:Any='waveforms', max_iterations:Any=30, tolerance:Any=0.02, predicted:Any=False,
    kernels:Any=False, bias:Any=None)->Dataset:
    """Map the noise sources at each step of a cube that keeps its amplitudes."""
def map_dvv(measurements:Any, *, origin:Any=None, velocity:Any=None, mean_free_path:Any,
    kernel:Any='directional', spacing:Any=None, extent:Any=None, correlation_length:Any=None,
    model_std:Any=None, uniform_share:Any=0.5, error_scale:Any=None, kernel_error:Any=0.2,
    dispersion:Any=None)->Dataset:
    """Locate velocity changes, by the inversion of Obermann and others (2013)."""
def map_velocity(dispersion:Dataset, *, origin:Any=None, spacing:Any=None, extent:Any=None,
    correlation_length:Any=None, component:Any=None)->Dataset:
    """Map the phase velocity at each frequency, by tomography along straight rays."""
def measure_coherence(cube:Dataset, *, bands:Any=None, window:Any=None)->Dataset:
    """Show where the correlations repeat, for choosing `band` and `lags` of `measure_dvv`."""
def measure_dispersion(cube:Dataset, *, band:Any=None, velocity_range:Any=None, wavelengths:Any=1.5,
    alpha:Any=None, guess:Any=None, period:Any=None)->Dataset:
    """Measure the fundamental mode's dispersion: Rayleigh waves on ZZ and RR, Love waves on TT."""
def measure_doublets(files:Any, *, band:Any=None, threshold:Any=0.75, window:Any=None,
    start:Any=0.0, length:Any=None, min_coherence:Any=0.5, max_dvv:Any=0.02,
    channel:Any=None)->DataFrame:
    """Find the similar pairs among earthquakes, and measure the velocity change in their codas."""
def measure_dvv(cube:Dataset, *, method:Any='stretching', band:Any=None, lags:Any=None,
    velocity:Any=None, sides:Any='both', stack:Any=None, stack_align:Any='trailing',
    stack_shape:Any='boxcar', stack_method:Any='linear', reference:Any='mean',
    reference_length:Any=None, max_dvv:Any=0.025, min_coherence:Any=None, min_windows:Any=1,
    intercept:Any=None, remove_lines:Any=True, match_spectra:Any=True, align_reference:Any=True,
    weigh_lags:Any=True, correct_polarity:Any=True, correct_sensors:Any=True,
    compare_halves:Any=True, correction_errors:Any=True, mwcs_window:Any=None, mwcs_step:Any=None,
    min_delay_coherence:Any=None, max_delay_error:Any=None, max_delay:Any=None, min_delays:Any=3,
    max_strain:Any=None, keep_similarity:Any=False, keep_delays:Any=False, detrend:Any=False,
    groups:Any=..., align_zeros:Any=True, robust_means:Any=True, shared_errors:Any=True,
    diagnosis:Any=None, clocks:Any=None)->Dataset:
    """Measure dvv = ln(v / v_ref), a fraction: current(t) = reference(t exp(dvv))."""
def measure_source_bias(sources:Dataset, *, method:Any='stretching', band:Any=None, lags:Any=None,
    velocity:Any=None, sides:Any='both', stack:Any=None, stack_align:Any='trailing',
    stack_shape:Any='boxcar', stack_method:Any='linear', reference:Any='mean',
    reference_length:Any=None, max_dvv:Any=0.025, min_coherence:Any=None, min_windows:Any=1,
    intercept:Any=None, remove_lines:Any=True, match_spectra:Any=True, align_reference:Any=True,
    weigh_lags:Any=True, correct_polarity:Any=True, correct_sensors:Any=True,
    compare_halves:Any=True, correction_errors:Any=True, mwcs_window:Any=None, mwcs_step:Any=None,
    min_delay_coherence:Any=None, max_delay_error:Any=None, max_delay:Any=None, min_delays:Any=3,
    max_strain:Any=None, keep_similarity:Any=False, keep_delays:Any=False, detrend:Any=False,
    groups:Any=..., align_zeros:Any=True, robust_means:Any=True, shared_errors:Any=True,
    diagnosis:Any=None, clocks:Any=None)->Dataset:
    """Measure the dv/v that the sources alone cause, from a result of `invert_sources`."""
def measure_spectra(waveforms:Dataset, *, step:Any=None, window:Any=None,
    per_octave:Any=6)->Dataset:
    """Estimate noise spectra by Welch's method, with Hann segments, averaged in octave bands."""
def model_correlations(source:DataArray, *, medium:Any=None, velocity:Any=None, model:Any=None,
    force:Any='Z', time_step:Any=None, stations:Any, spectrum:Any, lag:Any=None, components:Any=...,
    pairs:Any=...)->Dataset:
    """Model the cube that uncorrelated noise sources would give."""
def monitor_ballistic(cube:Dataset, *, modes:Any, model:Any=None, component:Any=None,
    bin_width:Any=None, max_distance:Any=None, stack:Any=None, reference:Any=None,
    fk_filter:Any=True, omega0:Any=10.0, min_coherence:Any=0.95, wavelengths:Any=None,
    intercept:Any=None, per_pair:Any=False, fixed:Any='vp', depth_step:Any=None, max_depth:Any=None,
    correlation_length:Any=None, model_std:Any=None, load:Any=None, diffusivity:Any=None)->Dataset:
    """Follow the phase velocity of surface-wave modes over time, and invert it for depth."""
def open_archive(archive:Any, *, stations:Any=None, sampling_rate:Any=None, start:Any=None,
    end:Any=None, channels:Any=..., response:Any='none', storage_options:Any=None, pattern:Any=None,
    priority:Any=..., max_gap:Any=1.0, flat_run:Any=1.0, spike_threshold:Any=10.0,
    pre_filter:Any=None, water_level:Any=60.0, quantity:Any=None)->Dataset:
    """Open waveform files as a lazy `waveform(station, channel, time)`, with NaN in gaps."""
def predict_dvv(change:DataArray, *, stations:Any, origin:Any=None, velocity:Any,
    mean_free_path:Any, kernel:Any='directional', lags:Any, pairs:Any=..., noise:Any=0.0,
    seed:Any=0, outside:Any=None)->Dataset:
    """Predict what `measure_dvv` would find for a known map of velocity change."""
def solve_clocks(cube:Dataset, *, band:Any=None, lags:Any=None, trusted:Any=None,
    reference:Any=None, zero:Any=None, max_shift:Any=None, max_dvv:Any=0.02,
    min_coherence:Any=0.3)->Dataset:
    """Measure each pair's shift apart from its stretch, and solve for each station's clock."""
def stack(cube:Dataset, *, length:Any=None, period:Any=None, align:Any='trailing',
    shape:Any='boxcar', method:Any='linear', power:Any=2.0)->Dataset:
    """Stack correlations over time, each step weighted by its number of windows."""
