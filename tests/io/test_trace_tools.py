"""One series of requests, as servers, load testers, monitors and schedulers write it."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcore as qc
from tests.io.test_trace_formats import lines

RNG = np.random.default_rng(7)
TICKS = RNG.integers(1, 4000, 300).cumsum()
EPOCH = (1_710_460_500_000 + TICKS).tolist()  # it passes midnight
TIMES = [datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=ms) for ms in EPOCH]
TOOK = RNG.integers(2, 900, len(TIMES))
GAPS, WHOLE_GAPS = np.diff(TICKS) / 1000, np.diff(TICKS // 1000)
COUNTS = RNG.poisson(600, 40)
MINUTES = [1_710_460_500 + 60 * i for i in range(len(COUNTS))]
AGENT = "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko)"


def each(layout, *above):
    return lines(
        (
            layout.format(t=t, e=e, s=e // 1000, ms=e % 1000, i=i, took=k, x=k / 1000, agent=AGENT)
            for i, (t, e, k) in enumerate(zip(TIMES, EPOCH, TOOK.tolist(), strict=True))
        ),
        *above,
    )


def records(make):
    return [make(*row) for row in zip(TIMES, EPOCH, TOOK.tolist(), strict=True)]


def json_lines(items):
    return lines(json.dumps(item, separators=(",", ":")) for item in items)


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def k6_points(t, e, took):
    tags = {"method": "GET", "status": "200", "name": "https://example.test/"}
    return [
        {"metric": name, "type": "Point", "data": {"time": t.isoformat(), "value": x, "tags": tags}}
        for name, x in (("http_reqs", 1), ("http_req_duration", took), ("data_sent", 80))
    ]


def jaeger_trace(t, e, took):
    def span(name, kind, delay):
        return {
            "spanID": f"ab{e:x}",
            "operationName": name,
            "references": [],
            "startTime": e * 1000 + delay,
            "duration": took * 1000 - delay,
            "tags": [{"key": "span.kind", "type": "string", "value": kind}],
            "logs": [{"timestamp": e * 1000 + 7, "fields": [{"key": "event", "value": "x"}]}],
        }

    spans = [span("GET /", "server", 0), span("SELECT", "client", 50)]
    return {"traceID": f"f{e:x}", "spans": spans, "processes": {"p1": {"serviceName": "web"}}}


def otlp_span(t, e, took):
    return {
        "name": "GET /",
        "kind": 2,
        "startTimeUnixNano": f"{e}000001",
        "endTimeUnixNano": f"{e + took}000001",
        "attributes": [{"key": "http.status_code", "value": {"intValue": "200"}}],
        "events": [{"timeUnixNano": f"{e}000009", "name": "sent"}],
    }


def otlp(spans):
    resource = {"attributes": [{"key": "service.name", "value": {"stringValue": "web"}}]}
    return {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}


def journal(t, e, took):
    return {
        "__CURSOR": f"s=ab;i={e:x}",
        "__REALTIME_TIMESTAMP": f"{e}000",
        "__MONOTONIC_TIMESTAMP": f"{e - EPOCH[0] + 5}000",
        "_SOURCE_REALTIME_TIMESTAMP": f"{e - 1}{took:03}",
        "PRIORITY": "6",
        "_PID": "812",
        "SYSLOG_TIMESTAMP": f"{t:%b %e %T} ",
        "MESSAGE": "served" if took % 9 else [27, 91, 109],
    }


def slurm(t, e, took):
    start, job = t + timedelta(seconds=5), e % 10**7
    end = start + timedelta(seconds=took * 200)
    days, clock = divmod(took * 200, 86_400)
    elapsed = f"{days}-" * (days > 0) + f"{timedelta(seconds=clock)!s:0>8}"
    times = [f"{each:%FT%T}" for each in (t, start, end)]
    return [
        [job, "batch", *times, elapsed, "COMPLETED"],
        [f"{job}.batch", "", *times, elapsed, "OK"],
    ]


def sacct(rows):
    names = ["JobID", "Partition", "Submit", "Start", "End", "Elapsed", "State"]
    widths = [14, 10, 19, 19, 19, 10, 10]
    rows = [names, ["-" * width for width in widths], *rows]
    return lines(" ".join(f"{c:>{w}}" for c, w in zip(row, widths, strict=True)) for row in rows)


def prometheus(*series):
    result = [
        {
            "metric": {"job": "web", "code": code},
            "values": [*zip(MINUTES, map(str, x), strict=True)],
        }
        for code, x in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


CLF = '192.0.2.1 - - [{t:%d/%b/%Y:%T %z}] "GET /a?b=1,2 HTTP/1.1" 200 512 "-" "{agent}"'
IIS = each(
    "{t:%F %T} 10.0.0.1 GET /a.aspx - 443 - 192.0.2.1 Mozilla/5.0+(X11;+a,+b) 200 0 0 {took}",
    "#Software: Microsoft Internet Information Services 10.0",
    "#Version: 1.0",
    "#Date: 2024-03-14 23:55:00",
    "#Fields: date time s-ip cs-method cs-uri-stem cs-uri-query s-port cs-username c-ip "
    "cs(User-Agent) sc-status sc-substatus sc-win32-status time-taken",
)
HAPROXY = each(
    "Mar 15 01:00:00 lb haproxy[14389]: 192.0.2.1:33317 [{t:%d/%b/%Y:%T}.{ms:03}] web~ app/s1 "
    '0/0/1/{took}/999 200 2750 - - ---- 1/1/1/1/0 0/0 "GET /index.html HTTP/1.1"',
    "Mar 14 23:00:00 lb haproxy[14389]: Proxy web started.",
)
JMETER = each(
    '{e},{took},Home,200,OK,Group 1-{i},text,true,,1591,115,{i},{i},"http://a/?x=1,2",{took},0,1',
    "timeStamp,elapsed,label,responseCode,responseMessage,threadName,dataType,success,"
    "failureMessage,bytes,sentBytes,grpThreads,allThreads,URL,Latency,IdleTime,Connect",
)
K6 = json_lines(
    [
        {"type": "Metric", "data": {"name": "http_reqs", "thresholds": []}, "metric": "http_reqs"},
        *(point for points in records(k6_points) for point in points),
    ]
)
K6_CSV = each(
    "http_reqs,{s},1.000000,,GET\nhttp_req_duration,{s},{took}.000000,,GET",
    "metric_name,timestamp,metric_value,check,method",
)
JAEGER = json.dumps({"data": records(jaeger_trace), "total": 0, "errors": None})
SPANS = records(otlp_span)
JOBS = [row for rows in records(slurm) for row in rows]
PARSABLE = lines(
    (
        "|".join(map(str, row))
        for row in [*JOBS, [9, "batch", "Unknown", "None", "Unknown", "", ""]]
    ),
    "JobID|Partition|Submit|Start|End|Elapsed|State",
)
WIRESHARK = lines(
    (
        f'"{i + 1}","{(ms - TICKS[0]) / 1000:.6f}","192.0.2.1","TCP","66","80 > 5"'
        for i, ms in enumerate(TICKS)
    ),
    '"No.","Time","Source","Protocol","Length","Info"',
)
LOCUST = lines(
    (
        f"{s},50,,Aggregated,{n / 60:.6f},0.000000,N/A,{total},0"
        for s, n, total in zip(MINUTES, COUNTS, COUNTS.cumsum(), strict=True)
    ),
    "Timestamp,User Count,Type,Name,Requests/s,Failures/s,50%,"
    "Total Request Count,Total Failure Count",
)
REQUESTS, JOB = {"where": {"metric": "http_reqs"}}, {"where": {"Partition": "batch"}}
SERVER = {"where": {"tags.span.kind": "server"}}

FILES = {
    "nginx": (each(CLF), {}, WHOLE_GAPS),
    "nginx, request time": (each(CLF + ' "-" {x:.3f}'), {"column": "extra2"}, TOOK / 1000),
    "nginx, labelled": (each(CLF + ' rt={x:.3f} urt="0.001"'), {"column": "rt"}, TOOK / 1000),
    "nginx, ISO": (each(CLF.replace("%d/%b/%Y:%T %z}", "%FT%T}+00:00")), {}, WHOLE_GAPS),
    "nginx, JSON": (
        each('{{"time_local":"{t:%d/%b/%Y:%T %z}","status":"200","request_time":"{x:.3f}"}}'),
        {},
        WHOLE_GAPS,
    ),
    "nginx, errors": (
        each("{t:%Y/%m/%d %T} [error] 7#7: *{i} open() failed, client: 192.0.2.1, server: a"),
        {},
        WHOLE_GAPS,
    ),
    "Apache, virtual hosts": (each("a.test:443 " + CLF + " {took}"), {"column": "extra1"}, TOOK),
    "Apache, one path": (
        each(CLF + "\n" + CLF.replace("/a?", "/b?")),
        {"where": {"path": "/a*", "status": 200}},
        WHOLE_GAPS,
    ),
    "Apache, errors": (
        each("[{t:%a %b %d %T.%f %Y}] [core:error] [pid {i}] AH00128: no"),
        {},
        GAPS,
    ),
    "Envoy": (each('[{t:%FT%T}.{ms:03}Z] "GET / HTTP/1.1" 200 - 0 512 {took} 3 "-"'), {}, GAPS),
    "load balancer": (
        each('https {t:%FT%T.%f}Z app/lb 192.0.2.1:28 0.000 {x} 200 "GET / HTTP/1.1" "{agent}"'),
        {},
        GAPS,
    ),
    "Squid": (each("{s}.{ms:03} {took:6} 192.0.2.1 TCP_MISS/200 512 GET http://a/ - x"), {}, GAPS),
    "IIS": (IIS, {}, WHOLE_GAPS),
    "IIS, time taken": (IIS, {"column": "time-taken"}, TOOK),
    "IIS, own format": (
        each("192.0.2.1, -, {t.month}/{t.day}/{t:%Y}, {t.hour}:{t:%M:%S}, W3SVC1, {took}, GET,"),
        {},
        WHOLE_GAPS,
    ),
    "HAProxy": (HAPROXY, {}, GAPS),
    "HAProxy, server time": (HAPROXY, {"column": "Tr", "kind": "gaps"}, TOOK),
    "RFC 3164": (
        each("<34>{t:%b %e %T} host su[{i}]: failed for x, on /dev/pts/8"),
        {},
        WHOLE_GAPS,
    ),
    "RFC 5424": (each('<165>1 {t:%FT%T}.{ms:03}Z host app {i} ID47 [a@1 b="3"] up, ok'), {}, GAPS),
    "rsyslog": (each("{t:%FT%T.%f}+00:00 host sshd[{i}]: Accepted key; port {took}"), {}, GAPS),
    "syslog, one message": (
        each("{t:%b %e %T} host sshd[1]: Accepted key\n{t:%b %e %T} host cron[2]: ran took={took}"),
        {"where": {"message": "*cron*"}, "column": "took"},
        TOOK,
    ),
    "journalctl": (
        each("{t:%b %d %T.%f} host app[1]: up", "-- Logs begin at Mon 2024-03-11 08:00:00 UTC. --"),
        {},
        GAPS,
    ),
    "journald": (json_lines(records(journal)), {}, GAPS),
    "Docker": (each('{{"log":"up\\n","stream":"stdout","time":"{t:%FT%T.%f}001Z"}}'), {}, GAPS),
    "PostgreSQL": (
        each("{t:%F %T}.{ms:03} UTC [{i}] LOG:  duration: {x} ms  select a, b"),
        {},
        GAPS,
    ),
    "Redis": (each("1:M {t:%d %b %Y %T}.{ms:03} * Saving started"), {}, GAPS),
    "JMeter": (JMETER, {}, GAPS),
    "JMeter, elapsed": (JMETER, {"column": "elapsed", "where": {"success": True}}, TOOK),
    "k6": (K6, REQUESTS, GAPS),
    "k6, durations": (K6, {"column": "value", "where": {"metric": "http_req_duration"}}, TOOK),
    "k6, CSV": (K6_CSV, {"where": {"metric_name": "http_reqs"}}, WHOLE_GAPS),
    "Jaeger": (JAEGER, {"where": {"operationName": "GET /"}}, GAPS),
    "Jaeger, durations": (JAEGER, {"column": "duration", **SERVER}, TOOK * 1000),
    "OTLP": (json.dumps(otlp(SPANS)), {}, GAPS),
    "OTLP, lines": (
        json_lines(otlp(SPANS[i : i + 50]) for i in range(0, 300, 50)),
        {"since": "startTimeUnixNano", "where": {"service.name": "web", "http.status_code": 200}},
        TOOK / 1000,
    ),
    "HAR": (
        json.dumps(
            {
                "log": {
                    "pages": [{"startedDateTime": iso(MINUTES[0])}],
                    "entries": records(
                        lambda t, e, k: {"startedDateTime": t.isoformat(), "time": k}
                    ),
                }
            }
        ),
        {},
        GAPS,
    ),
    "CloudWatch Logs": (
        json.dumps({"events": records(lambda t, e, k: {"timestamp": e, "ingestionTime": e + k})}),
        {"column": "timestamp"},
        GAPS,
    ),
    "tshark, fields": (each("{s}.{ms:03}000001\t{took}", "frame.time_epoch\tframe.len"), {}, GAPS),
    "tshark, dates": (each("{t:%b %e, %Y %T.%f}000 CET\t{took}"), {}, GAPS),
    "tshark, dates in CSV": (
        each("{t:%b %e, %Y %T.%f}000 UTC,{took}", "frame.time,frame.len"),
        {},
        GAPS,
    ),
    "tshark, summary": (
        lines(
            f"{i + 1:5} {(ms - TICKS[0]) / 1000:.9f} 192.0.2.1 → 192.0.2.2 TCP 66 "
            f"[SYN, ACK] {'a=1 ' * (i % 3)}"
            for i, ms in enumerate(TICKS)
        ),
        {"column": 2},
        GAPS,
    ),
    "Wireshark": (WIRESHARK, {}, GAPS),
    "tcpdump": (
        each("{t:%T.%f} IP 192.0.2.1.80 > 192.0.2.2.5: Flags [.], ack {i}, length 0"),
        {},
        GAPS,
    ),
    "Zeek": (
        each(
            "{s}.{ms:03}000\tC{i}\t{x}",
            "#separator \\x09",
            "#fields\tts\tuid\tduration",
            "#types\ttime\tstring\tinterval",
        ),
        {"column": "duration"},
        TOOK / 1000,
    ),
    "Slurm": (PARSABLE, {"column": "Submit", **JOB}, WHOLE_GAPS),
    "Slurm, run times": (PARSABLE, {"since": "Start", **JOB}, TOOK * 200),
    "Slurm, elapsed": (PARSABLE, {"column": "Elapsed", **JOB}, TOOK * 200),
    "Slurm, aligned": (sacct(JOBS), {"column": "End", "since": "Start"}, np.repeat(TOOK * 200, 2)),
    "psql": (
        each(" {t:%F %T.%f}+00 | {took:4}", " created_at | ms", "-----+---") + "(300 rows)\n",
        {},
        GAPS,
    ),
    "German Excel": (
        each("{t:%d.%m.%Y;%T};Anruf;0,{took:03}", "Datum;Uhrzeit;Art;Dauer"),
        {},
        WHOLE_GAPS,
    ),
    "French Excel": (
        each("{t:%d/%m/%Y %T};0,{took:03}", "Début;Durée").encode("cp1252"),
        {"column": "durée"},
        TOOK / 1000,
    ),
}
PAIRS = list(zip(MINUTES, COUNTS.tolist(), strict=True))
COUNTED = {
    "Locust": (LOCUST, {"kind": "rates", "column": "Requests/s"}),
    "Locust, totals": (LOCUST, {"kind": "counts", "column": "Total Request Count"}),
    "Prometheus": (prometheus(("200", COUNTS / 60)), {"kind": "rates"}),
    "Prometheus, two series": (
        prometheus(("200", COUNTS - 9), ("500", [9] * 40)),
        {"kind": "counts"},
    ),
    "Prometheus, one of two": (
        prometheus(("200", COUNTS), ("500", COUNTS)),
        {"kind": "counts", "where": {"code": 200}},
    ),
    "Prometheus, a counter that restarts": (
        prometheus(("200", [*(10**6 + COUNTS[:30].cumsum()), *COUNTS[30:].cumsum()])),
        {"kind": "counts"},
    ),
    "CloudWatch, statistics": (
        json.dumps(
            {
                "Label": "RequestCount",
                "Datapoints": [
                    {"Timestamp": iso(s), "Sum": float(n), "Unit": "Count"}
                    for s, n in PAIRS[1::2] + PAIRS[::2]
                ],
            }
        ),
        {"kind": "counts"},
    ),
    "CloudWatch, data": (
        json.dumps(
            {
                "MetricDataResults": [
                    {
                        "Id": "m1",
                        "Timestamps": [*map(iso, MINUTES[::-1])],
                        "Values": COUNTS[::-1].tolist(),
                    }
                ],
                "Messages": [],
            }
        ),
        {"kind": "counts"},
    ),
    "CloudWatch, console": (
        lines(
            (f"{iso(s)[:19].replace('-', '/').replace('T', ' ')},{n}" for s, n in PAIRS),
            *(
                "Id,m1",
                "StatusCode,Complete",
                "Messages,",
                "Full label,AWS/ELB Sum 60",
                "Label,RequestCount",
            ),
        ),
        {"kind": "counts", "column": "RequestCount"},
    ),
    "Grafana": (
        lines((f"{iso(s)[:19]},{n / 60:.6f} req/s" for s, n in PAIRS), '"Time","web"'),
        {"kind": "rates"},
    ),
    "Graphite": (
        json.dumps([{"target": "a", "datapoints": [p[::-1] for p in PAIRS]}]),
        {"kind": "counts"},
    ),
    "InfluxDB": (
        json.dumps(
            {
                "results": [
                    {
                        "series": [
                            {"columns": ["time", "n"], "values": [[iso(s), n] for s, n in PAIRS]}
                        ]
                    }
                ]
            }
        ),
        {"kind": "counts", "column": "n"},
    ),
    "per minute": (
        lines((f"{s},{n}" for s, n in PAIRS), "time,requests per minute"),
        {"kind": "rates"},
    ),
}


def written(content, folder):
    (folder / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "trace"


@pytest.mark.parametrize("tool", FILES)
def test_events(tool, tmp_path):
    content, options, expected = FILES[tool]
    assert_allclose(qc.read_trace(written(content, tmp_path), **options).values, expected, 1e-9)


@pytest.mark.parametrize("tool", COUNTED)
def test_counts(tool, tmp_path):
    content, options = COUNTED[tool]
    counts = qc.read_trace(written(content, tmp_path), **options).counts
    assert counts.interval == 60
    assert len(counts.events) >= len(COUNTS) - 1  # a running total needs a row to start from
    assert_allclose(counts.events, COUNTS[-len(counts.events) :], 1e-6)


@pytest.mark.parametrize(
    ("content", "options"),
    [(K6, {}), (K6_CSV, {}), (JAEGER, {}), (PARSABLE, {"column": "Submit"})],
    ids=["k6", "k6, CSV", "Jaeger", "Slurm"],
)
def test_rows_of_several_kinds_are_pointed_out(content, options, tmp_path):
    assert "several kinds" in str(qc.read_trace(written(content, tmp_path), **options).notes)
