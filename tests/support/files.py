"""Small files of our own in each format, and short ways to read them."""

import io
import json
import zipfile
from datetime import datetime
from functools import cache
from pathlib import Path

import pandas as pd

from roadfuse.core.config import Deployment, SourceConfig
from roadfuse.core.inputs.reader import Inputs
from roadfuse.core.registry import Registry

registry = cache(Registry)


def inputs(folder=Path(), **keys):
    return Inputs(Deployment(**{"name": "test", "network": {}, "state": {}} | keys), folder, registry())


def read(data, sensor="loop", zone="Europe/Berlin", **options):
    source = SourceConfig(name="feed", sensor=sensor, **options)
    reader = inputs(**{"timezone": zone} if zone else {})
    return reader.batch(source, data.encode() if isinstance(data, str) else data, "feed.csv")


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


LOOPS = """sensor_id,time,duration_s,count,speed_kmh,occupancy
Süd,2024-03-21T06:30:00,60,57,71.5,0.125
007,2024-03-21T06:30:00,60,0,,0
Süd,2024-03-21T13:31:00,60,43,68.25,0.1
"""


def loops_as(kind):
    table, buffer = pd.read_csv(io.StringIO(LOOPS), dtype={"sensor_id": str}, parse_dates=["time"]), io.BytesIO()
    getattr(table, f"to_{kind}")(buffer, index=False)
    return buffer.getvalue()


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def omx():
    import h5py

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["data/cars"], file["lookup/zone"] = [[0, 5.5], [7, 0]], [11, 12]
    return buffer.getvalue()


# An eastbound road along the equator, and its westbound carriageway 22 m to the north.
GMNS = {
    "network/config.csv": "long_length,speed,crs\nkm,kph,4326\n",
    "network/node.csv": "node_id,x_coord,y_coord,zone_id\n"
    "a,0,0,A\nb,0.01,0,\nc,0.02,0,C\nd,0.02,0.0002,\ne,0,0.0002,\n",
    "network/link.csv": """link_id,from_node_id,to_node_id,directed,length,lanes,free_speed,facility_type,geometry
e1,a,b,true,1.113,3,100,freeway,"LINESTRING (0 0, 0.005 0, 0.01 0)"
e2,b,c,true,1.113,,100,freeway,
w,d,e,true,2.226,2,100,freeway,
""",
    "network/movement.csv": "mvmt_id,node_id,ib_link_id,ob_link_id\n1,b,e1,e2\n",
}


def _characteristics(index, lane, kind, vehicles="<vehicleType>anyVehicle</vehicleType>"):
    return (
        f'<r:measurementSpecificCharacteristics index="{index}"><r:measurementSpecificCharacteristics>'
        f"<r:period>300</r:period><r:specificMeasurementValueType>{kind}</r:specificMeasurementValueType>"
        f"<r:specificVehicleCharacteristics>{vehicles}</r:specificVehicleCharacteristics>"
        f"<r:specificLane><laneNumber>{lane}</laneNumber></r:specificLane>"
        "</r:measurementSpecificCharacteristics></r:measurementSpecificCharacteristics>"
    )


def _quantity(index, holder, leaf, value):
    return (
        f'<r:physicalQuantity index="{index}"><r:physicalQuantity><r:basicData><r:{holder}><c:{leaf}>{value}</c:{leaf}>'
        f"</r:{holder}></r:basicData></r:physicalQuantity></r:physicalQuantity>"
    )


_V3 = '<payload xmlns:r="http://datex2.eu/schema/3/roadTrafficData" xmlns:c="http://datex2.eu/schema/3/common">'
_LANE_5MIN = "10,{},0.05,{},{}"

