"""One tag's ranges to four anchors, as radios and loggers write them, from a file and as a stream."""

import json
import tracemalloc
from itertools import chain, islice, repeat

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cooploc import load_site, site_from_frames
from cooploc.datasets.load import find_site
from cooploc.datasets.sites.stream import read_stream
from cooploc.datasets.sites.write import write_site
from cooploc.models.errors import InputError

ANCHORS = {"1A2B": (0, 0), "0C41": (8, 0), "5D9E": (8, 6), "8F03": (0, 6)}
NODES = "node,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in ANCHORS.items())
ROUNDS = [(0.5, (4.72, 6.8, 5.85, 3.2)), (1.5, (4.7, 6.83, 5.81, 3.24))]
READINGS = [(time, name, value) for time, row in ROUNDS for name, value in zip(ANCHORS, row, strict=True)]
MOVING = "[motion]\nsigma = 1"


def long(header, row):
    rows = (row.format(t=t, a=a, r=r, mm=round(1000 * r), n=n) for n, (t, a, r) in enumerate(READINGS))
    return "\n".join([*filter(None, [header]), *rows, ""])


def wide(header, row, label="{a}", cell="{r:.2f}", mark=","):
    def cells(text, values):
        return mark.join(
            text.format(a=a, r=r, mm=round(1000 * r), n=n, x=ANCHORS[a][0], y=ANCHORS[a][1])
            for n, (a, r) in enumerate(zip(ANCHORS, values, strict=True))
        )

    rows = (row.format(t=time, n=n, all=cells(cell, values)) for n, (time, values) in enumerate(ROUNDS))
    return "\n".join([*filter(None, [header.format(all=cells(label, ROUNDS[0][1]))]), *rows, ""])


LES = wide(
    "dwm> les", "{all} le_us=2900 est[2.51,3.98,1.07,61]", cell="{a}[{x}.00,{y}.00,0.00]={r:.2f}", mark=" "
)
LEC = wide("", "DIST,4,{all},POS,2.51,3.98,1.07,61", cell="AN{n},{a},{x}.00,{y}.00,0.00,{r:.2f}")
TIMED = {
    "long": long("time,tag,anchor,range", "{t},tag,{a},{r}"),
    "one tag": long("time,anchor,range", "{t},{a},{r}"),
    "wide": wide("time,{all}", "{t},{all}"),
    "wide with a tag": wide("tag,{all},t", "tag,{all},{t}"),
    "wide with an index": wide(",time,{all}", "{n},{t},{all}"),
    "wide with long headers": wide("Time (s),{all}", "{t},{all}", "Distance to {a} (mm)", "{mm}"),
    "wide with prefixes": wide("time;{all}", "{t};{all}", "dist_0x{a}", mark=";"),
    "wide with units below": wide("time,{all}\ns,mm,mm,mm,mm", "{t},{all}", cell="{mm}"),
    "wide with spaces": wide("Ranges to the anchors\ntime {all}", "{t}  {all}", mark=" "),
    "numbered": wide("time,{all}", "{t},{all}", "anchor{n},dist{n}", "{a},{r}"),
    "ROS": long("%time,field.header.seq,field.anchorId,field.tagId,field.range", "{t},{n},{a},tag,{r}"),
    "ROS arrays": wide("%time,{all}", "{t},{all}", "field.ranges{n}.id,field.ranges{n}.range", "{a},{r}"),
    "Android": long("time,macAddress,status,distanceMm", "{t},{a},0,{mm}"),
    "dashes": long("time  anchor  range\n----  ------  -----", "{t}   {a}    {r}"),
    "psql": long(" time | anchor | range\n------+--------+------", " {t} | {a} | {r}") + "(8 rows)\n",
    "Markdown": long("| time | anchor | range |\n|---|:--|--:|", "| {t} | {a} | {r} |"),
    "JSON": long("", '{{"time": {t}, "tag": "tag", "anchor": "{a}", "range": {r}}}'),
    "JSON after a topic": long("", 'uwb/up {{"t": {t}, "anchor": {{"id": "{a}"}}, "range_mm": {mm}}}'),
    "JSON lists": wide("", '{{"time": {t}, "links": [{all}]}}', cell='{{"anchor": "{a}", "dist": {r}}}'),
    "JSON maps": wide("", '{{"time": {t}, "ranges": {{{all}}}}}', cell='"{a}": {r}'),
    "key=value": long("", "t={t}, anchor={a}, distance={mm} mm"),
    "stamped": long("", "00:00:0{t} -> from: {a}\t Range: {r} m"),
    "anchors as keys": wide("", "time:{t} {all}", cell="{a}:{r}", mark=" "),
    "repeated keys": wide("", "time: {t} {all}", cell="id: {a} dist: {r}", mark=" "),
}
UNTIMED = {
    "wide": wide("{all}", "{all}"),
    "wide with a counter": wide("seq,{all}", "{n},{all}"),
    "key: value": long("", "from: {a}\t Range: {r} m"),
    "an anchor a line": long("", "{a}: {r} m"),
    "les": LES,
    "lec": LEC,
}


