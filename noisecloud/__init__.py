"""Seismic velocity changes from ambient noise.

The names below and `plot` are the public interface. The modules behind them are private.
"""

import lazy_loader as _lazy_loader

# After a change, `python docs/reference.py` writes the stub that editors and type checkers read.
_PUBLIC = {
    "_version": ["__version__"],
    "alarms.detect": ["detect_changes"],
    "ballistic.monitor": ["monitor_ballistic"],
    "clocks.solve": ["solve_clocks"],
    "core.errors": ["InputError", "NoisecloudError"],
    "correlation.dataset": ["correlate"],
    "cube.making": ["make_cube"],
    "cube.stacking": ["stack"],
    "demo.write": ["write_demo"],
    "dispersion.measure": ["measure_dispersion"],
    "doublets.measure": ["measure_doublets"],
    "dvv.diagnosis": ["measure_coherence"],
    "dvv.measure": ["measure_dvv"],
    "exchange.exporting": ["export"],
    "exchange.importing": ["import_correlations"],
    "explanations.explain": ["explain_dvv"],
    "fdsn.download": ["download"],
    "layering.inversion": ["invert_layers"],
    "maps.forward": ["checkerboard_test", "coda_kernel", "predict_dvv"],
    "maps.mapping": ["map_dvv"],
    "project.alarms": ["list_alarms"],
    "project.ingest": ["ingest"],
    "project.report": ["write_report"],
    "project.run": ["run"],
    "project.status": ["status"],
    "project.verify": ["verify"],
    "sources.bias": ["measure_source_bias"],
    "sources.inversion": ["invert_sources"],
    "sources.modelling": ["model_correlations"],
    "spectra.measure": ["measure_spectra"],
    "store.reading": ["open_dataset"],
    "store.saving": ["save"],
    "tomography.mapping": ["map_velocity"],
    "waveforms.dataset": ["open_archive"],
}
# Each name is imported at its first use, so that a command pays only for what it runs.
__getattr__, __dir__, __all__ = _lazy_loader.attach(__name__, ["plot"], _PUBLIC)
