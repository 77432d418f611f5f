"""The names that columns, pollutants, units and averaging periods go by."""

import math
import re
import unicodedata
from functools import lru_cache

from airkrige.base.names import name_key

# For each role, groups of names from the best match to the worst. Names within a group tie.
_NAMES = {
    "station": (
        "stationid siteid aqssiteid idstation idstations stationcode sitecode samplingpoint samplingpointid idstazione "
        "locationid monitorid codestation codesite stationscode codicestazione airqualitystationeoicode "
        "airqualitystation kodstacji napsid codieoi aqsid 监测点编码 측정소코드 測定局コード",
        "station site stazione estacion estacio estacao stacja messstation messstelle monitor stn stationno "
        "stationnumber 測站 站点",
        "sensorid idsensore sensor stationname sitename localsitename nomestazione location locationname "
        "denominazionestazione nomstation nomsite stationsname 측정소명",
        "id code codice name",
    ),
    "time": (
        "datetime timestamp datetimelocal dataora datetimebegin start starttime startdate datedebut datededebut "
        "fromdate datefrom dateon datetimefrom datainizio fechainicio begindatumtijd 측정일시",
        "date datelocal localdate data datum fecha sampledate sampledatetime samplingdate measurementdate obsdate "
        "observationdate datarilevamento monitordate 日期",
        "time datetimeutc dateutc dategmt utc zeit zeitpunkt",
        "day giorno jour tag dia week weekstart weekstarting period month season",
    ),
    "end": (
        "end endtime enddate dateend datetimeend todate dateto dateoff datetimeto datefin datedefin datafine fechafin "
        "einddatumtijd",
    ),
    "year": ("year yr yyyy anno jahr annee ano any",),
    "month": ("month mon mm mese monat mois mes",),
    "day": ("day dd dayofmonth giorno tag jour dia",),
    "hour": (
        "time timelocal localtime hour hr hh ora uhrzeit zeit stunde heure hora timeofday starttime "
        "starthour hourstart hourbeginning endhour hourend hourending hourlocal localhour",
    ),
    "x": ("x utmx xutm easting eastings utme utmeasting xcoord coordx xcoordinate east utmest xkm xm rechtswert",),
    "y": ("y utmy yutm northing northings utmn utmnorthing ycoord coordy ycoordinate north utmnord ykm ym hochwert",),
    "lon": (
        "lon long lng longitude longitudine longitud lange laenge langengrad lengtegraad λe twd97lon "
        "經度 经度 経度 경도",
    ),
    "lat": ("lat latitude latitudine latitud breite breitengrad breedtegraad φn twd97lat 緯度 纬度 위도",),
    "value": (
        "value concentration conc valore valor valeur wert messwert arithmeticmean samplemeasurement concentrazione "
        "measurevalue wartosc waarde",
        "measurement reading result observed averagevalue",
    ),
    "pollutant": (
        "pollutant airpollutant pollutantname parameter parametername inquinante polluant schadstoff contaminante "
        "contaminant parametro component species nometiposensore wskaznik itemengname 測項",
        "parametercode magnitud codicontaminant",
    ),
    "unit": (
        "unit units unitofmeasure unitsofmeasure unitofmeasurement uom unitadimisura unitamisura einheit unite unidad "
        "unitedemesure concunit reportingunits itemunit unitats eenheid jednostka 單位",
    ),
    "flag": (
        "validity valid isvalid validita validite validityflag validityindicator validitycode validflag",
        "flag flags qc qa qaqc qcflag qaflag qcname qccode qcstatus qualityflag qualitycode dataflag dataquality",
        "status stato quality",
    ),
    "instrument": ("poc instrument instrumentid",),
    "period": (
        "aggtype averagingtime averagingperiod avgperiod duration sampleduration typedevaleur artderauswertung "
        "czasusredniania meetduur",
    ),
}
_ROLES = {role: [set(map(name_key, group.split())) for group in groups] for role, groups in _NAMES.items()}
# Failing those, a name may be a noun with a word such as "code" on either side, as in ID_PARAM or cve_estac.
_CODE = "(?:id|cod|code|codi|codice|codigo|cve|index|key|nr|num|number|name|nom|nome|nombre)"
_NOUNS = {
    "station": "(?:observation|monitoring|measuring)?(?:station|site)|staz|stazione|estac|estacion?|estacao|"
    "sensor|location|meetlocatie|standort",
    "pollutant": "param|parameter|parametr[eo]|pollutant|component|item|inquinante|contaminante?|analyte",
}
_STATION_PREFIX = re.compile(r"^(site|station|gps|wgs84)|(wgs84|deg|dd)$")
_FLAG_WORD = re.compile(r"\b(qc|qa|qaqc|flags?|status|stato|(in)?valid\w*|qualifiers?|(?<!air )qualit(y|e|a|at))\b")
_INSTRUMENT = re.compile(
    r"meth?od|[sn]trument|sensor|monitor|sampler|analy[sz]er|device|serial|gerat|equip|replicate|provider|source|"
    r"primary|\bpoc\b"
)
_HEIGHT_WORDS = {"altitude", "altitud", "altitudine", "elevation", "elev", "quota", "hoehe", "höhe"}
# These name other things too when they are part of a longer name, as in mixing_height.
_HEIGHT_NAMES = {"alt", "dem", "height"}
_DIRECTION = re.compile(r"\b(wd\d*m?|wdir\w*|dv|dir|direc(?!t\b)\w*|direz\w*|winddir\w*|\w*richtung)\b|風向|风向|풍향")