def in_file(site, kind="range"):
    readings, names = site.network.readings[kind], site.network.names
    times = [None] * len(readings.values) if readings.times is None else readings.times
    rows = zip(times, readings.pairs, readings.values, strict=True)
    return [(time, frozenset(names[node] for node in pair), round(value, 9)) for time, pair, value in rows]


@pytest.fixture(scope="module")
def stream(folder_of):
    folder = folder_of(nodes=NODES)
    (folder / "links.csv").unlink()
    anchors = find_site(folder, links_required=False)

    def read(text, site=anchors, **options):
        said = []
        return list(read_stream(text.splitlines(True), site, report=said.append, **options)), said

    read.site = anchors
    return read


def in_stream(records, kind="range"):
    return [(each.time, frozenset(each.nodes), round(each.value, 9)) for each in records if each.kind == kind]


def expected(timed=True):
    return [(time if timed else None, frozenset(("tag", name)), value) for time, name, value in READINGS]


@pytest.mark.parametrize(
    ("text", "timed"),
    [pytest.param(text, each is TIMED, id=name) for each in (TIMED, UNTIMED) for name, text in each.items()],
)
def test_every_layout_gives_the_same_readings(read, stream, text, timed):
    site = read(nodes=NODES, links=text)
    assert (in_file(site), site.warnings) == (expected(timed), ())
    records, said = stream(text)
    assert (in_stream(records), said) == (expected(timed), [])


def test_row_numbers_are_no_tags(read, stream):
    text = long("id,time,mac,range", "{n},{t},{a},{r}")
    assert in_file(read(nodes=NODES, links=text)) == expected()
    assert "tags or row numbers" in stream(text)[1][0]
    assert in_stream(stream(text, columns="ignore=id")[0]) == expected()


def test_a_wide_data_frame_and_a_json_array(read):
    nodes = pd.DataFrame(ANCHORS, index=["x", "y"]).T
    links = pd.DataFrame([{"time": time, **dict(zip(ANCHORS, row, strict=True))} for time, row in ROUNDS])
    assert in_file(site_from_frames(nodes, links)) == expected()
    array = json.dumps([{"time": t, "anchor": a, "range": r} for t, a, r in READINGS], indent=2)
    assert in_file(read(nodes=NODES, links_json=array)) == expected()


@pytest.mark.parametrize(
    ("ids", "header"),
    [("ABD", "A,B,D"), ("ABD", "dist_A_m,dist_B_m,dist_D_m"), ("123", "1,2,3"), ("123", "d1,d2,d3"),
     ("123", "anchor1,anchor2,anchor3"), (("A1", "A10", "A11"), "rangeA1,rangeA10,rangeA11")],
)  # fmt: skip
def test_anchors_whose_ids_look_like_headers_or_times(read, ids, header):
    nodes = "node,x\n" + "".join(f"{name},{x}\n" for x, name in enumerate(ids))
    site = read(
        nodes=nodes, links=f"time,{header}\n" + "".join(f"{time},5.5,4.5,3.5\n" for time in (1, 2, 3))
    )
    assert in_file(site) == [(t, {"tag", name}, 5.5 - x) for t in (1, 2, 3) for x, name in enumerate(ids)]


