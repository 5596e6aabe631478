"""Small StationXML documents, written by hand so that they owe nothing to the reader."""

from types import SimpleNamespace

from noisecloud.stations.merge import merge_epochs
from noisecloud.stations.reading import read_records
from noisecloud.stations.sites import every_position

SENSOR = """<Stage number="1"><PolesZeros>
<InputUnits><Name>{units}</Name></InputUnits><OutputUnits><Name>V</Name></OutputUnits>
<PzTransferFunctionType>LAPLACE (RADIANS/SECOND)</PzTransferFunctionType>
<NormalizationFactor>1</NormalizationFactor><NormalizationFrequency>20</NormalizationFrequency>
{roots}</PolesZeros><StageGain><Value>{gain}</Value><Frequency>20</Frequency></StageGain></Stage>"""


def response(gain=1000.0, units="M/S", zeros=(), poles=()):
    roots = "".join(
        f"<{tag}><Real>{root.real}</Real><Imaginary>{root.imag}</Imaginary></{tag}>"
        for tag, values in (("Zero", zeros), ("Pole", poles))
        for root in values
    )
    return (
        f"<Response><InstrumentSensitivity><Value>{gain}</Value><Frequency>20</Frequency>"
        f"<InputUnits><Name>{units}</Name></InputUnits>"
        "<OutputUnits><Name>COUNTS</Name></OutputUnits></InstrumentSensitivity>"
        f"{SENSOR.format(gain=gain, units=units, roots=roots)}</Response>"
    )


def place(latitude, longitude):
    return (
        f"<Latitude>{latitude}</Latitude><Longitude>{longitude}</Longitude>"
        "<Elevation>100</Elevation>"
    )


def channel(
    code="HHZ", location="", start="2020-01-01", end=None, azimuth=0, body="", at=(10, 20), more=""
):
    until = f'endDate="{end}"' if end else ""
    return (
        f'<Channel code="{code}" locationCode="{location}" startDate="{start}" {until} {more}>'
        f"{place(*at)}<Depth>0</Depth><Azimuth>{azimuth}</Azimuth><Dip>-90</Dip>{body}</Channel>"
    )


def station(code="A", *channels, network="XX", at=(10, 20), start="2020-01-01"):
    return (
        f'<Network code="{network}"><Station code="{code}" startDate="{start}">{place(*at)}'
        f"<Site><Name>Réunion</Name></Site>{''.join(channels)}</Station></Network>"
    )


def document(*stations):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<FDSNStationXML xmlns="http://www.fdsn.org/xml/station/1" schemaVersion="1.2">'
        "<Source>test</Source><Created>2020-01-01T00:00:00</Created>"
        f"{''.join(stations)}</FDSNStationXML>"
    )


def read_metadata(source):
    """All that a source says, under its own codes."""
    records = read_records(source)
    positions = every_position(records.sites, records.omissions)
    channels = merge_epochs(records.epochs, records.omissions)
    return SimpleNamespace(
        positions=positions,
        channels=channels,
        omissions=records.omissions,
        epochs=lambda seed_id: channels.get(seed_id, []),
    )