_POLLUTANT = r"pm[ _.-]?_?(?:10|2[.,_ p]?5|1)|no_?2|nox|no|so2|o_?3|ozone|co|nh3|c6h6|benzene|bc|tsp|pb"
_POLLUTANT_WORD = re.compile(rf"(?<![a-z0-9])({_POLLUTANT})(?![a-z0-9])", re.IGNORECASE)
# In order, so that "nitrogen oxides as nitrogen dioxide" is NOx and "lead (PM10)" is lead.
_LONG_NAMES = {
    "NOx": "nitrogen oxides( as nitrogen dioxide)?|oxides of nitrogen|noxasno2|ossidi di azoto|oxidos de nitrogen[oi]+|"
    "oxydes d azote|stick(stoff)?oxide|tlenki azotu|氮氧化物",
    "NO2": "nitrogen dioxide|[bd]iossido di azoto|dioxido de (nitrogen[oi]+|azoto)|dioxyde d azote|stickstoffdioxid|"
    "stikstofdioxide|dwutlenek azotu|二氧化氮",
    "NO": "nitric oxide|nitrogen monoxide|monossido di azoto|monoxido de nitrogen[oi]+|monoxyde d azote|"
    "stickstoffmonoxid|stikstofmonoxide|tlenek azotu|一氧化氮",
    "SO2": "sul(ph|f)ur dioxide|[bd]iossido di zolfo|dioxido de (azufre|enxofre)|dioxyde de soufre|schwefeldioxid|"
    "zwaveldioxide|dwutlenek siarki|二氧化硫",
    "CO": "carbon monoxide|monossido di carbonio|monoxido de carbono|monoxyde de carbone|kohlen(stoff)?monoxid|"
    "koolmonoxide|tlenek wegla|一氧化碳",
    "O3": "ozon[eo]?|ozonio|臭氧",
    "NH3": "ammonia(ca|c|k)?|amoniaco",
    "C6H6": "benzene?|benzol|benceno",
    "BC": "black ?carbon",
    "Pb": "lead|piombo|plomo|plomb|blei",
    "BaP": "benzo ?a ?p[iy]rene?|bap",
    "toluene": "toluene|tolueno|toluol",
    "xylene": "xylene|xilene|xileno|xylol",
    "H2S": "h2s|hydrogen sul(ph|f)ide",
    "CH4": "ch4|methane",
    "NMHC": "nmhc",
    "THC": "thc",
}
_LONG = {name: re.compile(rf"\b({spellings})\b") for name, spellings in _LONG_NAMES.items()}
_FORMULAE = {name_key(name): name for name in ("PM10", "PM2.5", "PM1", "TSP", *_LONG_NAMES)} | {"pm2p5": "PM2.5"}
_PART = re.compile(r"\b(in|nel|en|dans|im) pm|volatile|coarse|pm ?10 (pm ?)?2 5")
# The US EPA's "Acceptable PM2.5 AQI & Speciation Mass" is a mass.
_DERIVED = re.compile(r"\b(log|ln|sqrt|aqi(?! speciation)|iqa|index|indice|ratio(?<!mixing ratio))\b")
_CONSTITUENT = re.compile(
    r"\b(arsenic\w*|cadmi\w+|nic[kh]el|mercury|zinc|copper|iron|nitrate|no3|sul(ph|f)ate|so4|ammonium|nh4|"
    r"(elemental|organic) carbon|(as|cd|ni|ec|oc) pm\d*|pm\d+ (as|cd|ni|ec|oc)$)\b"
)
_UNREGULATED = re.compile(
    rf"{_DERIVED.pattern}|{_CONSTITUENT.pattern}|\b(logpm\d+|noy|hno3|co2|carbon dioxide|pm ?(4|100)|vocs?|"
    r"formaldehyde|temperatur\w*|humidity|wind speed|pollen|noise)\b"
)
# The codes of the EEA, and then of the US EPA.
POLLUTANT_CODES = {
    "1": "SO2", "5": "PM10", "7": "O3", "8": "NO2", "9": "NOx", "10": "CO", "20": "C6H6", "38": "NO", "6001": "PM2.5",
    "42101": "CO", "42401": "SO2", "42602": "NO2", "44201": "O3", "81102": "PM10", "88101": "PM2.5", "88502": "PM2.5",
}  # fmt: skip
_FILLER = re.compile(r"\b(particulate|matter|particles?|particelle|sospese|feinstaub|fine|gaseous|hourly|measured)\b")
# A method's name or code. Codes of two letters are left out, since they may be elements in the particles.
_METHOD = re.compile(
    r"( (beta|gravim\w*|teom|fdms|fidas|optic\w*|auto\w*|manual\w*|reference|basso|alto|high|volume|"
    r"(?!aqi|iqa|max|min|avg|std|sum|bap|pah|ipa)[a-z]([a-z]{2})?))+$"
)
# What a heading may say of its values, beside the station and the pollutant.
_STATISTIC = (
    r"(?:\d+[ -]?(?:g|h|hrs?|hours?|min)|hourly|daily|running|rolling|mean|average|avg|max(?:imum)?(?! [A-Z])|"
    r"conc|concentration|(?:day|hour)$)"
)
_ANNOTATION = re.compile(r"(.+?)\s*[(\[（]([^()\[\]（）]*)[)\]）]")
_UNIT = re.compile(
    r"(?<![a-z])(?:(μ|u|mc|micro|m|milli|n|nano)g(?:ram(?:me)?s?)?[ _.·/-]*"
    r"(?:per[ _])?(?:n?m\^?[-−]?3|mc|cubic met(?:er|re))"
    r"|(pp(?:b|m|hm|t(?=[v)\]])))v?(?![a-z])|parts per ([bm]|tr)illion|([μunp])mol[ _.·/]*(?:per )?mol)"
)
_DAILY = re.compile(r"daily|\bday\b|tages|journ|giorn|diari|mda8|24 ?(g|h|hrs?|hours?|ore|stunden)\b|max ?8")
_RUNNING = re.compile(
    r"running|rolling|moving|floating|\brun avg|gleitend|glissant|(medi|moyenn)\w+ (\w+ )?mo[bv]il|acht stunden mittel"
)
# A label for each daily statistic, as `statistic_in` reads it.
STATISTICS = {"mean": "daily mean", "max": "daily max", "max8h": "daily max 8h"}
_PERIODS = {
    365 * 86_400: r"\b(year(ly)?|annual|annuel(le)?|annuale|anual|jahres\w*|1 ?y)\b",
    30 * 86_400: r"\b(month(ly)?|mensuel(le)?|mensile|mensual|monats\w*)\b",
    86_400: r"^(1 )?(day|dag)$|^daily$|^24 ?(g|h|hrs?|hours?)$",
    3_600: r"^(1 ?)?(g|h|hr|hour|uur)$|^hourly$",
}