def test_wide_powers_gaps_and_long_logs(read):
    site = read(links="time,range_A,range_B,rssi_A,rssi_B\n1,5.1,,-60,-70\n2,0,7.5,-61,\n")
    assert in_file(site) == [(1, {"tag", "A"}, 5.1), (2, {"tag", "B"}, 7.5)]
    assert [value for *_, value in in_file(site, "rss")] == [-60, -70, -61]
    assert list(read(links="time,A,B\n1,-60,-70\n").network.readings) == ["rss"]
    site = read(links="time,A,B\n" + "".join(f"{time},5,7\n" for time in range(4000)))
    assert len(site.network.names) == 4 and len(in_file(site)) == 8000


def test_the_one_tag_is_the_one_listed_node_without_a_place(read):
    site = read(nodes=NODES + "robot,,\n", links=UNTIMED["wide"], model=MOVING)
    assert site.network.names == (*ANCHORS, "robot")
    assert site.network.readings["range"].times.tolist() == [0] * 4 + [1] * 4


@pytest.mark.parametrize("text", [LES, LEC])
def test_a_log_that_holds_its_anchors_is_a_site(tmp_path, content, text):
    (log := tmp_path / "minicom.cap").write_text(text + text.splitlines()[-1][:40])
    site = load_site(log)
    assert content(site)[0] == {name: (*place, 0) for name, place in ANCHORS.items()}
    assert in_file(site) == expected(False) and "1 line(s) hold no whole reading" in site.warnings[0]
    (tmp_path / "nodes.csv").write_text("node,x_cm,y_cm,z_cm\nrobot,,,120\n0x1a2b,0,50,0\n")
    site = load_site(log)
    assert site.network.names == ("robot", "0x1a2b", "0C41", "5D9E", "8F03")
    assert site.network.known[1:3].tolist() == [[0, 0.5, 0], [8, 0, 0]]
    assert any("its y of '1A2B'" in warning for warning in site.warnings)


def test_named_columns(folder_of, stream):
    text = long("when,dev,gw,raw,distance", "{t},tag,{a},{mm},1")
    names = {"time": "when", "tag": "dev", "anchor": "gw", "range_mm": "raw"}
    files = {"nodes": NODES.replace("node", "gw"), "links": text}
    flag = ",".join(map("=".join, names.items()))
    section = "[columns]\n" + "".join(f'{key} = "{header}"\n' for key, header in names.items())
    stored = load_site(folder_of(**files, model=section + 'ignore = ["distance"]'))
    assert stored.warnings == ()
    for site in (
        stored,
        load_site(folder_of(**files), columns=names),
        load_site(folder_of(**files), columns=flag),
    ):
        assert in_file(site) == expected()
    assert in_stream(stream(text, columns=flag)[0]) == in_stream(stream(text, stored)[0]) == expected()
    site = load_site(folder_of(links="t,first,second\n1,5,7\n"), columns="range_A=first,range_B=second")
    assert in_file(site) == [(1, {"tag", "A"}, 5), (1, {"tag", "B"}, 7)]
    for wrong, message in {
        "raw=range": "as in range=raw",
        "rnage=raw": "did you mean",
        "raw": "needs a",
    }.items():
        with pytest.raises(InputError, match=message):
            load_site(folder_of(), columns=wrong)


@pytest.mark.parametrize(
    ("listed", "logged"),
    [("0x6A21", "6a21"), ("6A21", "0x6A21"), ("0C41", "C41"), ("0x6A21", "27169"), ("27169", "0x6A21"),
     ("0x0010", "10"), ("AA:BB:CC:00:11:22", "aabbcc001122"), ("Door", "DOOR")],
)  # fmt: skip
def test_spellings_of_one_id(read, stream, listed, logged):
    links = f"a,b,range\nU,{logged},1\n"
    site = read(nodes=f"node,x\n{listed},0\n", links=links)
    assert site.network.names == (listed, "U") and "was taken to be" in site.warnings[0]
    assert stream(links, site)[0][0].nodes == ("U", listed)


