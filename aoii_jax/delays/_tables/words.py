"""The words of tables of delays: in their titles, for a loss, and for a row of totals."""

import re

LOSS_WORDS = frozenset(
    "timeout,time out,time-out,timed out,timedout,request timed out,lost,loss,drop,dropped,"
    "no reply,no response,unreachable,verloren,zeitüberschreitung,perdu,perdido".split(",")
)

# These are matched with a title's words, in lower case and without digits.
DELAY = re.compile(
    r"delay|laten[czt]|latênc|\b(rtts?|owd|lag)\b|round ?trip|response ?time|verzögerung|"
    r"laufzeit|antwortzeit|délai|retard|ritardo|atraso|задержк|延迟|延遲|遅延|지연"
)
PING = re.compile(r"\bpings?\b")
NOT_A_DELAY = re.compile(
    r"\b(jitter|variation|ipdv|std|stdev|stddev|mdev|id|seq|sequence|number|num|no|nr|index|"
    r"timestamp|count|ttl|to ?live|status|unit)\b"
)
NOT_A_PING = re.compile(r"\b(loss|lost|size|bytes|interval|timeout|success|ok|sent|received)\b")
# A reading of a clock, or a delay: only the cells can tell.
TIME = re.compile(
    r"((reply|total|elapsed) )?(times?|duration|elapsed|zeit|dauer|temps|durée|tiempo|tempo|"
    r"время|时间)( total| taken)?"
)
STATISTIC = re.compile(
    r"\b(avg|average|mean|median|min|minimum|max|maximum|p|percentile|best|wrst)\b"
)
COUNT = re.compile(
    r"(sample |packet )?counts?|n|freq|frequency|occurrences|samples|packets|anzahl|häufigkeit|"
    r"nombre|effectif|hits|(num|number of) (samples|packets|pings|messages)"
)
SEQUENCE = re.compile(r"(.* )?(seq|seqno|seqnum|sequence|sequenz)( (no|nr|num|number|id))?")
COUNTER = re.compile(
    r"((ping|packet|pkt|probe|message|msg|frame|sample|row) ?)?"
    r"(id|no|nr|num|number|index|idx)?|attempt"
)
SENT = re.compile(r"\b(tx|sent|send|start|publish|published|departure|gesendet)\b|^txtime")
RECEIVED = re.compile(r"\b(rx|received?|recv|rcv|end|arrival|arrived|empfangen)\b|^rxtime")
# What else a log of probes has, and is surely no delay.
OTHER = re.compile(
    r".*\b(ttl|hlim|bytes|size|length|port|timestamp|ts|date|status|code|loss|lost)\b.*"
)
# The first of these that a table has names its hosts.
HOSTS = (
    r"(destination|dest|dst|target|ziel)( (host|name|ip|addr|address))?",
    r"(remote )?(host|hostname|computer)( (name|ip))?",
    r"server|peer|remote|url|endpoint|(ip )?(address|addr)|ip",
    r"(node|device|sensor|link|interface|iface|site|flow|thread|topic)( (id|name))?",
)
# A column that says what each row measures, in a table that lists several things.
METRIC = re.compile(r"(metric|measurement|field|variable)( name)?")
PERHAPS_METRIC = re.compile(r"(series|test|table|label|tags?|key|location|place)( name)?|name")

# These are matched with the first cell of a row.
TOTALS = {
    "total": r"(grand )?totals?|sum|summe|gesamt|gesamtergebnis",
    "minimum": r"min|minimum",
    "mean": r"mean|average|avg|mittelwert|moyenne",
    "maximum": r"max|maximum",
    "other": r"median|std|stdev|stddev",
}
_ANY_TOTAL = rf"({'|'.join(TOTALS.values())})( (count|delay|latency|rtt|packets|samples))?"
_TALLY = (
    r"(packets |messages )?(sent|transmitted|received|lost|dropped|loss|packet loss|overflows?)"
)
REMARK = re.compile(rf"{_ANY_TOTAL}:?|({_ANY_TOTAL}|{_TALLY}) ?[:=] ?\d.*")