def split_annotation(header: str) -> tuple[str, str]:
    """Split "PM10 (µg/m³)" into the name and what is in the brackets."""
    match = _ANNOTATION.fullmatch(header)
    return (match[1], match[2].strip()) if match else (header, "")


@lru_cache(maxsize=4096)
def bare_key(header: str) -> str:
    """Return a column's name without case, punctuation or a bracketed unit."""
    return name_key(split_annotation(header)[0])


@lru_cache(maxsize=4096)
def words(text: str) -> str:
    """Return a text's words in lower case, without accents or markup, and with one space between them."""
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", re.sub(r"</?su[bp]>", "", text)) if not unicodedata.combining(c)
    )
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFC", plain).casefold()))


@lru_cache(maxsize=65_536)
def rank(header: str, role: str) -> int | None:
    """Return how well a column's name fits a role, with 0 the best, or None if it does not."""
    # A covariate that shares a name with one of ours is written with this mark.
    key = "" if header.endswith("_") else bare_key(header)
    if role in ("x", "y", "lon", "lat"):
        key = _STATION_PREFIX.sub("", key)
    for place, group in enumerate(_ROLES[role]):
        if key in group:
            return place
    if role in _NOUNS and re.fullmatch(f"{_CODE}?(?:{_NOUNS[role]}){_CODE}?", key):
        return len(_ROLES[role])
    if role == "value":
        if re.fullmatch(r"daily(mean|max).*concentration", key):
            return 0
        other = re.search(r"flag|status|unit|valid|count|qc|aqi|emi", key)
        if (pollutant_in(header) or pollutant_named(header)) and not other:
            return 2 if key and is_pollutant(header) else 3
    return None