def test_ids_that_differ_only_in_case(read):
    assert read(links="a,b,range\nTag,A,5\ntag,B,7\nTAG,C,5\n").network.names == ("A", "B", "C", "TAG")
    assert len(read(links="a,b,range\nu,A,5\nU,B,7\nu,U,1\nU,C,5\n").network.names) == 5


def test_tags_and_anchors_that_are_numbered_separately(read, stream):
    links = "tag_id,anchor_id,range\n1,1,3\n1,2,5\n7,1,4\n"
    site = read(nodes="node,x\n1,0\n2,8\n", links=links)
    wanted = [(None, {"tag 1", "1"}, 3), (None, {"tag 1", "2"}, 5), (None, {"7", "1"}, 4)]
    assert in_file(site) == in_stream(stream(links, site)[0]) == wanted


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [("range,status", "{r},OK", "4.1,TIMEOUT"), ("range,status", "{r},0", "0,1"),
     ("range,valid", "{r},1", "2.5,0"),
     ("range,success", "{r},true", "oops,false"), ("range", "{r}", "0.00"), ("range_mm", "{mm}", "-1"),
     ("range_mm", "{mm}", "100000"), ("range", "{r}", "65.535"), ("range", "{r}", "timeout")],
)  # fmt: skip
def test_failed_readings_are_left_out(read, stream, header, good, bad):
    text = long(f"time,anchor,{header}", "{t},{a}," + good) + f"2,0C41,{bad}\n" * 3
    site, (records, said) = read(nodes=NODES, links=text), stream(text)
    assert in_file(site) == in_stream(records) == expected()
    assert "row 10" in site.warnings[0] and "line 10" in said[0]


def test_numbered_tags_beside_a_column_for_each_anchor_or_out_of_reach_of_their_namesake(read):
    nodes = "node,x\n1,0\n2,8\n3,9\n"
    assert read(nodes=nodes, links="tag,1,2,3\n1,3,5,6\n2,4,4,5\n").network.names[3:] == ("tag 1", "tag 2")
    assert read(nodes=nodes, links="tag,anchor,range\n1,2,5\n1,3,6\n").network.names[3:] == ("tag 1",)
    assert read(nodes=nodes, links="tag,anchor,range\n1,2,8\n7,3,6\n").network.names[3:] == ("7",)


def test_lines_that_are_cut_off_or_run_together(read, stream):
    for text, broken in [
        (UNTIMED["key: value"], "from: 0C41 Range: 6.from: 5D9E Range: 1.8 m"),
        (long("", '{{"anchor": "{a}", "range": {r}}}'), '{"anchor":"0C41","ra'),
    ]:
        site, (records, said) = read(nodes=NODES, links=text + broken), stream(text + broken)
        assert in_file(site) == in_stream(records) == expected(False)
        assert "row 9" in site.warnings[0] and "line 9" in said[0]


def test_a_lorawan_uplink(read):
    gateways = [{"gateway_ids": {"gateway_id": name}, "rssi": -100, "snr": 5} for name in "ABC"]
    uplink = {"end_device_ids": {"device_id": "cow", "dev_eui": "00AA"}, "uplink": {"rx_metadata": gateways}}
    assert in_file(read(links=json.dumps(uplink)), "rss") == [(None, {"cow", name}, -100) for name in "ABC"]


def test_a_zero_among_short_ranges_is_a_reading(read):
    assert [value for *_, value in in_file(read(links="a,b,range\nA,U,0.04\nA,U,0\nB,U,0\n"))] == [0.04, 0]


def test_one_long_range_beside_no_signal(read):
    site = read(links="a,b,range,rssi\nA,U,5,-60\nB,U,7,-70\nC,U,12,-200\nC,U,12,-200\n")
    assert [value for *_, value in in_file(site)] == [5, 7]


