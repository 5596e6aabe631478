"""FDSN StationXML 1.0 to 1.2, read without ObsPy, whose import costs more than most files."""

import math
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError, XMLPullParser

import numpy as np

from noisecloud.core.errors import InputError
from noisecloud.core.labels import StationNames
from noisecloud.core.omissions import Omission
from noisecloud.stations.inventory import (
    ALWAYS,
    FOREVER,
    Epoch,
    RawMetadata,
    Response,
    ResponseStage,
    StationSite,
    instant,
    label_of,
    location_code,
    si_sensitivity,
)
from noisecloud.tables.cells import to_dates

_PIECE = 2**18
_POLE_KINDS = {
    "LAPLACE (RADIANS/SECOND)": "laplace",
    "LAPLACE (HERTZ)": "hertz",
    "DIGITAL (Z-TRANSFORM)": "z",
}
_ANALOG_KINDS = {"ANALOG (RADIANS/SECOND)": "analog", "ANALOG (HERTZ)": "analog-hertz"}


def read_xml(text: str, name: str, only: StationNames | None = None) -> RawMetadata:
    """Read the decoded content of the StationXML file `name`, or `only` some of its stations."""
    records = RawMetadata()
    # A network repeats a few filters, each of hundreds of coefficients.
    shared: dict[ResponseStage, ResponseStage] = {}
    for network, station in stations_in(text, name):
        # As in waveform files, a code cannot hold the dot that parts them.
        codes = [node.get("code", "").strip().replace(".", "_") for node in (network, station)]
        try:
            if only is None or only.fitting(label_of(*codes)):
                records.add(_station(codes[0], codes[1], station, name, shared))
            else:
                records.others.append(label_of(*codes))
        except ValueError as error:
            raise InputError(
                f"{name}, station {network.get('code')}.{station.get('code')}: {error}"
            ) from None
        station.clear()
    return records


def stations_in(text: str, name: str) -> Iterator[tuple[Element, Element]]:
    """Yield each Station with its Network as soon as it is whole, without namespaces."""
    if "<!ENTITY" in text:
        raise InputError(f"{name} declares XML entities, which StationXML never has. Remove them.")
    text = text.lstrip()
    parser: XMLPullParser = XMLPullParser(["start", "end"])
    root, network, namespace = None, Element("Network"), ""
    try:
        for start in range(0, len(text) + _PIECE, _PIECE):
            if start < len(text):
                parser.feed(text[start : start + _PIECE])
            else:
                parser.close()
            for event, element in parser.read_events():  # type: ignore[misc]
                assert isinstance(element, Element)
                if root is None:
                    root, namespace = element, element.tag[: element.tag.find("}") + 1]
                    _check_root(root.tag.removeprefix(namespace), name)
                if event == "start":
                    element.tag = element.tag.removeprefix(namespace)
                    network = element if element.tag == "Network" else network
                elif element.tag == "Station":
                    yield network, element
    except ParseError as error:
        raise InputError(
            f"{name} is damaged or cut short ({error}). Fetch or export the StationXML again."
        ) from None


def _check_root(tag: str, name: str) -> None:
    if tag != "FDSNStationXML":
        raise InputError(
            f"{name} is XML that starts with <{tag[:40]}>, not FDSN StationXML. Convert it, or "
            "give the Inventory that obspy.read_inventory makes of it."
        )


def _number(parent: Element, path: str) -> float | None:
    text = (parent.findtext(path) or "").strip()
    try:
        value = float(text or "nan")
    except ValueError:
        raise ValueError(f"<{path}> holds {text[:40]!r}. Write a number such as -12.5.") from None
    return value if math.isfinite(value) else None


def span(node: Element) -> tuple[int, int]:
    """Return the start and the end of a Station or a Channel in ns."""
    keys = ("startDate", "endDate")
    start, end = to_dates([node.get(key, "").strip() for key in keys], keys.__getitem__)
    return instant(start, ALWAYS), instant(end, FOREVER)


def _site(node: Element, label: str, name: str, seed_id: str = "") -> StationSite:
    east, north, up = (
        math.nan if (value := _number(node, tag)) is None else value
        for tag in ("Longitude", "Latitude", "Elevation")
    )
    return StationSite(label, east, north, up, name, True, *span(node), seed_id)


