"""Results as CSV: a row for each value, or MSNoise's DTT files."""

import logging
import math
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from noisecloud.core.errors import InputError
from noisecloud.exchange.output import file_names, main_first, missing_flags, pieces, time_texts

log = logging.getLogger(__name__)

MAX_ROWS = 100_000_000
DTT_FILES = r"[^/]+/\d{4}-\d\d-\d\d\.txt"


def write_csv(dataset: xr.Dataset, path: Path, names: tuple[str, ...] | None) -> None:
    """Write variables beside their coordinates. By default: all that lie along the main one."""
    if names is None:
        ordered = main_first(dataset)
        along = set(dataset[ordered[0]].dims)
        names = tuple(name for name in ordered if set(dataset[name].dims) <= along)
        if rest := [name for name in dataset.data_vars if name not in names]:
            log.info("Not in this table: %s. Name them in `variables` for one of their own.", rest)
    names = (*names, *missing_flags(dataset, names))
    table = dataset[list(names)]
    widest = max(table.data_vars.values(), key=lambda variable: variable.ndim)
    dims = list(dict.fromkeys([*widest.dims, *table.dims]))
    rows = math.prod(table.sizes.values())
    if rows > MAX_ROWS:
        raise InputError(
            f"export: {dict(table.sizes)} make {rows} rows, and the limit is {MAX_ROWS}. Select "
            "a part, name fewer variables, or write NetCDF."
        )
    if not dims:
        table, dims = table.expand_dims("row"), ["row"]
    # Coordinates become their final text once, and not once for each row.
    texts = {name: (v.dims, _cells(v.values)) for name, v in table.coords.items()}
    columns = [*dims, *sorted(str(name) for name in table.coords if name not in dims), *names]
    with path.open("w", encoding="utf-8", newline="") as file:
        for start, block in pieces(table.assign_coords(texts), str(dims[0]), 500_000):
            frame = block.to_dataframe(dims).reset_index()
            for name in names:
                frame[name] = _cells(frame[name].to_numpy())
            header = [] if start else [_text(name) for name in columns]
            frame[columns].to_csv(file, index=False, header=header or False, lineterminator="\r\n")


def _text(value: object) -> str:
    """Keep text from being run as a formula by a spreadsheet."""
    text = str(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) or text[:1].isspace() else text


def _cells(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), "", time_texts(values)).astype(object)
    if values.dtype.kind in "OUT":
        texts = [_text(value) if value else "" for value in values.ravel()]
        return np.array(texts, object).reshape(values.shape)
    return values


def write_dtt(dataset: xr.Dataset, folder: Path) -> None:
    """Write COMPONENT/DAY.txt as MSNoise 1.6 does, where M is dt/t = exp(-dvv) - 1."""
    for dim in ("pair", "component", "time"):
        if dim in dataset.coords and dim not in dataset.dims:
            dataset = dataset.expand_dims(dim)
    needed = ["dvv", "dvv_error", "flag"]
    dims = ("time", "component", "pair")
    if not all(name in dataset and set(dataset[name].dims) == set(dims) for name in needed):
        raise InputError("export: DTT files hold a result of measure_dvv. Write CSV or NetCDF.")
    optional = ("shift", "shift_error", "network_dvv", "network_dvv_error", "network_flag")
    present = needed + [name for name in optional if name in dataset]
    components = file_names(dataset["component"].values)
    pairs = np.array([*_dtt_pairs(dataset), "ALL"], object)
    stamps = time_texts(dataset["time"].values)
    flagged = 0
    for start, block in pieces(dataset[present].transpose(*dims), "time", 2**22):
        trusted = block["flag"] == 0
        flagged += int((~trusted & block["dvv"].notnull()).sum())
        block["dvv"] = block["dvv"].where(trusted)
        if "network_flag" in block and "network_dvv" in block:
            doubted = (block["network_flag"] != 0) & block["network_dvv"].notnull()
            flagged += int(doubted.sum())
            block["network_dvv"] = block["network_dvv"].where(~doubted)
        dvv, error, shift, shift_error = (
            _with_network(block, name) for name in ("dvv", "dvv_error", "shift", "shift_error")
        )
        slope, spread = np.expm1(-dvv), error * np.exp(-dvv)
        values = {"M": slope, "EM": spread, "A": shift, "EA": shift_error}
        values |= {"M0": slope, "EM0": spread}
        for step, part in np.argwhere(np.isfinite(dvv[..., :-1]).any(axis=2)):
            stamp, good = stamps[start + step], np.isfinite(dvv[step, part])
            columns = {"Date": stamp.replace("T", " "), "Pairs": pairs[good]}
            columns |= {name: column[step, part, good] for name, column in values.items()}
            path = folder / components[part] / f"{stamp[:10]}.txt"
            path.parent.mkdir(exist_ok=True)
            pd.DataFrame(columns).to_csv(path, mode="a", header=not path.exists(), index=False)
    if flagged:
        log.warning("%d flagged measurements have no row: DTT files have no flags.", flagged)


def _with_network(block: xr.Dataset, name: str) -> np.ndarray:
    """Return (time, component, pair), with the network's value last; NaN for what is absent."""
    values = np.full(np.add(block["dvv"].shape, (0, 0, 1)), np.nan)
    if name in block:
        values[..., :-1] = block[name].values
    if f"network_{name}" in block:
        values[..., -1] = block[f"network_{name}"].values[:, None]
    return values


def _dtt_pairs(dataset: xr.Dataset) -> list[str]:
    """Return NET_STA_NET_STA; location codes stay only where pairs would clash without them."""
    sides = (np.atleast_1d(dataset[side].values) for side in ("station_a", "station_b"))
    ends = [(a.split("."), b.split(".")) for a, b in zip(*sides, strict=True)]
    short = ["_".join(a[:2] + b[:2]) for a, b in ends]
    names = short if len(set(short)) == len(short) else ["_".join(a + b) for a, b in ends]
    return [_text(name) for name in names]
