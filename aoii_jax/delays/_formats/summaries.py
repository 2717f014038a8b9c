"""Tools that print only summaries. A law needs single delays, so say how to record them."""

import re

from aoii_jax._base.words import named
from aoii_jax._reading.opening import Text
from aoii_jax.delays._probes import ReadOptions

_PING = "ping the last hop, as in ping -c 1000 HOST > ping.txt"
_STAMPS = (
    "log each message's header.stamp and its time of arrival in two columns, and pass {sent} and "
    "{received}"
)
# Each tool, a pattern that only its output has, and the remedy. Braces stand for our arguments.
_TOOLS = (
    ("mtr's report", r'Loss% +(?:Drop +|Rcv +)*Snt|^Mtr_Version,|"mtr": ?\{|<MTR ', _PING),
    ("WinMTR's report", r"WinMTR statistics|Sent \| Recv \| Best", _PING),
    ("pathping's report", r"Lost/Sent = Pct", _PING),
    ("traceroute's output", r"^traceroute6? to |^Tracing route to |^ ?1\?: \[LOCALHOST", _PING),
    (
        "the output of ros2 topic delay or rostopic delay",
        r"average delay: -?\d[\d.]*\s+(?:.*\s)?min: ",
        _STAMPS,
    ),
    (
        "the output of ros2 topic hz or rostopic hz",
        r"average rate: \d[\d.]*\s+min: ",
        _STAMPS,
    ),
    (
        "iperf's report",
        r'^\[ ?ID\] +Interval +Transfer|"test_start":',
        "measure with irtt client -o FILE HOST, or with ping",
    ),
    (
        "netperf's report",
        r"^(?:MIGRATED )?\w+ REQUEST/RESPONSE TEST",
        "use sockperf --full-log FILE",
    ),
    (
        "a table of percentiles, as from wrk or HdrHistogram",
        r"Value +Percentile +TotalCount|Thread Stats +Avg +Stdev",
        "log the time of each request, one in each line",
    ),
    (
        "ApacheBench's report",
        r"This is ApacheBench|Percentage of the requests served",
        "run ab -g FILE, and pass {column} and {unit}",
    ),
    ("a router's summary of ping", r"Success rate is \d+ percent", _PING),
)


def refuse(text: Text, options: ReadOptions) -> None:
    """Raise for the output of such a tool, unless the user has chosen a column to read."""
    for what, pattern, remedy in _TOOLS:
        if options.column is None and re.search(pattern, text.start[:8000], re.MULTILINE):
            ends = {name: named(name) for name in ("sent", "received")}
            raise ValueError(
                f"this is {what}, which has summaries and no single delays of one link: "
                + remedy.format(column=named("column", "ttime"), unit=named("unit", "ms"), **ends)
            )