@lru_cache(maxsize=4096)
def is_known(header: str) -> bool:
    """Return whether a cell is a name that marks a header row."""
    worded = len(header) < 80 and not header[:1].isdigit() and any(map(str.isalpha, header))
    return worded and any(rank(header, role) is not None for role in _ROLES)


def looks_like_flag(header: str) -> bool:
    """Return whether a column's name suggests that it tells good readings from bad."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return rank(header, "flag") is not None or bool(_FLAG_WORD.search(words(spaced)))


def names_instrument(header: str) -> bool:
    """Return whether a column's name says that it tells one instrument, method or supplier from another."""
    return bool(_INSTRUMENT.search(words(header)))


def names_height(name: str) -> bool:
    """Return whether a name plainly means height above sea level."""
    parts = re.findall(r"[^\W\d_]+", name.lower())
    return bool(_HEIGHT_WORDS & set(parts)) or "".join(part for part in parts if part != "m") in _HEIGHT_NAMES


def is_direction(header: str) -> bool:
    """Return whether a column's name says that it holds a direction, such as the wind's."""
    return bool(_DIRECTION.search(words(header)))


def pollutant_in(text: str) -> str:
    """Return the formula or short name of a pollutant in a text, as it is written there, or ""."""
    match = _POLLUTANT_WORD.search(unicodedata.normalize("NFKC", re.sub(r"</?sub>", "", text)))
    # "No" and "Co" are far more often a number and a company than a gas.
    return match[1] if match and (len(match[1]) > 2 or match[1].isupper() or match[1] in ("o3", "co")) else ""


@lru_cache(maxsize=4096)
def pollutant_named(text: str) -> str:
    """Return the usual short name of the pollutant that a text names in any way, or "". Lead in PM10 is not PM10."""
    if name := next((name for name, spellings in _LONG.items() if spellings.search(words(text))), ""):
        return name
    return "" if _PART.search(words(text)) else _FORMULAE.get(name_key(pollutant_in(text)), "")


def pollutant_of(name: str) -> str:
    """Return what a network's values are of: a pollutant's usual name, or "" if their name does not say.

    A name that plainly means another thing, such as "Volatile PM10" or "NO2 index", comes back in quotes.
    """
    named = POLLUTANT_CODES.get(name.strip()) or pollutant_named(name)
    unknown = not named and (name.strip().isdigit() or _UNREGULATED.search(words(name)))
    return repr(name) if unknown or is_other_thing(name) else named