def _station(
    network: str, code: str, station: Element, name: str, shared: dict[ResponseStage, ResponseStage]
) -> RawMetadata:
    records = RawMetadata([_site(station, label_of(network, code), name)])
    for channel in station.iterfind("Channel"):
        location = location_code(channel.get("locationCode", ""))
        seed_id = ".".join([network, code, location, channel.get("code", "").strip()])
        records.sites.append(_site(channel, label_of(network, code, location), name, seed_id))
        try:
            sensitivity, units, response = _response(channel, shared)
        except (ValueError, KeyError) as error:
            sensitivity, units, response = None, None, None
            reason = f"its response in {name} cannot be read: {error}"
            records.omissions.append(Omission("choice", seed_id, reason))
        angles = _number(channel, "Azimuth"), _number(channel, "Dip")
        records.epochs.append(Epoch(seed_id, *span(channel), *angles, sensitivity, units, response))
    return records


def _response(
    channel: Element, shared: dict[ResponseStage, ResponseStage]
) -> tuple[float | None, str | None, Response | None]:
    node = channel.find("Response")
    if node is None:
        return None, None, None
    overall = (node.findtext("*/InputUnits/Name") or "").strip()
    nodes = sorted(node.iterfind("Stage"), key=lambda stage: int(stage.get("number", 0)))
    stages = tuple(shared.setdefault(stage, stage) for stage in _stages(nodes))
    if not stages and node.find("InstrumentPolynomial") is not None:
        stages = (ResponseStage("polynomial", None, None),)
    first = (nodes[0].findtext("*/InputUnits/Name") or "").strip() if nodes else ""
    frequency = _number(node, "InstrumentSensitivity/Frequency")
    response = Response(stages, (first or overall).upper() or None, frequency) if stages else None
    return *si_sensitivity(_number(node, "InstrumentSensitivity/Value"), overall or first), response


def _values(parent: Element, path: str) -> np.ndarray:
    return np.array([float(node.text or "") for node in parent.iterfind(path)], complex)


def _roots(parent: Element, tag: str) -> bytes:
    return (_values(parent, f"{tag}/Real") + 1j * _values(parent, f"{tag}/Imaginary")).tobytes()


def _stages(nodes: list[Element]) -> Iterator[ResponseStage]:
    """Read the stages; one that states no sampling rate runs at the rate that it is handed."""
    rate = None
    for node in nodes:
        stage = _stage(node)
        rate = stage.rate or rate
        yield stage._replace(rate=rate)
        rate = rate and rate / (_number(node, "Decimation/Factor") or 1)


def _stage(node: Element) -> ResponseStage:
    stage = ResponseStage(
        "polynomial" if node.find("Polynomial") is not None else "gain",
        _number(node, "StageGain/Value"),
        _number(node, "StageGain/Frequency"),
        rate=_number(node, "Decimation/InputSampleRate"),
        correction=_number(node, "Decimation/Correction") or 0.0,
    )
    if (part := node.find("PolesZeros")) is not None:
        factor = _number(part, "NormalizationFactor")
        return stage._replace(
            kind=_POLE_KINDS[part.findtext("PzTransferFunctionType", "").strip().upper()],
            top=_roots(part, "Zero"),
            bottom=_roots(part, "Pole"),
            factor=1.0 if factor is None else factor,
            factor_frequency=_number(part, "NormalizationFrequency"),
        )
    if (part := node.find("Coefficients")) is not None:
        top, bottom = _values(part, "Numerator"), _values(part, "Denominator")
        analog = _ANALOG_KINDS.get(part.findtext("CfTransferFunctionType", "").strip().upper())
        kind = (analog or ("iir" if bottom.size else "fir")) if top.size + bottom.size else "gain"
        return stage._replace(kind=kind, top=top.tobytes(), bottom=bottom.tobytes())
    if (part := node.find("FIR")) is not None:
        half = _values(part, "NumeratorCoefficient")
        symmetry = part.findtext("Symmetry", "NONE").strip().upper()
        rest = {"NONE": half[:0], "EVEN": half[::-1], "ODD": half[-2::-1]}[symmetry]
        kind = ("fir" if symmetry == "NONE" else "symmetric") if half.size else "gain"
        return stage._replace(kind=kind, top=np.concatenate([half, rest]).tobytes())
    if (part := node.find("ResponseList")) is not None:
        frequency, amplitude, phase = (
            _values(part, f"ResponseListElement/{tag}")
            for tag in ("Frequency", "Amplitude", "Phase")
        )
        return stage._replace(
            kind="list", top=frequency.tobytes(), bottom=(amplitude + 1j * phase).tobytes()
        )
    return stage