def test_rows_of_sums(read, content):
    site = read(nodes=NODES + "Total,16,12\n", links=TIMED["wide"] + "Average,4.71,6.8,5.8,3.2\n")
    assert content(site)[0] == ANCHORS and in_file(site) == expected()


def test_stated_sd(read, stream, tmp_path):
    text = "anchor,distanceMm,distanceStdDevMm,rssi,rssi_sd\n1A2B,4720,300,-60,2\n0C41,6800,0,-70,\n"
    readings = load_site(write_site(read(nodes=NODES, links=text), tmp_path)).network.readings
    np.testing.assert_array_equal([readings["range"].sd, readings["rss"].sd], [[0.3, np.nan], [2, np.nan]])
    assert [each.sd for each in stream(text)[0]] == [0.3, 2, None, None]


def test_transmit_powers_are_levelled(read, stream):
    text = "a,b,rssi,txPower\nU,A,-70,-59\nU,B,-88,-77\nU,C,-76,-65\n"
    assert [value for *_, value in in_file(read(links=text), "rss")] == [-76] * 3
    site = read(links=text, model="[rss]\np0_dbm = -50")
    assert [each[2] for each in in_file(site, "rss") + in_stream(stream(text, site)[0], "rss")] == [-61] * 6
    site = read(nodes="node,x,tx_power\nA,0,4\nB,9,-12\n", links="a,b,rssi\nU,A,-60\nU,B,-76\n")
    assert [value for *_, value in in_file(site, "rss")] == [-68] * 2


@pytest.mark.parametrize(
    ("formula", "count"),
    [(lambda rss: 10 ** ((-59 - rss) / 25), 4), (lambda rss: 0.9 * (rss / -59) ** 7.7 + 0.11, 30)],
)
def test_a_distance_made_from_the_power_counts_once(folder_of, read, stream, formula, count):
    powers = np.random.default_rng(0).permutation(np.arange(-90, -60))[:count]
    text = "a,b,rssi,distance\n" + "".join(f"U,{'ABC'[rss % 3]},{rss},{formula(rss):.2f}\n" for rss in powers)
    site = read(links=text)
    assert list(site.network.readings) == ["rss"] and "is computed from" in site.warnings[0]
    assert stream(text, site)[0][-2].kind == "rss"
    assert "range" in load_site(folder_of(links=text), columns="range=distance").network.readings


def test_measured_ranges_are_not_taken_for_derived(read):
    rng = np.random.default_rng(1)
    for count in (3, 4, 6, 12, 40) * 8:
        ranges = rng.uniform(2, 15, count)
        rows = zip(ranges, rng.normal(-60 - 20 * np.log10(ranges), 2), strict=True)
        text = "".join(f"U{n},A,{r:.2f},{rss:.0f}\n" for n, (r, rss) in enumerate(rows))
        assert "range" in read(links="a,b,range,rssi\n" + text).network.readings


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [("time", "45364.41666667", "45364.41668403"), ("%time", "1710324000000000000", "1710324001500000000"),
     ("timestamp", "1710324000000", "1710324001500"),
     ("header.stamp.sec,header.stamp.nanosec", "1710324000,0", "1710324001,500000000")],
)  # fmt: skip
def test_times_that_tell_their_unit(read, header, first, second):
    site = read(links=f"a,b,range,{header}\nA,U,1,{first}\nA,U,1,{second}\n", model=MOVING)
    assert site.network.readings["range"].times - 1710324000 == pytest.approx([0, 1.5], abs=2e-3)


def test_seconds_since_midnight_are_not_day_numbers(read):
    site = read(links="a,b,range,time\nA,U,1,45364.1\nA,U,1,45364.2\n", model=MOVING)
    assert site.network.readings["range"].times.tolist() == [45364.1, 45364.2]