def is_other_thing(name: str) -> bool:
    """Return whether a name has a pollutant's in it, and means a part of that or something derived from it."""
    text, named = words(name), pollutant_named(name)
    if not (named or pollutant_in(name)):
        return False
    several = len({pollutant_named(found) for found in _POLLUTANT_WORD.findall(name)} - {""}) > 1
    # Lead in PM10 is lead, and NOx as NO2 is NOx.
    whole = named in ("Pb", "BaP", "BC") or "nox as" in text
    return bool(_DERIVED.search(text) or (not whole and (several or _PART.search(text) or _CONSTITUENT.search(text))))


def without_method(label: str) -> str:
    """Return a pollutant's label as a key, without the method of "PM10 (BAM)", "PM10 - Beta" or "PM10_GBV"."""
    return name_key(_METHOD.sub("", words(split_annotation(label)[0])))


def split_heading(heading: str) -> tuple[str, str]:
    """Return the station and the statistic in a heading that names a pollutant, such as "Bexley-PM10-24h"."""
    statistic = rf"(?:[ _:.,|(-]+(?i:{_STATISTIC})(?![^\W_])\)?)"
    pollutant = rf"[ _:.,|(-]*(?<![^\W_]){re.escape(pollutant_in(heading))}(?![^\W_])\)?"
    said = re.compile(rf"({statistic}*){pollutant}({statistic}*)|({statistic}+)$")
    station = said.sub("", f" {heading}").strip(" _:.,|-")
    return station or heading, words(" ".join(map(" ".join, said.findall(f" {heading}"))))


def is_pollutant(text: str) -> bool:
    """Return whether a text is a pollutant's name and no more, apart from what is in brackets."""
    name, note = split_annotation(text)
    if not pollutant_named(text):
        return False
    rest = " ".join(_FILLER.sub("", words(name)).split())
    return any(pattern.fullmatch(rest) for pattern in _LONG.values()) or bool(
        re.fullmatch(rf"({_POLLUTANT})( 0)?", rest) if rest else pollutant_in(note)
    )


def unit_in(text: str) -> str:
    """Return the standard spelling of the unit of concentration in a text, or ""."""
    match = _UNIT.search(unicodedata.normalize("NFKC", text.replace("Â", "")).lower())
    if not match:
        return ""
    if match[1]:
        return {"m": "m", "milli": "m", "n": "n", "nano": "n"}.get(match[1], "µ") + "g/m³"
    return match[2] or "pp" + (match[3] or {"n": "b", "p": "t"}.get(match[4], "m"))[0]


def without_unit(heading: str) -> str:
    """Return a heading without the unit of concentration in it, whether that is in brackets or not."""
    name, note = split_annotation(heading)
    return name if unit_in(note) else " ".join(word for word in heading.split() if not unit_in(word)) or heading


def unit_of(heading: str) -> str:
    """Return a heading's unit. One in brackets that we do not know, such as µg/l, comes back as it is written."""
    note = split_annotation(heading)[1]
    return unit_in(heading) or (note if re.fullmatch(r"(?i)[µμumnpk]?(g|mol|molec\w*) ?/ ?\S+", note) else "")


def period_in(label: str) -> float:
    """Return the seconds that a label such as "1 Hr" or "Moy. annuelle" says a value covers, or NaN."""
    return next((seconds for seconds, pattern in _PERIODS.items() if re.search(pattern, words(label))), math.nan)


def statistic_in(label: str) -> str | None:
    """Return the daily statistic that a label names: mean, max or max8h. Return None if it does not say."""
    text = words(label)
    if not _DAILY.search(text):
        return None
    if re.search(r"max|mda8|massim", text):
        return "max8h" if re.search(r"(?<!\d)8(?!\d)|acht|eight", text) else "max"
    return "mean" if re.search(r"mean|average|mittel|moy|media|^day$|^24 ", text.replace("24g", "24 g")) else None


def is_running(label: str) -> bool:
    """Return whether a label says that values are running means, and not the highest of a day's."""
    return bool(_RUNNING.search(words(label))) and not re.search("max|massim", words(label))


def is_running_day(label: str) -> bool:
    """Return whether a label says that each value is the mean of the last 24 hours."""
    text = words(label)
    other_length = re.search(r"\b(?!24|1\b)\d+ ?(h|hrs?|hours?|days?|stunden|tage|ore|giorni)\b|acht|eight", text)
    return is_running(label) and bool(_DAILY.search(text)) and not other_length