SAMPLES = {
    "loops.csv": LOOPS,
    "loops.json": json.dumps([{"sensor_id": "A", "time": "2024-03-21T06:30:00Z", "duration_s": 60, "count": 4}]),
    "sensors.csv": "sensor_id,lon,lat,heading\nE,0.005,0.00012,90\nW,0.005,0.00008,westbound\n",
    "pems_5min.txt": "".join(
        f"01/02/2024 08:{minute}:00,717,7,210,E,ML,0.5,20,{percent},300,0.08,55,"
        f"{_LANE_5MIN.format(100, 65, first)},{_LANE_5MIN.format(200, 50, second)}{',,,,,0' * 6}\n"
        for minute, percent, first, second in (("00", 100, 1, 1), ("05", 50, 1, 0), ("10", 0, 0, 0))
    ),
    "pems_raw.txt": f"01/02/2024 08:00:21,5,1,.02,60,3,.04,40{',' * 18}\n01/02/2024 08:00:51,5,,,,3,.04,40{',' * 18}\n",
    "pems_web.csv": "5 Minutes,Flow (Veh/5 Minutes),# Lane Points,% Observed\n"
    "01/02/2024 08:00,9,1,100\n01/02/2024 08:05,7,1,0\n",
    "pems_meta.txt": "ID\tFwy\tDir\tLatitude\tLongitude\tType\n717\t210\tE\t0.0001\t0.004\tML\n",
    "datex_sites.xml": f'{_V3}<r:measurementSiteTable><r:measurementSite id="S">'
    + _characteristics(1, 1, "trafficFlow")
    + _characteristics(2, 2, "trafficFlow")
    + _characteristics(3, 2, "trafficFlow", "<vehicleType>lorry</vehicleType>")
    + _characteristics(4, 1, "trafficSpeed")
    + _characteristics(5, 2, "trafficSpeed")
    + "<r:measurementSiteLocation><pointByCoordinates><bearing>270</bearing><pointCoordinates><latitude>0.0001"
    "</latitude><longitude>0.015</longitude></pointCoordinates></pointByCoordinates></r:measurementSiteLocation>"
    "</r:measurementSite></r:measurementSiteTable></payload>",
    "datex_data.xml": f'{_V3}<r:siteMeasurements><r:measurementSiteReference id="S"/>'
    + "".join(_quantity(n, "vehicleFlow", "vehicleFlowRate", flow) for n, flow in ((1, 1200), (2, 600), (3, 240)))
    + "".join(_quantity(n, "averageVehicleSpeed", "speed", speed) for n, speed in ((4, 120), (5, 90)))
    + "<r:measurementTimeDefault><r:timeMeaning>endTime</r:timeMeaning><r:timeValue>2024-03-21T06:35:00Z</r:timeValue>"
    "</r:measurementTimeDefault></r:siteMeasurements></payload>",
    "webtris.csv": "MIDAS ID, Legacy MIDAS ID, Site Name\nAB,1,MIDAS site at M1/2345A priority 1\n\n"
    "Local Date, Local Time, Total Carriageway Flow, Speed Value, Quality Index\n"
    "2024-07-01,08:14:00,900,101.5,15\n2024-07-01,08:28:00,500,99,9\n2024-07-01,08:44:00,,,0\n",
    "austin_matches.txt": "aa:01:02:03:04,north,south,5/3/2019 11:48:20 PM,5/3/2019 11:50:00 PM,100,31,valid,125\n"
    "aa:01:02:03:05,north,south,5/3/2019 11:08:20 PM,5/3/2019 11:50:00 PM,2500,1,invalid,125\n",
    "trip.gpx": '<gpx><wpt lat="1" lon="1"/><trk><trkseg><trkpt lat="45" lon="13"><time>2020-12-18T06:17:48Z</time>'
    '<speed>10</speed></trkpt></trkseg></trk><trk><trkseg><trkpt lat="46" lon="14"><time>2020-12-18T07:00:00</time>'
    "</trkpt></trkseg></trk></gpx>",
    "taxis.csv": 'TRIP_ID,TIMESTAMP,MISSING_DATA,POLYLINE\n1,1372636858,False,"[[-8.6,41.1],[-8.7,41.2]]"\n'
    '2,1372636858,True,"[[-8.6,41.1]]"\n3,1372636858,False,[]\n',
    "sumo/road.net.xml": '<net><location netOffset="0,0" projParameter="!"/>'
    '<edge id=":b_0" function="internal"><lane id=":b_0_0" speed="30" length="1" shape="0,0 1,1"/></edge>'
    '<edge id="e1" from="a" to="b"><lane id="e1_0" allow="pedestrian" speed="2" length="900" shape="0,0 900,0"/>'
    '<lane id="e1_1" speed="30" length="900" shape="0,0 900,0"/><lane id="e1_2" speed="30" length="900" '
    'shape="0,3 900,3"/></edge><edge id="e2" from="b" to="c"><lane id="e2_0" speed="30" length="600" '
    'shape="900,0 1500,0"/></edge><junction id="a" type="dead_end" x="0" y="0"/><junction id="b" x="900" y="0"/>'
    '<junction id="c" type="dead_end" x="1500" y="0"/><connection from="e1" to="e2"/></net>',
    "sumo/loops.add.xml": '<additional><inductionLoop id="d_1" lane="e1_1" pos="-100"/>'
    '<inductionLoop id="d_2" lane="e1_2" pos="-100"/></additional>',
    "sumo/loops.xml": "<detector>"
    + "".join(
        f'<interval begin="{t}" end="{t + 60}" id="d_{n}" '
        f'nVehContrib="{5 * n}" occupancy="{2 * n}" speed="{40 - 9 * n}"/>'
        for t in range(0, 300, 60)
        for n in (1, 2)
    )
    + "</detector>",
    "sumo/fcd.xml": '<fcd-export><timestep time="61.00"><vehicle id="v" x="80.00" y="0.00" speed="20" pos="80" '
    'lane="e1_1"/><vehicle id="w" x="900.00" y="0.00" speed="20" pos="0.5" lane=":b_0_0"/></timestep></fcd-export>',
    "bt.xml": '<bt-output><bt id="B"><seen id="v" tBeg="1"><recognitionPoint t="2.50"/></seen></bt></bt-output>',
    "od.xml": '<data><interval begin="0" end="0:15:00"><tazRelation from="a" to="c" count="6"/></interval>'
    '<interval begin="0" end="900"><tazRelation from="a" to="c" count="2"/></interval></data>',
    "dense.mtx": "$VMR;D2\n* mode\n4\n* from to\n7.30 9.00\n* factor\n2\n* zones\n2\n 11 12\n* rows\n0\n2.75\n3.5 0\n",
    "pairs.mtx": '$O\n7.30 9.00\n1\n11 12 5.5\n12 11 7\n$NAMES\n11 "West"\n',
    "square.csv": "from/to;11;12;Total\n11;0;5,5;5,5\n12;7;0;7\nTotal;7;5,5;12,5\n",
    "town.osm": "<osm>"
    + "".join(
        f'<node id="{n}" lon="{x}" lat="{y}"/>' for n, (x, y) in enumerate([(0, 0), (0.01, 0), (0.02, 0), (0.01, 0.01)])
    )
    + '<way id="7"><nd ref="0"/><nd ref="1"/><nd ref="2"/><tag k="highway" v="primary"/><tag k="lanes" v="4"/>'
    '<tag k="maxspeed" v="50 mph"/></way><way id="8"><nd ref="3"/><nd ref="1"/><tag k="highway" v="residential"/>'
    '<tag k="oneway" v="-1"/></way><way id="9"><nd ref="3"/><nd ref="2"/><tag k="highway" v="footway"/></way>'
    '<relation id="1"><member type="way" ref="8" role="to"/><member type="node" ref="1" role="via"/>'
    '<member type="way" ref="7" role="from"/><tag k="restriction" v="no_left_turn"/></relation></osm>',
}