@pytest.mark.parametrize(
    ("links", "words"),
    [
        ("a,b,range,nlos,note\nA,U,5,1,x\n", "column(s) 'nlos' were not read"),
        ("time,A,B,E\n1,5,7,4\n", "column(s) 'E' were not read"),
        ("robot,anchor,range\n" + "r1,A,5\nr2,A,6\n" * 2, "if 'robot' names the tags"),
        ("a,b,range,status\nA,U,5,0\nB,U,7,3\n", "whether 'status' is '0', '3'"),
        ("Zeit,A,B\n0.1,5,7\n0.2,5,7\n", "if it holds times"),
        ("a,b,rss,txpower\nA,U,-60,4\nB,U,-70,-59\n", "txPower was not used"),
    ],
)
def test_what_was_not_used_is_named_once(read, links, words):
    assert sum(words in warning for warning in read(links=links).warnings) == 1


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (",A,B\n0,5,7\n1,5,7\n", "could be tags, or the times"),
        ("time,A_mm,B_cm\n0,5000,700\n", "different units"),
        ("time,t1_range_A,t2_range_A\n0,5,7\n", "both give range"),
        ("anchor: A\nrange: 5\n" * 3, "one field a line"),
        ("anchor,azimuth\nA,10\n", "needs both"),
        ("tag,station,range\nU,A,5\n", "--columns"),
        ('{"A1": "x", "R": 2.5}\n', "but has 'A1', 'R'"),
    ],
)
def test_what_has_two_readings_is_refused(read, links, message):
    with pytest.raises(InputError, match=message):
        read(links=links)


def test_a_stream_goes_on_after_bad_lines(stream):
    lines = ["booting", "time,tag,anchor,range", "1,T,1A2B,4", "2,T,0C", "3,T,1A2B,far",
             "x,T,1A2B,4", "4,T,1A2B,inf", "4,T,T,1", "tag;anchor;range_cm", "new;c41;250,5"]  # fmt: skip
    records, said = stream("\n".join(lines))
    assert records == [("range", ("T", "1A2B"), 4, 1, None), ("range", ("new", "0C41"), 2.505, None, None)]
    assert [message.partition(":")[0] for message in said] == [f"line {n}" for n in (1, 4, 5, 6, 7, 8, 10)]


def test_a_stream_of_clock_times_passes_midnight(stream):
    records, _ = stream("time,anchor,range\n23:59:59,1A2B,4\n00:00:01,1A2B,4\n00:00:02,1A2B,4\n")
    assert [each.time for each in records] == [86399, 86401, 86402]


def test_an_endless_stream_takes_constant_memory(stream):
    lines = chain(["time,tag,anchor,range"], repeat("1,T,1A2B,4"))
    records = read_stream(lines, stream.site, report=pytest.fail)
    next(islice(records, 100, None))
    tracemalloc.start()
    next(islice(records, 5000, None))
    used = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert used < 50_000


PIECES = [
    *',;\t\n"\' -.#=[]{}:/|09é²٣', "", "nan", "inf", "1e308", "-1e308", "9" * 400, "1,234", "null",
    "[[", "1A2B", "0x", "rssi", "sd", "time", "txPower", "tdoa", "status", "Total",
    "\\ud800", "2024-01-01", "12:00:00", " km",
]  # fmt: skip
EXTRAS = long(
    "date,time,a,b,range,sd,rssi,txPower,status", "13/01/24,10:00:0{n},tag,{a},{r},0.1,-6{n},-{n},OK"
)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=250)
@given(
    st.sampled_from([*TIMED.values(), *UNTIMED.values(), *[EXTRAS] * 4]),
    st.lists(
        st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(PIECES)), min_size=1, max_size=3
    ),
    st.sampled_from(["", MOVING]),
)
def test_edited_logs_give_finite_readings_or_a_message(read, stream, text, edits, model):
    for place, length, piece in edits:
        start = place % (len(text) + 1)
        text = text[:start] + piece + text[start + length :]
    for record in stream(text)[0]:
        assert np.isfinite([record.value, record.time or 0, record.sd or 0]).all()
        assert len(set(record.nodes)) == len(record.nodes)
    try:
        site = read(nodes=NODES, links=text, model=model)
    except InputError:
        return
    for each in site.network.readings.values():
        assert np.isfinite(each.values).all() and (each.times is None or np.isfinite(each.times).all())
        assert each.sd is None or not np.isinf(each.sd).any()
